package answer

import "github.com/sig0proxy/sig0proxy/internal/format/wire"

// Gain returns how much longer than its request a draft will be, once it is signed.
func (w *Writer) Gain(d Draft) int {
	return len(d.Bytes) + w.signatureSize(d.lacks) - len(w.request().Bytes)
}

// Shorten replaces a draft with one that is no longer than its request, and so is of no
// use to whoever has forged the source. The RCODE stays, for the clients that ignore TC.
//
// An update gains no TC: the RCODE is all that its client needs, and one that went to TCP
// might sign it afresh, and have it applied again.
func (w *Writer) Shorten(d Draft) Draft {
	request, flags := w.request(), wire.Flags(d.Bytes)&(wire.FlagAA|wire.FlagRA|wire.FlagTC)
	if !request.IsUpdate() {
		flags |= wire.FlagTC
	}
	w.shortened, w.out = true, request.Reply(w.out, w.Rcode(d.Bytes), flags, wire.ExtendedError{})
	if d.Bytes = w.out; w.Gain(d) > 0 {
		d.lacks = wire.Unsigned
	}
	if w.Gain(d)+cookieOptionSize <= 0 {
		w.addCookie()
	}
	d.Bytes = w.out
	return d
}
