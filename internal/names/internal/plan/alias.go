package plan

import (
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/rdata"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names/internal/entry"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
)

// A server answers NOERROR, and ignores a CNAME beside other records or a record beside a CNAME
// (RFC 2136, 3.4.2.2). A holder gets a refusal instead, so that what is acknowledged is there.

// checkAlias is for a record that the holder adds. z is its set.
func (c *claim) checkAlias(r wire.RR, z *zoneSet) error {
	name := r.Name()
	switch {
	case c.isOwnKey(r):
		return nil
	case r.Type == dns.TypeCNAME:
		return c.makeAlias(r, z)
	case z.alias && c.hasUnknown(name, dns.TypeCNAME), len(c.e.At(name, dns.TypeCNAME)) > 0:
		return errBesideAlias(name)
	}
	return nil
}

// hasUnknown reports whether the zone has records in a set that the ledger lacks, and that the
// draft so far leaves.
func (c *claim) hasUnknown(name wire.Name, rrtype uint16) bool {
	return len(c.set(name, rrtype).unknown.Where(func(r *entry.Record) bool { return !c.deletes(r.RR) })) > 0
}

func errBesideAlias(name wire.Name) error {
	return refusal.Denied.Because(fmt.Errorf("%s cannot have a CNAME and other records; delete the one before adding the other", name))
}

// errAliasBesideKey refuses what BIND allows. Knot keeps only one of the two, and as a secondary
// refuses the zone.
func errAliasBesideKey(name wire.Name) error {
	return refusal.Denied.Because(fmt.Errorf("%s cannot be an alias, since its KEY must stay; use a name below it", name))
}

// makeAlias clears the way for a CNAME.
func (c *claim) makeAlias(r wire.RR, z *zoneSet) error {
	name := r.Name()
	isAlias := z.unknown.Len() > 0
	if len(c.known(c.e, r.RRset())) > 0 { // The operator may have replaced it.
		there, answered := c.test(exists(name, dns.TypeCNAME))
		isAlias = there || !answered
	}
	for _, other := range c.e.At(name, dns.TypeANY) {
		switch {
		case c.isOwnKey(other.RR), other.Same(r):
		case other.Writer != entry.Holder:
			return errNotOwn(other.RRset())
		case other.Type != dns.TypeCNAME:
			return errBesideAlias(name)
		}
	}
	dropOtherAliases(c.e, r)
	switch {
	case !c.e.Adopted && z.unknown.Len() > 0 && z.unknown.Find(r) == nil:
		return errNotOwn(r.RRset())
	case name == c.e.Name && !isAlias:
		return errAliasBesideKey(name)
	case isAlias && c.shrunk[name] && name != c.e.Name: // It has nothing else, but perhaps on BIND a KEY.
		c.require(exists(name, dns.TypeCNAME), absent(name, dns.TypeKEY))
		c.change(deleteAll(name, dns.TypeANY))
		return nil
	case isAlias, z.missing && !c.shrunk[name]:
		return nil
	}
	return c.clearName(name)
}

// clearName deletes a whole name, provided that it holds nothing but what the draft has deleted.
// In a signed zone, Knot ignores a CNAME that follows any lesser deletion.
func (c *claim) clearName(name wire.Name) error {
	if c.deletedSets[wire.RRset{Name: name, Type: dns.TypeANY}] {
		return nil
	}
	if unused, answered := c.test(absent(name, dns.TypeANY)); unused || !answered {
		c.require(absent(name, dns.TypeANY))
		return nil
	}
	var guards []wire.RR
	for _, rrtype := range c.typesToGuard(name) {
		switch set := (wire.RRset{Name: name, Type: rrtype}); {
		case !c.deletedSets[set] && len(c.deletedRecords.At(name, rrtype)) == 0 && len(c.known(c.e, set)) == 0:
			guards = append(guards, absent(name, rrtype))
		case c.hasUnknown(name, rrtype):
			return errNotOwn(set)
		}
	}
	if empty, answered := c.test(guards...); answered && !empty {
		return refusal.NotOwner.Because(fmt.Errorf("%s has records that its holder did not add, so it cannot be an alias", name))
	}
	c.require(guards...)
	c.change(deleteAll(name, dns.TypeANY))
	return nil
}

// typesToGuard returns the types that a name could hold, those of the server's own aside.
func (p *planning) typesToGuard(name wire.Name) []uint16 {
	types := append(rdata.Types(), p.typesAt(name).Types...)
	slices.Sort(types)
	return slices.DeleteFunc(slices.Compact(types), func(t uint16) bool { return !policy.IsClientsType(t) })
}
