package proxy

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names"
	"github.com/sig0proxy/sig0proxy/internal/stage/answer"
	"github.com/sig0proxy/sig0proxy/internal/stage/auditlog"
	"github.com/sig0proxy/sig0proxy/internal/stage/hop"
	"github.com/sig0proxy/sig0proxy/internal/stage/once"
	"github.com/sig0proxy/sig0proxy/internal/stage/order"
	"github.com/sig0proxy/sig0proxy/internal/stage/permit"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
	"github.com/sig0proxy/sig0proxy/internal/upstream/route"
	"github.com/sig0proxy/sig0proxy/resolverclient"
)

// enqueue gives an update its place among those of its connection. Datagrams have no order.
func (p *Proxy) enqueue(r *request) *order.Turn {
	if r.source.Transport == UDP || !r.in.Message().IsUpdate() {
		return nil
	}
	return p.order.Enter(r.source.Addr, r.in.Message())
}

// servePrivileged is the goroutine of a request that is not an ordinary query.
func (p *Proxy) servePrivileged(r *request, turn *order.Turn) {
	p.guarded(r, func() { p.conclude(r, p.takeTurn(r, turn)) })
}

// takeTurn drafts the reply, and then tells the updates that wait for this one whether it failed.
func (p *Proxy) takeTurn(r *request, turn *order.Turn) answer.Draft {
	failed := true
	defer func() { turn.Leave(failed) }()
	reply, err := p.carryOut(r, turn, &r.audit)
	if err != nil {
		reply = r.out.Refuse(err)
	}
	failed = r.out.Rcode(reply.Bytes) == dns.RcodeServerFailure
	return reply
}

// carryOut takes an admitted request through every stage: wait its turn, identify,
// authorise, mark, send, record the outcome, answer.
func (p *Proxy) carryOut(r *request, turn *order.Turn, audit *auditlog.Audit) (answer.Draft, error) {
	if err := turn.Wait(p.ctx); err != nil {
		return answer.Draft{}, err
	}
	err := p.identify(r)
	audit.Name = r.match.Name()
	if err != nil {
		return answer.Draft{}, err
	}
	ruling, err := p.authorise(r)
	audit.Rule, audit.Changes = ruling.Rule, ruling.Changes
	if err != nil {
		return answer.Draft{}, err
	}
	if r.in.Message().IsTransfer() {
		return p.transfer(r, ruling, audit)
	}
	mark, err := p.mark(r, ruling)
	if err != nil {
		return answer.Draft{}, err
	}
	if mark.First != nil {
		r.sent = true
		return r.out.Repeat(mark.First), nil
	}
	reply, err := p.sendGuarded(r, ruling, audit)
	audit.StoreErr = mark.Finish(reply.Message, err)
	if err != nil {
		return answer.Draft{}, err
	}
	return r.out.Relay(reply), nil
}

func (p *Proxy) authorise(r *request) (permit.Ruling, error) {
	c := permit.Case{
		Request: &r.in, Match: r.match, Source: r.source.Addr.Addr(), Proven: r.source.Proven,
		Policy: r.rules.Policy, RequireSigned: p.options.RequireSigned, SIGZEROType: p.options.Verifier.Type, Ask: p.asker(p.target(r)),
	}
	if !r.rules.Owners.Concerns(r.in.Message()) {
		return permit.Decide(p.ctx, c)
	}
	c.OwnerSigned = r.rules.Owners.Domains
	ruling, err := permit.Decide(p.ctx, c)
	if err == nil {
		err = r.rules.Owners.Screen(r.in.Message(), ruling)
	}
	return ruling, err
}

// asker lets a rule put questions to the upstream that would get the update.
func (p *Proxy) asker(target hop.Target) policy.Ask {
	return func(ctx context.Context, name wire.Name, qtype uint16) (*wire.Message, error) {
		return hop.Ask(ctx, target, name, qtype)
	}
}

