package hop

import (
	"github.com/sig0proxy/sig0proxy/internal/format/doq"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// suitQUIC makes a request fit for a route with a quic:// upstream. That comes before our
// signature, and so before the upstream is chosen. An untouched request loses the keepalive
// option at most, and only if nobody has signed it.
func (h *Hop) suitQUIC() {
	q, padding := &h.call.Query, doq.Padding{SIGZEROType: h.target.Verifier.Type}
	if !h.isUntouched() {
		padding.Block, padding.Signature = h.target.Route.Client.PaddingBlock(), h.signatureSize()
	}
	if padding.Block > 0 || doq.HasKeepalive(q.Message) {
		var added bool
		q.Message, added = padding.Apply(q.Message)
		h.edits.quic, h.edits.opt = !h.isUntouched(), h.edits.opt || added
	}
}

func (h *Hop) signatureSize() int {
	switch h.scheme {
	case wire.Unsigned:
		return 0
	case wire.TSIG:
		return h.target.Route.TSIG.Overhead()
	}
	return h.target.Host.Signer(h.scheme).Overhead()
}
