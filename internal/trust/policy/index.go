package policy

import (
	"net/netip"
	"slices"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// An index finds rules first by who asks and then by the name asked for. A
// search takes a few map lookups for each label, however many rules there are.
type index struct {
	holders map[holder]holderID
	places  map[place][]*Rule
	// footholds has the first update grant that is anchored at or below a name.
	footholds map[foothold]*Rule
	// outgoing has the identities with a grant that is not tied to their own name.
	outgoing map[identity]bool
	// prefixLengths are those in use. longestAnchor spares a search the deep labels
	// of a name that no rule could have.
	prefixLengths []int
	longestAnchor int
}

// A holder is an identity in one zone block, or outside them all.
type holder struct {
	who  identity
	zone zone
}

type holderID int32

type place struct {
	holder holderID
	op     operation
	span   span
	anchor wire.Name
}

type foothold struct {
	holder holderID
	name   wire.Name
}

// A requester is a signer or an address, and the holders that it counts as.
type requester struct {
	Signer
	holders []holderID
	// under is the rule that enrols a stranger, whose holders then only deny.
	under *Rule
}

// mayNotHave reports whether r is a grant that who matches only by a wildcard, and must not get.
func (who requester) mayNotHave(r *Rule) bool { return who.Exact && r.grant && r.who.name.IsWildcard() }

func newIndex() index {
	return index{
		holders:   map[holder]holderID{},
		places:    map[place][]*Rule{},
		footholds: map[foothold]*Rule{},
		outgoing:  map[identity]bool{},
	}
}

func (x *index) insert(r *Rule) {
	id, known := x.holders[holder{r.who, r.zone}]
	if !known {
		id = holderID(len(x.holders))
		x.holders[holder{r.who, r.zone}] = id
	}
	where := place{id, r.op, r.span, r.anchor}
	x.places[where] = append(x.places[where], r)
	x.longestAnchor = max(x.longestAnchor, len(r.anchor))
	if bits := r.who.network.Bits(); bits >= 0 && !slices.Contains(x.prefixLengths, bits) {
		x.prefixLengths = append(x.prefixLengths, bits)
	}
	if r.grant && (r.anchor != "" || r.span == keyScope) {
		x.outgoing[r.who] = true
	}
	if r.grant && r.op == opUpdate && r.span != keyScope {
		x.insertFootholds(id, r)
	}
}

func (x *index) insertFootholds(id holderID, r *Rule) {
	for name := r.anchor; x.footholds[foothold{id, name}] == nil; {
		x.footholds[foothold{id, name}] = r
		if len(name) > len(wire.Root) {
			name = name.Parent()
		}
	}
}

func (x *index) bySigner(s Signer, z zone) requester {
	who := requester{Signer: s}
	if !s.Name.IsWildcard() { // Or else the loop finds it.
		x.enrol(&who, identity{name: s.Name}, z)
	}
	for parent := s.Name.Parent(); parent != ""; parent = parent.Parent() {
		x.enrol(&who, identity{name: parent.Wildcard()}, z)
	}
	return who
}

func (x *index) bySource(source netip.Addr, z zone) requester {
	var who requester
	for _, bits := range x.prefixLengths {
		if network, err := source.Unmap().Prefix(bits); err == nil && network.IsValid() {
			x.enrol(&who, identity{network: network}, z)
		}
	}
	return who
}

// enrol gives who the rules of an identity: the bare ones, and those in z's block.
func (x *index) enrol(who *requester, as identity, z zone) {
	for _, block := range [...]zone{{}, z} {
		if id, ok := x.holders[holder{as, block}]; ok {
			who.holders = append(who.holders, id)
		}
	}
}

// matching returns who's rules that cover a name, in the order they were written.
// Their types, and the scope of a key, are left for the caller to check.
func (x *index) matching(who requester, op operation, name wire.Name) []*Rule {
	var rules []*Rule
	for _, id := range who.holders {
		collect := func(anchor wire.Name, exactly bool) {
			narrow := below
			if exactly {
				narrow = at
			}
			rules = append(rules, x.places[place{id, op, narrow, anchor}]...)
			rules = append(rules, x.places[place{id, op, atOrBelow, anchor}]...)
		}
		for anchor := name; anchor != ""; anchor = anchor.Parent() {
			if len(anchor) <= x.longestAnchor {
				collect(anchor, anchor == name)
			}
		}
		if name.Within(who.Name) {
			collect("", name == who.Name)
		}
		rules = append(rules, x.places[place{id, op, keyScope, ""}]...)
	}
	slices.SortFunc(rules, byOrder)
	rules = slices.DeleteFunc(rules, who.mayNotHave)
	if who.under != nil {
		rules = slices.DeleteFunc(rules, func(r *Rule) bool { return r.grant || r.order > who.under.order })
		rules = append(rules, who.under.ownersRules(who.Name, name)...)
	}
	return rules
}

// reaching returns, in order, enough of who's update grants to hold the first
// that covers any name at or below apex.
func (x *index) reaching(who requester, apex wire.Name) []*Rule {
	rules := x.matching(who, opUpdate, apex)
	for _, id := range who.holders {
		rules = append(rules, x.footholds[foothold{id, apex}])
		if who.Name.Within(apex) {
			rules = append(rules, x.footholds[foothold{id, ""}])
		}
	}
	rules = slices.DeleteFunc(rules, func(r *Rule) bool { return r == nil || !r.grant || who.mayNotHave(r) })
	slices.SortFunc(rules, byOrder)
	return rules
}

// favours reports whether a key at name would have a grant, beyond its own name,
// that is not signer's too.
func (x *index) favours(name, signer wire.Name) bool {
	if name == signer {
		return false
	}
	for parent := name.Parent(); parent != "" && !isBelow(signer, parent); parent = parent.Parent() {
		if x.outgoing[identity{name: parent.Wildcard()}] {
			return true
		}
	}
	return !name.IsWildcard() && x.outgoing[identity{name: name}]
}

func byOrder(a, b *Rule) int { return a.order - b.order }

func isBelow(name, parent wire.Name) bool { return name != parent && name.Within(parent) }
