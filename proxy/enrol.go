package proxy

import (
	"errors"
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/answer"
	"github.com/sig0proxy/sig0proxy/internal/stage/permit"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// ownerLookupRate is for each second. It is spent only on keys that the ledger lacks.
const ownerLookupRate = 100

// identify is authenticate for a privileged request. An update that a register or claim
// rule is for is verified against a key that nobody vouches for, and its standing then
// keeps it from every other rule.
func (p *Proxy) identify(r *request) (permit.Standing, error) {
	standing := permit.StandingOf(&r.in, r.source.Addr.Addr(), r.rules.Policy)
	if e := standing.Enrolment; e != nil && !slices.Contains(r.rules.Identities, e.Name) {
		if e.Registration != nil {
			r.out.Allow(answer.Signing{}) // Devices check no signature, and their links are slow.
		}
		switch keys, err := p.enrollingKeys(r, e); {
		case err != nil:
			return standing, err
		case len(keys) > 0:
			return standing, p.verify(r, func() error { return r.in.VerifyEnrolment(e, keys) })
		}
	}
	standing.Enrolment = nil
	return standing, p.authenticate(r)
}

// enrollingKeys returns the keys that could have signed an enrolment: from the message
// itself, or else from the ledger, or else from the zone.
func (p *Proxy) enrollingKeys(r *request, e *policy.Enrolment) ([]*sigzero.PublicKey, error) {
	offered := r.in.OfferedKeys(e)
	if keys := r.in.Candidates(e, offered); len(keys) > 0 {
		return keys, nil
	} else if e.Registration != nil && len(offered) > 0 {
		return nil, refusal.BadRegistration.Because(errors.New("its KEY cannot have made its signature"))
	}
	held, err := p.registrar.HeldKeys(p.ctx, e.Name)
	if keys := r.in.Candidates(e, held); len(keys) > 0 || err != nil {
		return keys, err
	}
	if !p.lookups.Take(r.source.payer(), 1) || !p.ownerLookups.Take(r.in.Arrived()) {
		return nil, refusal.LookupThrottled
	}
	found, err := p.findKeys(r, e)
	if err != nil {
		return nil, refusal.LookupFailed.Because(err)
	}
	return r.in.Candidates(e, found), nil
}

func (p *Proxy) findKeys(r *request, e *policy.Enrolment) ([]wire.RR, error) {
	ask := p.asker(p.wayTo(r, e.Domain()))
	zone, err := ask.ZoneOf(p.ctx, e.Domain())
	if err != nil {
		return nil, err
	}
	found, err := ask.Find(p.ctx, zone, e.Name, dns.TypeKEY)
	return found.Records, err
}
