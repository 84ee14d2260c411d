package policy

import (
	"net/netip"
	"slices"
)

// maxRelated is the most rules that one is compared with, so that the time to load a policy
// grows only with its length.
const maxRelated = 256

// A ruleTree places each rule at a node: a name or a network.
type ruleTree struct{ at, below map[identity][]*Rule }

// add takes a rule's node, followed by those above it.
func (t ruleTree) add(path []identity, r *Rule) {
	t.at[path[0]] = append(t.at[path[0]], r)
	for _, node := range path[1:] {
		t.below[node] = append(t.below[node], r)
	}
}

// along returns the rules that are above, at and below the first node of a path, and counts them.
func (t ruleTree) along(path []identity) (lists [][]*Rule, n int) {
	lists, n = append(lists, t.below[path[0]]), len(t.below[path[0]])
	for _, node := range path {
		lists, n = append(lists, t.at[node]), n+len(t.at[node])
	}
	return lists, n
}

// relatedRules finds the rules that may overlap a given one, by who asks or by the name asked for.
type relatedRules struct {
	byIdentity, byName ruleTree
	prefixLengths      []int
}

func newRelatedRules(rules []*Rule, prefixLengths []int) relatedRules {
	newTree := func() ruleTree { return ruleTree{map[identity][]*Rule{}, map[identity][]*Rule{}} }
	x := relatedRules{newTree(), newTree(), prefixLengths}
	for _, r := range rules {
		x.byIdentity.add(x.identityPath(r.who), r)
		x.byName.add(namePath(r.namesFor(r.who)), r)
	}
	return x
}

// of returns, in order, a list that has every rule which overlaps r. It gives up if that is too long.
func (x relatedRules) of(r *Rule) (_ []*Rule, complete bool) {
	lists, n := x.byIdentity.along(x.identityPath(r.who))
	if others, fewer := x.byName.along(namePath(r.namesFor(r.who))); fewer < n {
		lists, n = others, fewer
	}
	if n > maxRelated {
		return nil, false
	}
	rules := slices.Concat(lists...)
	slices.SortFunc(rules, byOrder)
	return rules, true
}

func (x relatedRules) identityPath(who identity) []identity {
	if who.name != "" {
		return namePath(who.signers())
	}
	path := []identity{who}
	for _, bits := range x.prefixLengths {
		if bits < who.network.Bits() {
			path = append(path, identity{network: netip.PrefixFrom(who.network.Addr(), bits).Masked()})
		}
	}
	return path
}

func namePath(names nameSet) (path []identity) {
	for name := names.anchor; name != ""; name = name.Parent() {
		path = append(path, identity{name: name})
	}
	return path
}