// mark records a granted update in the store, so that it leaves at most once. Any other
// request may be sent many times.
func (p *Proxy) mark(r *request, ruling permit.Ruling) (once.Mark, error) {
	if !r.in.Message().IsUpdate() {
		return once.Mark{}, nil
	}
	from := r.source.Addr.Addr()
	update := once.Update{
		Request: &r.in, Source: from, Proven: r.source.Proven, Truncated: r.out.MustTruncate(),
		// Only from loopback is an unsigned datagram ever granted.
		Traced: from.IsLoopback() && r.rules.Policy.GrantsNetworks() || answer.MayTruncate(p.host(r)),
	}
	if ruling.Grant == nil {
		p.once.Pass(p.ctx, update)
		return once.Mark{}, nil
	}
	if e := ruling.Enrolment; e != nil {
		sender := r.in.Senders()[0]
		isHolder := func() bool { return p.registrar.IsHolder(p.ctx, e.Name, sender.Key) }
		update.Stranger = &once.Stranger{Name: string(e.Name), Key: sender.Fingerprint(), Source: names.SourceID(from), IsHolder: isHolder}
	}
	return p.once.Mark(p.ctx, update)
}

// sendGuarded calls send and returns even after a panic, because the mark must be finished.
// After a panic, an update's outcome is unknown.
func (p *Proxy) sendGuarded(r *request, ruling permit.Ruling, audit *auditlog.Audit) (reply hop.Reply, err error) {
	panicked := p.guard.Do(func() { reply, err = p.send(r, ruling, audit) })
	r.sent = r.in.Message().IsUpdate() && !errors.Is(err, resolverclient.ErrNotSent)
	if panicked != nil && r.sent {
		return hop.Reply{}, refusal.OutcomeUnknown.Because(panicked)
	}
	return reply, cmp.Or(panicked, err)
}

// send takes the request upstream, and returns the checked reply. Here a rule that keeps
// state composes an update of its own.
func (p *Proxy) send(r *request, ruling permit.Ruling, audit *auditlog.Audit) (hop.Reply, error) {
	if err := p.reserveAuditLine(r, ruling); err != nil {
		return hop.Reply{}, fmt.Errorf("%w: %w", resolverclient.ErrNotSent, err)
	}
	if err := p.confirmSigner(r, ruling); err != nil {
		return hop.Reply{}, err
	}
	ruling, err := p.confirmKeys(r, ruling)
	if err != nil {
		return hop.Reply{}, err
	}
	m := r.in.Message()
	if wire.Opcode(m.Bytes) == dns.OpcodeNotify { // It says that the zone has changed.
		defer p.forgetAnswers(m)
	}
	switch {
	case r.route.Only == route.Notifies:
		return p.notifyEach(r, ruling)
	case ruling.Grant != nil && p.registrar.Concerns(r.rules.Policy, m):
		return p.sendViaRegistrar(r, ruling, audit)
	case ruling.Grant != nil && r.rules.Owners.Concerns(m):
		return p.sendSigned(r, ruling)
	}
	r.hop.Privileged(p.target(r), ruling)
	if !m.IsUpdate() {
		return r.hop.Exchange(p.ctx)
	}
	return p.exchangeUpdate(p.ctx, &r.hop, m)
}

// reserveAuditLine keeps an update from leaving while the log has no room for its line. A repeat
// does not come here, so it is told its first copy's outcome even then.
func (p *Proxy) reserveAuditLine(r *request, ruling permit.Ruling) (err error) {
	if m := r.in.Message(); m.IsUpdate() {
		r.auditRoom, err = p.auditLog.Reserve(r.source.payer(), m, ruling.Grant != nil)
	}
	return err
}

// exchangeUpdate completes the hop of an update, and drops what that may have made stale.
func (p *Proxy) exchangeUpdate(ctx context.Context, h *hop.Hop, update *wire.Message) (hop.Reply, error) {
	reply, err := h.Exchange(ctx)
	if errors.Is(err, resolverclient.ErrNotSent) {
		return reply, err
	}
	p.forgetAnswers(update)
	// Anyone under a pass rule could otherwise empty the key cache.
	if err != nil || !reply.Untouched || reply.Rcode() == dns.RcodeSuccess {
		p.forgetKeys(update)
	}
	if err != nil {
		return reply, refusal.OutcomeUnknown.Because(err)
	}
	return reply, nil
}

// forgetAnswers drops the cached answers from a zone that may have changed.
func (p *Proxy) forgetAnswers(about *wire.Message) {
	if zone := about.QName(); p.options.Answers != nil && zone != "" {
		p.options.Answers.Drop(zone)
	}
}

// forgetKeys drops the cached KEYs that an update may have changed.
func (p *Proxy) forgetKeys(update *wire.Message) {
	for record := range update.Records() {
		if record.Section == wire.Update && (record.Type == dns.TypeKEY || record.Type == dns.TypeANY) {
			p.options.KeyCache.Forget(update.Owner(record).String())
		}
	}
}
