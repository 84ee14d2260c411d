package proxy

import (
	"context"
	"fmt"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names"
	"github.com/sig0proxy/sig0proxy/internal/stage/auth"
	"github.com/sig0proxy/sig0proxy/internal/stage/permit"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/state/keylist"
	"github.com/sig0proxy/sig0proxy/resolverclient"
)

// confirmKeys makes a grant depend on what may have changed since its keys were cached. It comes
// just before the request leaves.
func (p *Proxy) confirmKeys(r *request, ruling permit.Ruling) (_ permit.Ruling, err error) {
	if ruling.Grant == nil || len(r.in.Proofs()) == 0 {
		return ruling, nil
	}
	if r.in.Message().IsUpdate() {
		for _, signer := range r.in.Senders() {
			cached := r.rules.Keys.Peek(signer.Key.Name())
			ruling.Grant, err = ruling.Grant.WhileZoneHolds(p.ctx, signer, cached, p.asker(p.target(r)), p.options.Verifier.Type)
			if why, _ := refusal.Of(err); why == refusal.UntrustedKey {
				p.options.KeyCache.Forget(signer.Key.Name())
			}
			if err != nil {
				return ruling, fmt.Errorf("%w: %w", resolverclient.ErrNotSent, err)
			}
		}
	}
	return ruling, p.recheckRevoked(r)
}

// recheckRevoked refuses a verified request whose key has been revoked while it waited, or whose
// token has ended. A proxy that has never reached its store does not know which keys are
// revoked, and grants none.
func (p *Proxy) recheckRevoked(r *request) error {
	ctx, cancel := context.WithTimeout(p.ctx, p.options.UpdateTimeout)
	defer cancel()
	err := p.revoked.Load(ctx)
	if err != nil {
		err = refusal.ReplayDown.Because(fmt.Errorf("reading the revoked keys: %w", err))
	} else {
		err = r.in.Recheck(p.revoked)
	}
	if err != nil {
		return fmt.Errorf("%w: %w", resolverclient.ErrNotSent, err)
	}
	return nil
}

// unlessRevoked looks again before each update that the registrar sends, since a name's lock can keep
// a request waiting for seconds.
func (p *Proxy) unlessRevoked(r *request, u names.Upstream) names.Upstream {
	send := u.Send
	u.Send = func(ctx context.Context, grant *permit.Grant) (*wire.Message, error) {
		if err := r.in.Recheck(p.revoked); err != nil {
			return nil, fmt.Errorf("%w: %w", resolverclient.ErrNotSent, err)
		}
		return send(ctx, grant)
	}
	return u
}

var origins = map[auth.Origin]keylist.Origin{auth.Configured: keylist.Pinned, auth.LookedUp: keylist.LookedUp, auth.Enrolled: keylist.Enrolled}

// noteUses records the keys of a request that has ended. Anyone can sign an enrolment, so its key
// counts only once it has the name.
func (p *Proxy) noteUses(r *request) {
	if p.uses == nil || len(r.in.Proofs()) == 0 {
		return
	}
	for _, signer := range r.in.Senders() {
		use := keylist.Use{Key: keylist.Describe(signer.Key), Origin: origins[signer.Origin], Time: r.in.Arrived()}
		if signer.Origin == auth.Enrolled {
			if !r.sent || r.audit.Rcode != dns.RcodeSuccess {
				continue
			}
			use.Name = r.match.Name().String()
		}
		if use.Origin != "" {
			p.uses.Note(use)
		}
	}
}
