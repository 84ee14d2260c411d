package proxy

import (
	"context"
	"fmt"
	"slices"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/format/xfr"
	"github.com/sig0proxy/sig0proxy/internal/names"
	"github.com/sig0proxy/sig0proxy/internal/stage/auditlog"
	"github.com/sig0proxy/sig0proxy/internal/stage/auth"
	"github.com/sig0proxy/sig0proxy/internal/stage/hop"
	"github.com/sig0proxy/sig0proxy/internal/stage/permit"
	"github.com/sig0proxy/sig0proxy/internal/upstream/route"
	"github.com/sig0proxy/sig0proxy/resolverclient"
)

// sendViaRegistrar sends an update that concerns names or leases.
func (p *Proxy) sendViaRegistrar(r *request, ruling permit.Ruling, audit *auditlog.Audit) (hop.Reply, error) {
	target, e, proofs := p.target(r), ruling.Enrolment, r.in.Proofs()
	req := names.Request{
		Ruling: ruling, Message: r.in.Message(), Source: r.source.Addr.Addr(), Proven: r.source.Proven,
		Dated: r.in.TSIG() != nil || len(proofs) > 0 && !proofs[0].Signature.NotAfter.IsZero(),
	}
	if e != nil {
		target, req.Key = p.targetFor(r, e.Domain()), r.in.Senders()[0].Key
		req.Reserves = func(name wire.Name) bool {
			return r.rules.Policy.Reserves(e, name) || p.issuers.Own(name) ||
				slices.ContainsFunc(r.rules.Identities, func(id wire.Name) bool { return id.Within(name) })
		}
	}
	req.Upstream = p.withSignatures(r, ruling, p.unlessRevoked(r, p.upstream(target, &r.hop)))
	result, err := p.registrar.Apply(p.ctx, req)
	audit.Lease = result.Lease
	return hop.Reply{Message: result.Reply}, err
}

// targetFor is target for the updates of a domain, whatever zone the request names.
func (p *Proxy) targetFor(r *request, domain wire.Name) hop.Target {
	target := p.target(r)
	target.Route = r.rules.Routes.Find([]byte(domain), 0, route.Privileged)
	return target
}

// upstream lets the registrar use a target. h is left describing its last update.
func (p *Proxy) upstream(target hop.Target, h *hop.Hop) names.Upstream {
	send := func(ctx context.Context, grant *permit.Grant) (*wire.Message, error) {
		h.Reset()
		h.Granted(target, grant)
		reply, err := p.exchangeUpdate(ctx, h, grant.Message())
		if err != nil {
			return nil, err
		}
		kept := *reply.Message // The next hop would overwrite it.
		return &kept, nil
	}
	transfer := func(ctx context.Context, grant *permit.Grant, show func(*wire.Message) error) error {
		h.Reset()
		h.Granted(target, grant)
		progress := xfr.Follow(grant.Message())
		return h.Transfer(ctx, &progress, func(reply hop.Reply) error { return show(reply.Message) })
	}
	return names.Upstream{Ask: p.asker(target), Send: send, Transfer: transfer}
}

// ExpireLeases removes records as their leases end, until ctx ends. It must have returned
// before [Proxy.Close].
func (p *Proxy) ExpireLeases(ctx context.Context) {
	p.registrar.Expire(ctx, names.Site{Upstream: p.ownUpstream, OffersName: p.offersName, Report: p.auditLog.WriteExpiry, Guard: p.guard})
}

// ownUpstream is upstream for updates that no client has asked for.
func (p *Proxy) ownUpstream(zone wire.Name) names.Upstream {
	rules := p.rules.Load()
	u := p.upstream(hop.Target{
		Shared: &p.hops, Route: rules.Routes.Find([]byte(zone), 0, route.Privileged), Urgent: true,
		Host: auth.Host{Key: rules.HostKey, Type: p.options.Verifier.Type}.Updating(),
	}, new(hop.Hop))
	send := u.Send
	u.Send = func(ctx context.Context, grant *permit.Grant) (*wire.Message, error) {
		if err := p.auditLog.RoomForOwnUpdate(); err != nil {
			return nil, fmt.Errorf("%w: %w", resolverclient.ErrNotSent, err)
		}
		return send(ctx, grant)
	}
	return p.withoutOutdated(rules, u)
}

// offersName reports whether a stranger could have taken a name.
func (p *Proxy) offersName(name wire.Name) bool {
	rules := p.rules.Load()
	return rules.Policy.OffersName(name) && !slices.ContainsFunc(rules.Identities, func(id wire.Name) bool { return id.Within(name) })
}
