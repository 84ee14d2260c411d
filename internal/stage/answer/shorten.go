package answer

import "github.com/sig0proxy/sig0proxy/internal/format/wire"

// Gain returns how much longer than its request a draft will be, once it is signed.
func (w *Writer) Gain(d Draft) int {
	return len(d.Bytes) + w.signatureSize(d.lacks) - len(w.request().Bytes)
}

// Shorten replaces a draft with one that is no longer than its request, and so is useless for
// amplification. The RCODE stays, for clients that ignore TC.
//
// It does not set TC for an update. That client needs only the RCODE. If it retried over TCP with a
// new signature, the update would be applied twice.
func (w *Writer) Shorten(d Draft) Draft {
	request, flags := w.request(), wire.Flags(d.Bytes)&(wire.FlagAA|wire.FlagRA|wire.FlagTC)
	if !request.IsUpdate() {
		flags |= wire.FlagTC
	}
	w.shortened, w.out = true, request.Reply(w.out, w.Rcode(d.Bytes), flags, wire.ExtendedError{})
	d.Bytes = w.out
	if w.Gain(d) > 0 {
		d.lacks = wire.Unsigned
	}
	if w.Gain(d)+cookieOptionSize <= 0 {
		w.addCookie()
	}
	d.Bytes = w.out
	return d
}
