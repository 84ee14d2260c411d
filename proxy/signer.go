package proxy

import (
	"fmt"

	"github.com/sig0proxy/sig0proxy/internal/stage/permit"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/resolverclient"
)

// confirmSigner holds back a granted update whose reply the host key could not sign: the
// client would be told SERVFAIL of a change that had been made. Where the update itself
// gets that key's signature, signing it is the test.
func (p *Proxy) confirmSigner(r *request, ruling permit.Ruling) error {
	if ruling.Grant == nil || !r.in.Message().IsUpdate() || !r.out.Scheme().PublicKey() || r.route.Sign.PublicKey() {
		return nil
	}
	if err := p.host(r).Confirm(); err != nil {
		return refusal.CannotSign.Because(fmt.Errorf("%w: %w", resolverclient.ErrNotSent, err))
	}
	return nil
}
