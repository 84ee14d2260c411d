package policy

import (
	"net/netip"
	"slices"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// An index finds rules first by who asks and then by the name asked for. A
// search takes a few map lookups for each label, however many rules there are.
type index struct {
	subjects map[subject]subjectID
	rulesAt  map[ruleKey][]*Rule
	// firstGrants has the first update grant that is anchored at or below a name.
	firstGrants map[subtree]*Rule
	// reachesOthers has the identities with a grant that is not tied to their own name.
	reachesOthers map[identity]bool
	// prefixLengths are the lengths of the rules' networks. longestAnchor lets a search
	// skip names that are longer than any rule's anchor.
	prefixLengths []int
	longestAnchor int
}

// A subject is an identity in one zone block, or outside them all.
type subject struct {
	who  identity
	zone zone
}

type subjectID int32

type ruleKey struct {
	subject subjectID
	op      operation
	span    span
	anchor  wire.Name
}

type subtree struct {
	subject subjectID
	name    wire.Name
}

// A requester is a signer or an address, and the subjects that it matches.
type requester struct {
	Signer
	subjects []subjectID
	// enrolledBy is the register or claim rule of an enrolment. If it is set, only the deny
	// rules of the subjects apply.
	enrolledBy *Rule
}

// excludes reports whether r is a grant that who does not get, though its name matches.
func (who requester) excludes(r *Rule) bool {
	if who.Domain != "" {
		return r.grant && (!r.who.name.Within(who.Domain) || r.span == keyScope)
	}
	return who.Exact && r.grant && r.who.name.IsWildcard()
}

func newIndex() index {
	return index{
		subjects:      map[subject]subjectID{},
		rulesAt:       map[ruleKey][]*Rule{},
		firstGrants:   map[subtree]*Rule{},
		reachesOthers: map[identity]bool{},
	}
}

func (x *index) insert(r *Rule) {
	id, known := x.subjects[subject{r.who, r.zone}]
	if !known {
		id = subjectID(len(x.subjects))
		x.subjects[subject{r.who, r.zone}] = id
	}
	where := ruleKey{id, r.op, r.span, r.anchor}
	x.rulesAt[where] = append(x.rulesAt[where], r)
	x.longestAnchor = max(x.longestAnchor, len(r.anchor))
	if bits := r.who.network.Bits(); bits >= 0 && !slices.Contains(x.prefixLengths, bits) {
		x.prefixLengths = append(x.prefixLengths, bits)
	}
	if r.grant && (r.anchor != "" || r.span == keyScope) {
		x.reachesOthers[r.who] = true
	}
	if r.grant && r.op == opUpdate && r.span != keyScope {
		x.insertFirstGrant(id, r)
	}
}

func (x *index) insertFirstGrant(id subjectID, r *Rule) {
	for name := r.anchor; x.firstGrants[subtree{id, name}] == nil; {
		x.firstGrants[subtree{id, name}] = r
		if len(name) > len(wire.Root) {
			name = name.Parent()
		}
	}
}

func (x *index) bySigner(s Signer, z zone) requester {
	who := requester{Signer: s}
	if !s.Name.IsWildcard() { // The loop below finds a wildcard.
		x.addSubjects(&who, identity{name: s.Name}, z)
	}
	for parent := s.Name.Parent(); parent != ""; parent = parent.Parent() {
		x.addSubjects(&who, identity{name: parent.Wildcard()}, z)
	}
	return who
}

func (x *index) bySource(source netip.Addr, z zone) requester {
	var who requester
	for _, bits := range x.prefixLengths {
		if network, err := source.Unmap().Prefix(bits); err == nil && network.IsValid() {
			x.addSubjects(&who, identity{network: network}, z)
		}
	}
	return who
}

// addSubjects gives who the rules of an identity: those outside all blocks, and those in z's.
func (x *index) addSubjects(who *requester, as identity, z zone) {
	for _, block := range [...]zone{{}, z} {
		if id, ok := x.subjects[subject{as, block}]; ok {
			who.subjects = append(who.subjects, id)
		}
	}
}

// matching returns who's rules that cover a name, in the order they were written.
// Their types, and the scope of a key, are left for the caller to check.
func (x *index) matching(who requester, op operation, name wire.Name) []*Rule {
	var rules []*Rule
	for _, id := range who.subjects {
		collect := func(anchor wire.Name, exactly bool) {
			s := below
			if exactly {
				s = at
			}
			rules = append(rules, x.rulesAt[ruleKey{id, op, s, anchor}]...)
			rules = append(rules, x.rulesAt[ruleKey{id, op, atOrBelow, anchor}]...)
		}
		for anchor := name; anchor != ""; anchor = anchor.Parent() {
			if len(anchor) <= x.longestAnchor {
				collect(anchor, anchor == name)
			}
		}
		if name.Within(who.Name) {
			collect("", name == who.Name)
		}
		rules = append(rules, x.rulesAt[ruleKey{id, op, keyScope, ""}]...)
	}
	slices.SortFunc(rules, byOrder)
	rules = slices.DeleteFunc(rules, func(r *Rule) bool { return who.excludes(r) || r.skips(name) })
	if who.enrolledBy != nil {
		rules = slices.DeleteFunc(rules, func(r *Rule) bool { return r.grant || r.order > who.enrolledBy.order })
		rules = append(rules, who.enrolledBy.ownersRules(who.Name, name)...)
	}
	return rules
}

// grantsInZone returns some of who's update grants, in order. They include the first one
// that covers any name at or below apex.
func (x *index) grantsInZone(who requester, apex wire.Name) []*Rule {
	rules := append(x.matching(who, opUpdate, apex), x.matching(who, opUpdate, challengeLabel+apex)...)
	for _, id := range who.subjects {
		rules = append(rules, x.firstGrants[subtree{id, apex}])
		if who.Name.Within(apex) {
			rules = append(rules, x.firstGrants[subtree{id, ""}])
		}
	}
	rules = slices.DeleteFunc(rules, func(r *Rule) bool { return r == nil || !r.grant || who.excludes(r) })
	slices.SortFunc(rules, byOrder)
	return rules
}

// grantsMore reports whether a key at name would have a grant that signer lacks, apart
// from grants for the key's own name.
func (x *index) grantsMore(name, signer wire.Name) bool {
	if name == signer {
		return false
	}
	for parent := name.Parent(); parent != "" && !isBelow(signer, parent); parent = parent.Parent() {
		if x.reachesOthers[identity{name: parent.Wildcard()}] {
			return true
		}
	}
	return !name.IsWildcard() && x.reachesOthers[identity{name: name}]
}

func byOrder(a, b *Rule) int { return a.order - b.order }

func isBelow(name, parent wire.Name) bool { return name != parent && name.Within(parent) }
