package server

import (
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/base/budget"
	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
	"github.com/sig0proxy/sig0proxy/internal/daemon/metrics"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/auth"
	"github.com/sig0proxy/sig0proxy/internal/stage/hop"
	"github.com/sig0proxy/sig0proxy/internal/stage/prove"
	"github.com/sig0proxy/sig0proxy/internal/stage/validate"
	"github.com/sig0proxy/sig0proxy/internal/trust/dnssec"
	"github.com/sig0proxy/sig0proxy/internal/trust/rollover"
	"github.com/sig0proxy/sig0proxy/keycache"
)

// anchorRetry is the time to the next refresh of anchors that could not be proven.
const anchorRetry = time.Minute

// validation is what outlasts a reload of DNSSEC's state. It is zero if that is off.
type validation struct {
	anchors *rollover.Tracker
	counts  validate.Counts
	// renewed is signalled when the files have been read.
	renewed chan struct{}
	// digestRoom is the memory for all the zones whose digests are being checked.
	digestRoom *budget.Shares
}

// newValidation returns the stage for a generation, or nil if nothing needs one. It sets
// trust.Validator, so that KEY lookups share it.
func (u *Upstreams) newValidation(trust *keycache.Trust) (_ *validate.Stage, err error) {
	s, v := u.settings, &u.validation
	if !s.Validates() {
		return nil, nil
	}
	if v.anchors == nil {
		v.renewed = make(chan struct{}, 1)
		if v.anchors, err = rollover.Open(s.AnchorDir, u.log); err != nil {
			return nil, config.Fault{Setting: "STATE_DIR", Err: err}
		}
	}
	if trust.Validator, err = dnssec.New(anchorsOrRoot(trust.Anchors), time.Now); err != nil {
		return nil, config.Fault{Setting: "TRUST_ANCHORS", Err: err}
	}
	v.anchors.Adopt(trust.Validator)
	return validate.New(validate.Options{
		Validator: trust.Validator, Insecure: s.InsecureZones,
		Timeout: 2 * s.UpstreamTimeout, Counts: &v.counts,
	}), nil
}

func anchorsOrRoot(anchors []dns.RR) []dns.RR {
	if anchors == nil {
		return dnssec.RootAnchors()
	}
	return anchors
}

// WithResolver calls use with a resolver for the daemon's own validations.
func (u *Upstreams) WithResolver(use func(dnssec.Resolver)) {
	u.WithRequest(func(req prove.Request) { use(validate.ResolverFor(req)) })
}

// newHops is for queries of the daemon's own, which do not count in the proxy's metrics. The caller
// closes its pool.
func (u *Upstreams) newHops() *hop.Shared {
	return &hop.Shared{Verifier: u.settings.Verifier(), Pool: budget.NewPool(1), Guard: u.guard, Keys: func() *keycache.Ring { return u.Rules().Keys }}
}

// WithRequest calls use with what a prover needs for queries of the daemon's own.
func (u *Upstreams) WithRequest(use func(prove.Request)) {
	hops, rules := u.newHops(), u.Rules()
	defer hops.Pool.Close()
	target := hop.Target{Shared: hops, Host: auth.Host{Key: rules.HostKey, Type: u.settings.SIGZEROType}.Weighing(1)}
	use(prove.Request{Target: target, Routes: rules.Routes})
}

// AnchoredZones returns the zones that have an anchor, and are validated.
func (u *Upstreams) AnchoredZones() []wire.Name {
	return slices.DeleteFunc(u.DNSSEC().Validator.Zones(), func(zone wire.Name) bool {
		return slices.Contains(u.settings.InsecureZones, zone)
	})
}

// watchAnchors refreshes the anchors until Close: now, after each reload, and hourly.
func (s *Server) watchAnchors() {
	v := &s.upstreams.validation
	for v.anchors != nil {
		var outcome rollover.Outcome
		s.upstreams.WithResolver(func(resolver dnssec.Resolver) {
			outcome = v.anchors.Refresh(s.ctx, resolver, s.upstreams.AnchoredZones(), time.Now())
		})
		if outcome.Changed && s.answers != nil {
			s.answers.Drop(wire.Root)
		}
		wait := rollover.Interval
		if outcome.Failed {
			wait = anchorRetry
		}
		select {
		case <-time.After(wait):
		case <-v.renewed:
		case <-s.ctx.Done():
			return
		}
	}
}

// renew makes watchAnchors refresh the anchors soon.
func (v *validation) renew() {
	select {
	case v.renewed <- struct{}{}:
	default:
	}
}

func (v *validation) snapshot() metrics.Validation {
	m := metrics.Validation{Secure: v.counts.Secure.Load(), Insecure: v.counts.Insecure.Load()}
	if v.anchors != nil {
		m.Anchors = v.anchors.Status()
	}
	return m
}

// DNSSEC returns the current validator, or nil.
func (u *Upstreams) DNSSEC() *validate.Stage { return u.current.Load().dnssec }
