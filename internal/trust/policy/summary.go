package policy

import (
	"cmp"
	"iter"
	"net/netip"
	"slices"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// UpdatedNames returns, for each grant of updates in order, a name at or above all that the
// grant covers. That is the root for a grant that names no name.
func (p *Policy) UpdatedNames() []wire.Name {
	var grants []*Rule
	for _, rules := range cmp.Or(p, &noRules).rulesAt {
		for _, r := range rules {
			if r.grant && r.op == opUpdate {
				grants = append(grants, r)
			}
		}
	}
	grants = append(grants, cmp.Or(p, &noRules).enrolling.rules...)
	slices.SortFunc(grants, byOrder)
	names := make([]wire.Name, len(grants))
	for i, r := range grants {
		names[i] = cmp.Or(r.zone.name, r.anchor, r.who.name, wire.Root)
	}
	return slices.Compact(names)
}

// GrantsSignedUpdates reports whether any update can be granted for its signature, and
// so could be replayed by whoever saw it.
func (p *Policy) GrantsSignedUpdates() bool {
	grants := func(r *Rule) bool { return r.grant && r.op == opUpdate && !r.who.network.IsValid() }
	for _, rules := range cmp.Or(p, &noRules).rulesAt {
		if slices.ContainsFunc(rules, grants) {
			return true
		}
	}
	return p.KeepsState()
}

// RegisterRules yields the domain and the network of each register rule.
func (p *Policy) RegisterRules() iter.Seq2[wire.Name, netip.Prefix] {
	return func(yield func(wire.Name, netip.Prefix) bool) {
		for _, r := range cmp.Or(p, &noRules).enrolling.rules {
			if r.op == opRegister && !yield(r.anchor, r.who.network) {
				return
			}
		}
	}
}
