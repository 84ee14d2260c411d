package policy

import (
	"cmp"
	"slices"
)

// GrantsSignedUpdates reports whether any update can be granted for its signature, and
// so could be replayed by whoever saw it.
func (p *Policy) GrantsSignedUpdates() bool {
	grants := func(r *Rule) bool { return r.grant && r.op == opUpdate && !r.who.network.IsValid() }
	for _, rules := range cmp.Or(p, &noRules).places {
		if slices.ContainsFunc(rules, grants) {
			return true
		}
	}
	return p.KeepsState()
}
