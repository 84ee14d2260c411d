package answer

import (
	"errors"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/doq"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/outcome"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
)

var errKeepalive = refusal.BadReply.Because(errors.New("its signature covers a keepalive option, which QUIC cannot carry"))

// suitQUIC pads a reply to hide its length, if the client's EDNS allows (RFC 7830, 4). It also removes
// the keepalive option, which would make the client close the connection. An untouched reply is never
// padded.
func (w *Writer) suitQUIC(d Draft) Draft {
	padding := doq.Padding{Signature: w.signatureSize(d.lacks), SIGZEROType: w.to.Host.Type}
	switch untouched := d.Outcome == outcome.Passed; {
	case untouched && !doq.HasKeepalive(d.Bytes):
		return d
	// A FORMERR without OPT tells the client to try without EDNS (RFC 6891, 7).
	case !untouched && w.request().HasEDNS() && wire.Rcode(d.Bytes) != dns.RcodeFormatError:
		padding.Block = doq.ReplyBlock
	}
	w.out, _ = padding.Apply(append(w.out[:0], d.Bytes...))
	if d.Bytes = w.out; doq.HasKeepalive(d.Bytes) {
		return w.suitQUIC(w.Refuse(errKeepalive))
	}
	return d
}
