package proxy

import (
	"errors"

	"github.com/sig0proxy/sig0proxy/internal/stage/auth"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/stage/validate"
)

var errValidationOverBudget = refusal.OverBudget.Because(errors.New("validation needs more than CRYPTO_RATE_PER_SOURCE or CRYPTO_RATE has left"))

// errand has validation done on the request's behalf, and charged to its source.
func (p *Proxy) errand(r *request) validate.Errand {
	return validate.Errand{
		Way: p.way(r), Routes: r.rules.Routes, Verified: r.in.Class() == auth.Verified,
		Hold: func(size int) error { return p.hold(r, size) },
		Pay: func(units int) error {
			if !r.urgent() && p.pool.Crowded() || !p.crypto.Take(r.source.payer(), units) {
				return errValidationOverBudget
			}
			return nil
		},
	}
}
