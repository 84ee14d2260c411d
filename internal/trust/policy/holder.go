package policy

import (
	"cmp"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// Holder is [Policy.Enrolment] for a request that can neither take nor change a name. It returns nil
// unless the signer's name is one that a claim rule gives out.
func (p *Policy) Holder(signer wire.Name) *Enrolment {
	for _, r := range cmp.Or(p, &noRules).enrolling.rules {
		if r.op == opClaim && signer.Parent() == r.anchor && !p.Names(signer) {
			return &Enrolment{Rule: r, Name: signer}
		}
	}
	return nil
}
