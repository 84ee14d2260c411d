package policy

import (
	"cmp"
	"slices"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// UpdatedNames returns, in the order of the rules, a name in or above what each
// grant of updates covers. That is the root for a grant that says nothing of names.
func (p *Policy) UpdatedNames() []wire.Name {
	var grants []*Rule
	for _, rules := range cmp.Or(p, &noRules).places {
		for _, r := range rules {
			if r.grant && r.op == opUpdate {
				grants = append(grants, r)
			}
		}
	}
	grants = append(grants, cmp.Or(p, &noRules).enrolling.rules...)
	slices.SortFunc(grants, func(a, b *Rule) int { return cmp.Compare(a.order, b.order) })
	names := make([]wire.Name, len(grants))
	for i, r := range grants {
		names[i] = cmp.Or(r.zone.name, r.anchor, r.who.name, wire.Root)
	}
	return slices.Compact(names)
}
