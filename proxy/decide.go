package proxy

import (
	"errors"
	"net/netip"
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/policy"
	"github.com/sig0proxy/sig0proxy/internal/route"
	"github.com/sig0proxy/sig0proxy/internal/wire"
	"github.com/sig0proxy/sig0proxy/resolverclient"
)

// Serve handles one request. It does not block, and does not keep msg.
func (p *Proxy) Serve(client Client, msg []byte) {
	if len(msg) < wire.HeaderSize || wire.Has(msg, wire.FlagQR) {
		client.Reply(nil) // Answering a reply could start a packet loop.
		return
	}
	if p.dropsUnanswered(client.Source(), msg) {
		client.Reply(nil)
		return
	}
	r := p.newRequest(client, msg)
	switch why := r.screen(); {
	case why != none:
		r.refuse(why)
	case r.msg.IsPrivileged() || r.msg.Scheme.PublicKey():
		r.inline = false
		go r.decide()
	default:
		r.decide()
	}
}

// screen makes the cheap checks, in order of cost: shape, time, rate. A flood ends
// here, without a goroutine, a lookup or a public-key operation.
func (r *request) screen() reason {
	if err := r.parse(); err != nil {
		return r.because(malformed, err)
	}
	kind := route.Queries
	if r.msg.IsPrivileged() {
		kind, r.trail = route.Privileged, new(trail)
	}
	r.hop.route = r.rules.Routes.Find(r.msg.RawQName(), r.msg.QType, kind)

	allowed := r.sourceAllowed()
	if r.class == unsigned && !allowed {
		return notAllowed
	}
	if allowed && kind == route.Queries && r.hop.route.Client.Returned(r.msg.RawQName(), r.msg.QType) {
		return r.because(looped, resolverclient.ErrLoop)
	}
	if err := r.checkTimes(); err != nil {
		r.class = failed
		return r.because(badTime, err)
	}
	if r.overloaded() {
		return overloaded
	}
	if !r.afford() {
		return overBudget
	}
	r.admitted = true
	return none
}

// overloaded keeps the last quarter of the room for sources that are proven.
func (r *request) overloaded() bool {
	limit := int64(r.p.options.MaxInFlight)
	if !r.source.Proven {
		limit -= limit / 4
	}
	return r.p.inFlight.Load()-r.weight >= limit
}

func (r *request) sourceAllowed() bool {
	addr := r.source.Addr.Addr()
	return slices.ContainsFunc(r.p.options.AllowFrom, func(network netip.Prefix) bool { return network.Contains(addr) })
}

// decide puts the request in its class, and sends it on its way.
func (r *request) decide() {
	why := r.authenticate()
	if why == none && r.class != verified {
		why = r.admitStranger()
	}
	switch {
	case why != none:
		r.refuse(why)
	case r.msg.IsPrivileged():
		r.decidePrivileged()
	default:
		r.decideQuery()
	}
}

// admitStranger says whether a request that is not verified may be served at all.
func (r *request) admitStranger() reason {
	switch {
	case r.class != unsigned && !r.sourceAllowed():
		return notAllowed
	case r.p.options.RequireSigned && !r.asksForKeys() && r.pass() == nil:
		return signatureRequired
	}
	return none
}

// asksForKeys reports whether this is a query that a peer needs in order to verify us.
func (r *request) asksForKeys() bool {
	t := r.msg.QType
	return (t == dns.TypeKEY || t == dns.TypeDNSKEY || t == dns.TypeDS) && !r.msg.IsPrivileged()
}

// asksForOurKey reports whether the query could be part of a lookup of the host key:
// of the KEY, of a wildcard beside it, or of the chain above it.
func (r *request) asksForOurKey() bool {
	if !r.asksForKeys() {
		return false
	}
	name := r.msg.QName()
	if name.IsWildcard() {
		name = name.Parent()
	}
	return wire.MustName(r.rules.HostKey.Public().Name()).Within(name)
}

func (r *request) pass() *policy.Rule {
	return r.rules.Policy.Pass(r.source.Addr.Addr(), r.msg.QName())
}

func (r *request) decideQuery() {
	to := r.hop.route
	switch r.class {
	case unverifiable: // Draft 7.1
		r.leaveUntouched()
		r.forward()
	case verified:
		r.hop.sign = to.Sign
		r.forward()
	default:
		if to.SignQueries && to.Sign.PublicKey() && r.asksForOurKey() {
			// Draft 4: this may be the upstream's own lookup. With our SIG Zero on it, the
			// upstream could not answer before it had the answer.
			r.hop.signIfNeeded = true
		} else if to.SignQueries {
			r.hop.sign = to.Sign
		}
		r.forwardOrRecall()
	}
}

// decidePrivileged is the only place where our key is put to a privileged request.
func (r *request) decidePrivileged() {
	switch why := r.authorise(); {
	case why == none:
		r.hop.sign = r.hop.route.Sign
	case why != policyUndecided && r.pass() != nil:
		r.trail.rule, r.cause = r.pass(), nil
		r.leaveUntouched()
	default:
		r.refuse(why)
		return
	}
	switch {
	case r.isUpdate():
		r.update()
	case r.msg.IsTransfer():
		r.transfer()
	default:
		r.forward()
	}
}

// authorise returns none if the policy grants the request.
func (r *request) authorise() reason {
	if r.class == unverifiable || r.class == unsigned && r.p.options.RequireSigned {
		return untrustedKey
	}
	decision, err := r.rules.Policy.Decide(r.p.ctx, policy.Request{
		Message: &r.msg, Signers: r.signers(), Source: r.source.Addr.Addr(), Stream: r.source.Proven,
	}, r.ask)
	if err != nil {
		return r.because(policyUndecided, err)
	}
	r.trail.rule, r.trail.changes, r.narrowed = decision.Rule, decision.Changes, decision.Narrowed
	why := denied
	switch decision.Verdict {
	case policy.Granted:
		return none
	case policy.NotZone:
		why = notZone
	case policy.Malformed:
		why = badUpdate
	}
	return r.because(why, errors.New(decision.Why))
}

func (r *request) isUpdate() bool { return wire.Opcode(r.msg.Bytes) == dns.OpcodeUpdate }
