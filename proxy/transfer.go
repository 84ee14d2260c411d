package proxy

import (
	"bytes"
	"context"
	"errors"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/wire"
	"github.com/sig0proxy/sig0proxy/internal/xfr"
	"github.com/sig0proxy/sig0proxy/resolverclient"
)

var errUnsignedEnd = errors.New("the last message has no TSIG")

// transfer relays AXFR or IXFR, message by message. One that fails midway also ends
// the connection, for the clients that look at the RCODE of the first message only.
func (r *request) transfer() {
	client, ok := r.client.(StreamClient)
	switch {
	case r.source.Transport == UDP && r.hop.untouched:
		r.forward() // Over UDP, the reply is one message.
		return
	case !ok:
		r.refuse(needsStream)
		return
	}
	select {
	case r.p.transfers <- struct{}{}:
		defer func(slots chan struct{}) { <-slots }(r.p.transfers)
	default:
		r.refuse(tooManyTransfers)
		return
	}
	if why := r.prepare(); why != none {
		r.refuse(why)
		return
	}

	t := transfer{request: r, client: client, progress: xfr.Follow(&r.msg)}
	err := t.run()
	r.trail.records = t.progress.Records
	switch {
	case err == nil:
		r.cause, r.trail.rcode = nil, r.hop.reply.Rcode()
		if r.trail.rcode != dns.RcodeSuccess && r.trail.records > 0 {
			client.HangUp()
		}
		r.finish(nil)
	case t.begun:
		client.HangUp()
		r.refuse(r.because(transferBroken, err))
	default:
		r.refuse(r.upstreamFailure(err))
	}
}

type transfer struct {
	*request
	client   StreamClient
	progress xfr.Progress
	// held is the unsigned messages since the last TSIG, which vouches for them too
	// (RFC 8945, 5.3.1). The session allows 99.
	held  [][]byte
	begun bool
}

func (t *transfer) run() error {
	ctx, cancel := context.WithTimeout(t.p.ctx, t.p.options.TransferTimeout)
	defer cancel()
	stream, err := t.hop.route.Client.Transfer(ctx, t.query())
	if err != nil {
		return err
	}
	defer stream.Close()

	for !t.progress.Done() {
		reply, err := stream.Next()
		if err != nil {
			return err
		}
		vouched, err := t.check(reply)
		if err != nil {
			return objection{err}
		}
		if !vouched {
			t.held = append(t.held, bytes.Clone(reply.Message))
			continue
		}
		for _, msg := range append(t.held, reply.Message) {
			if err := t.relayMessage(msg); err != nil {
				return err
			}
		}
		t.held = nil
	}
	return nil
}

// query sends a TSIG transfer under its Original ID, which is safe on a connection of
// its own. RFC 8945, 5.3.1 does not say which ID is hashed for a message without a
// TSIG, and servers differ; this way there is only one.
func (t *transfer) query() resolverclient.Query {
	q := t.call.Query
	if t.hop.sign == wire.TSIG {
		t.ids.Stamp(q.Message)
	}
	q.KeepID, q.Timeout = q.KeepID || t.hop.sign == wire.TSIG || t.hop.untouched, t.p.options.IdleTimeout
	return q
}

// check reports whether the message, and all that are held, may be relayed.
func (t *transfer) check(reply resolverclient.Reply) (vouched bool, err error) {
	h := &t.hop
	if err := h.take(reply); err != nil {
		return false, err
	}
	if vouched = h.sign != wire.TSIG || h.reply.Scheme != wire.Unsigned; vouched {
		err = h.verify(reply.Channel)
	} else {
		err = h.session.Skip(reply.Message)
	}
	if err == nil {
		err = t.progress.Add(&h.reply)
	}
	if err == nil && !vouched && t.progress.Done() {
		err = errUnsignedEnd
	}
	if h.needsSigner() {
		h.previous = append(h.previous[:0], reply.Message...)
	}
	return vouched, err
}

// relayMessage sends a checked message on, in parts if our signature would overfill it.
func (t *transfer) relayMessage(msg []byte) error {
	t.ids.Restore(msg)
	if t.hop.untouched {
		t.begun = true
		return t.client.Send(msg)
	}
	t.vouch(msg, t.hop.protected)
	var m wire.Message
	err := m.Scan(msg, t.p.options.Verifier.Type)
	if err != nil {
		return err
	}
	var parts [][]byte
	if limit := wire.MaxSize - t.signatureSize(); m.BodyEnd <= limit {
		t.out = m.Stripped(t.out)
		parts = append(parts, t.out)
	} else if parts, err = m.Split(limit); err != nil {
		return err
	}
	for _, part := range parts {
		if part, err = t.sign(part); err != nil {
			return err
		}
		t.begun = true
		if err := t.client.Send(part); err != nil {
			return err
		}
	}
	return nil
}
