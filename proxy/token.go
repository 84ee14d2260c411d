package proxy

import (
	"errors"

	"github.com/sig0proxy/sig0proxy/internal/stage/auth"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
)

// maxIssuerWaiters is the most requests that wait for issuers' keys. Anyone can name an unknown key.
const maxIssuerWaiters = 512

// takeToken leaves a request as it is on a proxy without issuers. No client sends that one a token.
func (p *Proxy) takeToken(r *request) error {
	if p.issuers == nil {
		return nil
	}
	t := r.source.Transport
	return r.in.TakeToken(t == TLS || t == HTTPS || t == QUIC, &p.options.Verifier)
}

// findTokensKey returns the key that a good token vouches for, and fines the source of a forged one.
func (p *Proxy) findTokensKey(r *request) ([]auth.Sender, error) {
	work := &tokenWork{p: p, r: r}
	candidates, err := r.in.VerifyToken(p.ctx, p.issuers, work)
	if errors.Is(err, refusal.TokenForged) {
		p.crypto.Fine(r.payer(), forgeryFine*work.cost)
	}
	return candidates, err
}

// tokenWork charges the check of a token to its request's source.
type tokenWork struct {
	p    *Proxy
	r    *request
	cost int
}

func (w *tokenWork) Compute(cost int, work func()) error {
	if !w.p.crypto.TakeMore(w.r.payer(), cost) {
		return refusal.OverBudget
	}
	w.cost += cost
	w.p.pool.Do(w.r.urgent(), work)
	return nil
}

func (w *tokenWork) Wait(wait func()) error {
	share := w.p.issuerWaiters.For(w.r.source.payer())
	if !share.Grow(1) {
		return refusal.LookupThrottled
	}
	defer share.Release()
	wait()
	return nil
}
