package proxy

import (
	"cmp"
	"context"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/xfr"
	"github.com/sig0proxy/sig0proxy/internal/stage/answer"
	"github.com/sig0proxy/sig0proxy/internal/stage/auditlog"
	"github.com/sig0proxy/sig0proxy/internal/stage/hop"
	"github.com/sig0proxy/sig0proxy/internal/stage/permit"
	"github.com/sig0proxy/sig0proxy/internal/stage/prove"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
)

// transfer relays AXFR or IXFR, message by message. One that fails midway also ends
// the connection, for the clients that look at the RCODE of the first message only.
func (p *Proxy) transfer(r *request, ruling permit.Ruling, audit *auditlog.Audit) (answer.Draft, error) {
	ctx, cancel := context.WithTimeout(p.ctx, p.options.TransferTimeout)
	defer cancel()
	check := r.rules.Validation.Begin(ctx, p.proofRequest(r), r.in.Message())
	defer check.End()

	client, ok := r.client.(StreamClient)
	switch {
	case r.source.Transport == UDP && ruling.Grant == nil: // Over UDP, the reply is one message.
		reply, err := p.send(r, ruling, audit)
		if err == nil {
			err = check.Add(reply.Message)
		}
		if err != nil {
			return answer.Draft{}, err
		}
		return r.out.Relay(reply), nil
	case !ok:
		return answer.Draft{}, refusal.NeedsStream
	}
	if _, err := p.confirmKeys(r, ruling); err != nil {
		return answer.Draft{}, err
	}
	slot := p.transfers.For(r.source.payer())
	if !slot.Grow(1) {
		return answer.Draft{}, refusal.TooManyTransfers
	}
	defer slot.Release()

	r.hop.Privileged(p.target(r), ruling)
	progress, out := xfr.Follow(r.in.Message()), relay{p: p, r: r, client: client, check: check}
	err := p.guard.Try(func() error { return r.hop.Transfer(ctx, &progress, out.message) })
	audit.Records, audit.Rcode = progress.Records, out.rcode
	if err != nil && out.begun {
		client.HangUp()
		if !out.refused {
			err = refusal.TransferBroken.Because(err)
		}
		return answer.Draft{}, err
	}
	if out.rcode != dns.RcodeSuccess && progress.Records > 0 {
		client.HangUp()
	}
	return answer.Draft{Outcome: out.last.Outcome}, err
}

// A relay is the client's half of a transfer.
type relay struct {
	p      *Proxy
	r      *request
	client StreamClient
	check  prove.TransferCheck

	begun bool
	// refused means that the zone has failed its check or the token has ended, for a reason that the client is told.
	refused bool
	// last and rcode describe the last message.
	last  answer.Draft
	rcode int
}

// message signs a checked message, and sends it on.
func (t *relay) message(reply hop.Reply) error {
	if err := cmp.Or(t.r.in.RecheckToken(), t.check.Add(reply.Message)); err != nil {
		t.refused = true
		return err
	}
	t.rcode = reply.Rcode()
	parts, err := t.r.out.Parts(reply)
	if err != nil {
		return err
	}
	for _, part := range parts {
		sign := func() { t.last = t.r.out.Sign(part) }
		if part.Costly() {
			t.p.host(t.r).Do(t.p.pool, t.r.urgent(), sign)
		} else {
			sign()
		}
		if t.last.Refusal != nil {
			return t.last.Refusal
		}
		t.begun = true
		if err := t.client.Send(t.last.Bytes); err != nil {
			return err
		}
	}
	return nil
}
