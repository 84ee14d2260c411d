package hop

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/bearer"
	"github.com/sig0proxy/sig0proxy/internal/trust/token"
)

// withKey gives a proxy without a host key one to send the route's token with.
func (t Target) withKey() Target {
	if t.Route.Token != nil {
		t.Host.Key = cmp.Or(t.Host.Key, token.MemoryKey())
	}
	return t
}

// addToken puts the route's token in a request that is to get our SIG Zero. It asks the client that
// will carry the request, since only that one knows what its connections are.
func (h *Hop) addToken() error {
	route := h.target.Route
	if route.Token == nil || !h.scheme.PublicKey() || !route.Client.CarriesTokens() {
		return nil
	}
	request, hadEDNS, err := route.Token.Attach(h.call.Message, h.target.Host.Key.Public(), h.target.Verifier.Type)
	if err == nil {
		h.call.Message, h.edits.token, h.edits.opt = request, true, h.edits.opt || !hadEDNS
	}
	return err
}

// tokenRejection returns the reason if a hop that has ended with err shows that the upstream will not
// take our token.
func (h *Hop) tokenRejection(err error) error {
	if errors.Is(err, bearer.ErrNotTaken) {
		return err
	}
	if h.edits.token && h.last.rcode == dns.RcodeNotAuth {
		return fmt.Errorf("%s refuses our token: %.200q", h.last.upstream, bearer.Rejection(&h.last.message))
	}
	return nil
}
