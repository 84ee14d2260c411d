package proxy

import (
	"slices"

	"github.com/sig0proxy/sig0proxy/internal/names"
	"github.com/sig0proxy/sig0proxy/internal/stage/answer"
	"github.com/sig0proxy/sig0proxy/internal/stage/once"
	"github.com/sig0proxy/sig0proxy/internal/stage/permit"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
)

// identify is authenticate for a privileged request. An update that a register or claim
// rule is for is verified against a key that nobody vouches for, and its standing then
// keeps it from every other rule.
func (p *Proxy) identify(r *request) (permit.Standing, error) {
	standing := permit.StandingOf(&r.in, r.source.Addr.Addr(), r.rules.Policy)
	if e := standing.Enrolment; e != nil && !slices.Contains(r.rules.Identities, e.Name) {
		if e.Registration != nil {
			r.out.Allow(answer.Signing{}) // Devices check no signature, and their links are slow.
		}
		mayAsk := func() bool { return p.lookups.Take(r.source.payer(), 1) }
		switch keys, err := p.registrar.Identify(p.ctx, &r.in, e, p.asker(p.wayTo(r, e.Domain())), mayAsk); {
		case err != nil:
			return standing, err
		case len(keys) > 0:
			return standing, p.verify(r, func() error { return r.in.VerifyEnrolment(e, keys) })
		}
	}
	standing.Enrolment = nil
	return standing, p.authenticate(r)
}

// stranger says whom the marks of an enrolment are charged to. It is nil for any other update.
func (p *Proxy) stranger(r *request, e *policy.Enrolment) *once.Stranger {
	if e == nil {
		return nil
	}
	key := r.in.Proofs()[0].Key
	s := &once.Stranger{Name: string(e.Name), IsHolder: func() bool { return p.registrar.IsHolder(p.ctx, e.Name, key) }}
	s.Key, s.Source = names.Accounts(key, r.source.Addr.Addr())
	return s
}
