package proxy

import (
	"fmt"

	"github.com/sig0proxy/sig0proxy/internal/stage/permit"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/resolverclient"
)

// confirmSigner stops a granted update if the host key could not sign its reply. The client
// would otherwise get SERVFAIL for a change that was made. If the update itself is signed
// with that key, no separate test is needed.
func (p *Proxy) confirmSigner(r *request, ruling permit.Ruling) error {
	if ruling.Grant == nil || !r.in.Message().IsUpdate() || !r.out.Scheme().PublicKey() || r.route.Sign.PublicKey() {
		return nil
	}
	if err := p.host(r).Confirm(); err != nil {
		return refusal.CannotSign.Because(fmt.Errorf("%w: %w", resolverclient.ErrNotSent, err))
	}
	return nil
}
