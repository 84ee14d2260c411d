package hop

import (
	"bytes"
	"context"
	"errors"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/format/xfr"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/resolverclient"
)

var errUnsignedEnd = errors.New("the last message has no TSIG")

// Transfer is Exchange for AXFR and IXFR. It calls relay for each message once that is authenticated,
// and records in progress how far it has got.
func (h *Hop) Transfer(ctx context.Context, progress *xfr.Progress, relay func(Reply) error) error {
	if err := h.signAndWait(); err != nil {
		return err
	}
	stream, err := h.target.Route.Client.Transfer(ctx, h.transferQuery())
	if err != nil {
		return h.target.failure(err)
	}
	defer stream.Close()

	// unsigned has the messages since the last TSIG. The next TSIG covers them too (RFC 8945, 5.3.1).
	// The session allows 99.
	var unsigned [][]byte
	for !progress.Done() {
		reply, err := stream.Next()
		if err != nil {
			return h.target.failure(err)
		}
		vouched, err := h.checkPart(ctx, reply, progress)
		if err != nil {
			return h.target.failure(refusal.BadReply.Because(err))
		}
		if !vouched {
			unsigned = append(unsigned, bytes.Clone(reply.Message))
			continue
		}
		for _, msg := range append(unsigned, reply.Message) {
			if err := h.relayPart(msg, relay); err != nil {
				return err
			}
		}
		unsigned = nil
	}
	return nil
}

// transferQuery sends a TSIG transfer under its Original ID, which is safe on a connection of its own.
// RFC 8945, 5.3.1 does not say which ID is hashed for a message without a TSIG, and servers differ.
// With both IDs equal, that does not matter.
func (h *Hop) transferQuery() resolverclient.Query {
	q := h.call.Query
	if h.scheme == wire.TSIG {
		h.target.IDs.Stamp(q.Message)
		q.ZeroForQUIC = true
	}
	q.KeepID, q.Timeout = q.KeepID || h.scheme == wire.TSIG || h.isUntouched(), h.target.IdleTimeout
	return q
}

// checkPart reports whether the message, and the unsigned ones before it, may be relayed.
func (h *Hop) checkPart(ctx context.Context, reply resolverclient.Reply, progress *xfr.Progress) (vouched bool, err error) {
	if err := h.take(reply); err != nil {
		return false, err
	}
	if vouched = h.scheme != wire.TSIG || h.last.message.Scheme != wire.Unsigned; vouched {
		err = h.verify(ctx, reply.Channel)
	} else {
		err = h.session.Skip(reply.Message)
	}
	if err == nil {
		err = progress.Add(&h.last.message)
	}
	if err == nil && !vouched && progress.Done() {
		err = errUnsignedEnd
	}
	if h.needsSigner() {
		h.previous = append(h.previous[:0], reply.Message...)
	}
	return vouched, err
}

func (h *Hop) relayPart(msg []byte, relay func(Reply) error) error {
	if err := h.last.message.Scan(msg, h.target.Verifier.Type); err != nil {
		return err
	}
	return relay(h.part())
}
