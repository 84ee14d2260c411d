package metrics

import "github.com/sig0proxy/sig0proxy/internal/trust/token"

// issuers are told apart by their domains, since clusters may share a URL.
func (out output) issuers(all []token.Status) {
	const fetches = "Fetches of the issuer's keys."
	for _, i := range all {
		domain := i.Domain.String()
		out.gauge("issuer_up", "Whether the last fetch of the issuer's keys succeeded. A file of keys counts as up.", truth(i.Failure == nil), "domain", domain)
		out.gauge("issuer_keys", "Keys that the issuer's tokens are checked with.", float64(i.Keys), "domain", domain)
		out.counter("issuer_fetches_total", fetches, i.Fetched, "domain", domain, "result", "ok")
		out.counter("issuer_fetches_total", fetches, i.Failed, "domain", domain, "result", "failed")
		out.counter("issuer_tokens_total", "Tokens that were verified and accepted. One that is remembered counts once.", i.Accepted, "domain", domain)
	}
}
