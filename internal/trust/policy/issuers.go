package policy

import "fmt"

// warnOfIdleIssuers names the issuers whose tokens can get nothing, as under a grant to "*".
func (p *Policy) warnOfIdleIssuers(file string, rules []*Rule) {
	for _, domain := range p.issuerDomains {
		bearer := requester{Signer: Signer{Domain: domain}}
		if find(rules, func(r *Rule) bool { return r.grant && !bearer.excludes(r) }) == nil {
			p.warnings = append(p.warnings, fmt.Sprintf("%s: no grant is for an identity within %s, so that issuer's tokens can change nothing", file, domain))
		}
	}
}
