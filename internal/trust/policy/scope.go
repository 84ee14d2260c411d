package policy

import (
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// This file compares what two rules match. Where that cannot be told exactly, contains says no
// and overlaps says yes.

// A nameSet is the names that lie in span of anchor.
type nameSet struct {
	anchor wire.Name
	span   span
}

func (a nameSet) contains(b nameSet) bool {
	if a.anchor == b.anchor {
		return a.span == b.span || a.span == atOrBelow
	}
	return a.span != at && b.anchor.Within(a.anchor)
}

func (a nameSet) overlaps(b nameSet) bool { return a.contains(b) || b.contains(a) }

// signers returns the names that an identity matches. It is for those that are not networks.
func (who identity) signers() nameSet {
	if who.name.IsWildcard() {
		return nameSet{who.name.Parent(), below}
	}
	return nameSet{who.name, at}
}

func (who identity) contains(other identity) bool {
	if who.name == "" || other.name == "" {
		return who.network.Overlaps(other.network) && who.network.Bits() <= other.network.Bits()
	}
	return who.signers().contains(other.signers())
}

// isEveryone is true of "*", 0.0.0.0/0 and ::/0.
func (who identity) isEveryone() bool {
	return who.name == wire.Root.Wildcard() || who.network.Bits() == 0
}

// isSelf reports whether the names that r covers depend on the signer's.
func (r *Rule) isSelf() bool { return r.anchor == "" && r.span != keyScope }

// namesFor returns the names that r may cover for the requesters of an identity within its own.
func (r *Rule) namesFor(who identity) nameSet {
	names := nameSet{r.anchor, r.span}
	switch {
	case r.span == keyScope:
		names = nameSet{wire.Root, atOrBelow}
	case r.isSelf() && who.name.IsWildcard():
		names = who.signers()
	case r.isSelf():
		names.anchor = who.name
	}
	if block := r.block(); names.contains(block) {
		return block
	}
	return names
}

// block returns the names of the zone whose block r is in, or all names for a bare rule.
func (r *Rule) block() nameSet {
	if r.zone.name == "" {
		return nameSet{wire.Root, atOrBelow}
	}
	return nameSet{r.zone.name, atOrBelow}
}

// sampleTypes returns some types that r covers. A rule that covers each of them covers all of r's.
func (r *Rule) sampleTypes() []uint16 {
	types := slices.Concat(r.types, []uint16{dns.TypeANY, dns.TypeNS, dns.TypeSOA, dns.TypeRRSIG})
	return slices.DeleteFunc(types, func(rrtype uint16) bool { return !r.covers(rrtype) })
}

// contains reports whether r matches every requester and name that other does, whatever their types.
func (r *Rule) contains(other *Rule) bool {
	switch {
	case r.op != other.op || r.span == keyScope || r.zone != zone{} && r.zone != other.zone || !r.who.contains(other.who):
		return false
	case r.skipsSomeOf(other):
		return false
	case r.isSelf() && other.who.name.IsWildcard():
		return other.isSelf() && (r.span == other.span || r.span == atOrBelow)
	}
	return r.namesFor(other.who).contains(other.namesFor(other.who))
}

// overlaps reports whether some request may match both rules.
func (r *Rule) overlaps(other *Rule) bool {
	narrower := other.who
	switch {
	case r.op != other.op || r.zone != other.zone && r.zone != zone{} && other.zone != zone{}:
		return false
	case other.who.contains(r.who):
		narrower = r.who
	case !r.who.contains(other.who):
		return false
	}
	ours, theirs := r.namesFor(narrower), other.namesFor(narrower)
	return ours.overlaps(theirs) && !r.skipsAll(theirs) && !other.skipsAll(ours) &&
		(slices.ContainsFunc(r.sampleTypes(), other.covers) || slices.ContainsFunc(other.sampleTypes(), r.covers))
}
