package answer

import (
	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/auth"
	"github.com/sig0proxy/sig0proxy/internal/stage/hop"
	"github.com/sig0proxy/sig0proxy/internal/stage/outcome"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
)

const (
	// maxUDPReply bounds amplification, whatever size a client offers.
	maxUDPReply = 4096
	optSize     = 11 // without options
)

func (w *Writer) sizeLimit() int {
	switch {
	case !w.to.Datagram:
		return wire.MaxSize
	case w.longSurvivor, w.Scheme().PublicKey() && needsStream(w.signatureSize(w.Scheme())):
		return min(w.request().UDPSize(), wire.OwnUDPSize)
	}
	return min(w.request().UDPSize(), maxUDPReply)
}

// needsStream reports whether a signature is too long for one packet, as ML-DSA's is. Every reply
// would then travel in fragments, which many paths drop, whatever size the client has offered.
func needsStream(signatureSize int) bool { return signatureSize > wire.OwnUDPSize }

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
	var m wire.Message
	if m.Scan(d.Bytes, w.to.Host.Type) != nil {
		return w.Refuse(refusal.ReplyTooLarge)
	}
	// Some clients have no TCP, and use the records in a truncated reply.
	if d.lacks == wire.Unsigned && w.request().Scheme == wire.Unsigned && !w.request().IsPrivileged() {
		if cut := m.Truncated(w.out, limit); cut != nil {
			w.out, d.Bytes = cut, cut
			return d
		}
	}
	w.standIn(&m, limit)
	if len(w.out) > limit {
		d.lacks = wire.Unsigned // Not even the signature alone fits. TC is set.
	}
	d.Bytes = w.out
	return d
}

// standIn writes to w.out the short reply that replaces one that is too long (draft 5.2).
func (w *Writer) standIn(reply *wire.Message, limit int) {
	flags, rcode := wire.Flags(reply.Bytes)&(wire.FlagAA|wire.FlagRA)|wire.FlagTC, dns.RcodeSuccess
	// Some clients ignore TC, and would read RCODE 0 as success. The RCODE is all that
	// they need, so they get TC only if there is no other way to sign it.
	if w.request().IsUpdate() {
		rcode = reply.Rcode()
		if w.leastSize() <= limit {
			flags &^= wire.FlagTC
		}
	}
	w.out = w.request().Reply(w.out, rcode, flags, wire.ExtendedError{})
	w.addCookie()
}

// leastSize returns the size of a reply that says nothing but its RCODE.
func (w *Writer) leastSize() int {
	size := w.request().QuestionEnd
	if w.request().HasEDNS() {
		size += optSize
	}
	if w.clientCookie() != nil {
		size += cookieOptionSize
	}
	return size
}

// MustTruncate reports whether our signature leaves no room for any reply, so that the
// client will be sent to TCP.
func (w *Writer) MustTruncate() bool {
	return w.leastSize()+w.signatureSize(w.Scheme()) > w.sizeLimit()
}

// MayTruncate reports whether a host's signature is so long that MustTruncate can be true.
func MayTruncate(host auth.Host) bool {
	const longestLeast = wire.HeaderSize + wire.MaxNameSize + 4 + optSize + cookieOptionSize
	return host.Key != nil && longestLeast+host.Signer(wire.SIGZERO).Overhead() > wire.MinUDPSize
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
