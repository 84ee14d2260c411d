package answer

import (
	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/stage/hop"
	"github.com/sig0proxy/sig0proxy/internal/stage/outcome"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/wire"
)

// maxUDPReply bounds amplification, whatever size a client offers.
const maxUDPReply = 4096

func (w *Writer) sizeLimit() int {
	if w.to.Datagram {
		return min(w.request().UDPSize(), maxUDPReply)
	}
	return wire.MaxSize
}

// fit gives a draft the client's ID, and leaves as much of it as fits with its signature.
func (w *Writer) fit(d Draft) Draft {
	w.to.Request.IDs().Restore(d.Bytes)
	limit := w.sizeLimit() - w.signatureSize(d.lacks)
	switch {
	case len(d.Bytes) <= limit:
		return d
	case !w.to.Datagram && !w.request().IsUpdate():
		return w.Refuse(refusal.ReplyTooLarge)
	}
	if d.Bytes = w.shorten(d.Bytes, limit); len(d.Bytes) > limit {
		d.lacks = wire.Unsigned // Not even the signature alone fits. TC is set.
	}
	return d
}

// shorten returns what stands in for a reply that is too long (draft 5.2).
func (w *Writer) shorten(reply []byte, limit int) []byte {
	request := w.request()
	flags, rcode := wire.Flags(reply)&(wire.FlagAA|wire.FlagRA), dns.RcodeSuccess
	if request.IsUpdate() {
		// Some clients ignore TC, and would read RCODE 0 as success. The RCODE is all that
		// they need, so they get TC only if there is no other way to sign it.
		rcode = w.Rcode(reply)
		if w.out = request.Reply(w.out, rcode, flags, wire.ExtendedError{}); len(w.out) <= limit {
			return w.out
		}
	}
	w.out = request.Reply(w.out, rcode, flags|wire.FlagTC, wire.ExtendedError{})
	return w.out
}

// Rcode returns the whole RCODE of a reply.
func (w *Writer) Rcode(reply []byte) int {
	var m wire.Message
	if m.Scan(reply, w.to.Host.Type) != nil {
		return dns.RcodeServerFailure
	}
	return m.Rcode()
}

// Parts drafts one message of a transfer, in several if our signature would overfill it.
func (w *Writer) Parts(reply hop.Reply) (parts []Draft, err error) {
	w.to.Request.IDs().Restore(reply.Bytes)
	if reply.Untouched {
		return []Draft{{Bytes: reply.Bytes, Outcome: outcome.Passed}}, nil
	}
	w.vouch(reply.Bytes, reply.Protected, reply.Local)
	limit := wire.MaxSize - w.signatureSize(w.Scheme())
	if reply.BodyEnd <= limit {
		w.out = reply.Stripped(w.out)
		return []Draft{{Bytes: w.out, lacks: w.Scheme()}}, nil
	}
	pieces, err := reply.Split(limit)
	for _, piece := range pieces {
		parts = append(parts, Draft{Bytes: piece, lacks: w.Scheme()})
	}
	return parts, err
}
