package proxy

import (
	"errors"

	"github.com/sig0proxy/sig0proxy/internal/stage/auth"
	"github.com/sig0proxy/sig0proxy/internal/stage/prove"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
)

var errValidationOverBudget = refusal.OverBudget.Because(errors.New("validation needs more than CRYPTO_RATE_PER_SOURCE or CRYPTO_RATE has left"))

// proofRequest tells a prover how to reach the upstream, and charges its work to the request's source.
func (p *Proxy) proofRequest(r *request) prove.Request {
	target := p.target(r)
	target.MakeRoom = func(size int) error { return p.makeRoom(r, size) }
	return prove.Request{
		Target: target, Routes: r.rules.Routes, Source: r.source.payer(), Verified: r.in.Class() == auth.Verified,
		MayLookUp: func() bool { return p.lookups.Take(r.source.payer(), 1) },
		Pay: func(units int) error {
			if !r.urgent() && p.pool.Crowded() || !p.crypto.Take(r.source.payer(), units) {
				return errValidationOverBudget
			}
			return nil
		},
	}
}
