package plan

import (
	"fmt"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names/internal/entry"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
)

// A zoneSet is what the zone has in one RRset, beyond what the ledger knows.
type zoneSet struct {
	// unknown are the operator's records, or else ones that the store has lost.
	unknown entry.Records
	// missing means that nothing is at or below the name, and alias that it answers with a
	// CNAME, which may be a wildcard's.
	missing, alias bool
	// shared means that it has records which are not the holder's, and ttl is theirs.
	shared bool
	ttl    uint32
	// hidden means that a delegation or DNAME keeps us from seeing the set.
	hidden bool
	// wrongZone is set if the name lies in another of the server's zones.
	wrongZone error
}

// zoneSet asks for an RRset that e governs.
func (p *planning) zoneSet(e *entry.Entry, set wire.RRset) *zoneSet {
	if z := p.sets[set]; z != nil {
		return z
	}
	z := new(zoneSet)
	p.sets[set] = z
	found, answered := p.lookUp(set.Name, set.Type)
	if !answered {
		z.missing = true
		return z
	}
	zone, answered := p.zoneOfSet(set, found)
	z.missing, z.alias, z.hidden, z.wrongZone = found.Missing, found.Alias, found.Hidden && answered, p.wrongZone(set.Name, zone)
	if !answered || z.hidden || z.wrongZone != nil {
		return z
	}
	for _, r := range found.Records {
		z.unknown.Put(entry.Record{RR: r})
	}
	// What is permanent may have been deleted past the proxy, or by an update whose reply was lost.
	stale := slices.DeleteFunc(e.At(set.Name, set.Type), func(r *entry.Record) bool {
		return r.Expires != entry.Never || z.unknown.Find(r.RR) != nil || p.before[e.Name].Find(r.RR) == nil
	})
	if len(stale) > 0 && p.isCurrent(set, found.Records) {
		e.Drop(stale...)
	}
	known := p.known(e, set)
	for _, r := range known {
		z.unknown.Drop(z.unknown.DeletedBy(r.Deletion())...)
	}
	if z.unknown.Len() > 0 && !p.hasMoreThan(set, known) {
		z.unknown = entry.Records{}
	}
	isOthers := func(r *entry.Record) bool { return r.Writer != entry.Holder }
	if len(found.Records) > 0 && (z.unknown.Len() > 0 || slices.ContainsFunc(e.At(set.Name, set.Type), isOthers)) {
		z.shared, z.ttl = true, found.Records[0].TTL
	}
	return z
}

// known returns the records of a set that the ledger had before this plan.
func (p *planning) known(e *entry.Entry, set wire.RRset) []wire.RR {
	return entry.RRs(p.before[e.Name].At(set.Name, set.Type))
}

// isCurrent confirms that a set has no other records than those of an answer.
func (p *planning) isCurrent(set wire.RRset, found []wire.RR) bool {
	empty, answered := p.test(absent(set.Name, set.Type))
	if empty || !answered || len(found) == 0 {
		return empty
	}
	same, _ := p.test(exactly(found)...)
	return same
}

// hasMoreThan confirms that a set has other records than the known ones. The answer that showed
// them may have been a wildcard's, or from before the last update, as with BIND's inline-signing.
func (p *planning) hasMoreThan(set wire.RRset, known []wire.RR) bool {
	if there, _ := p.test(exists(set.Name, set.Type)); !there || len(known) == 0 {
		return there
	}
	same, answered := p.test(exactly(known)...)
	return answered && !same
}

// zoneOfSet returns the zone that holds a set, given the answer to a query for it.
func (p *planning) zoneOfSet(set wire.RRset, found policy.ZoneData) (_ wire.Name, answered bool) {
	switch {
	case found.Zone != "":
		return found.Zone, true
	case set.Type == dns.TypeDS: // It stands above the cut.
		return p.zoneOf(set.Name.Parent())
	}
	return p.zoneOf(set.Name)
}

// wrongZone refuses a name that lies in another of the server's zones than the draft's.
func (p *planning) wrongZone(name, zone wire.Name) error {
	if zone == "" || zone == p.Draft.Zone {
		return nil
	}
	return refusal.NotZone.Because(fmt.Errorf("%s lies in the zone %s, and the update names %s", name, zone, p.Draft.Zone))
}

func errHidden(name wire.Name) error {
	return refusal.Denied.Because(fmt.Errorf("a delegation or DNAME hides the records of %s", name))
}

// ownKeys finds out whether e's name is a key's own or free, and has the update rely on that. It
// returns the name's KEY records, and none if it is free.
func (p *planning) ownKeys(e *entry.Entry, key Key) ([]wire.RR, error) {
	found, answered := p.lookUp(e.Name, dns.TypeKEY)
	if !answered {
		return nil, nil
	}
	keys := slices.Clone(found.Records)
	if found.Hidden || !slices.ContainsFunc(keys, key.is) {
		// The answer may be behind the zone, or the holder may have delegated its name.
		if keys = entry.RRs(e.Keys()); !slices.ContainsFunc(keys, key.is) {
			keys = nil
		} else if there, answered := p.test(exactly(keys)...); answered && !there {
			keys = nil
		}
	}
	if len(keys) > 0 {
		slices.SortFunc(keys, func(a, b wire.RR) int { return strings.Compare(a.Data, b.Data) }) // So that equal plans are equal.
		p.require(exactly(keys)...)
		return keys, nil
	}
	if !p.isFree(e.Name, found) {
		return nil, refusal.NameTaken.Because(fmt.Errorf("%s is not free, and has no KEY of the signer's", e.Name))
	}
	p.require(absent(e.Name, dns.TypeANY))
	e.Drop(e.Where(func(r *entry.Record) bool { return r.Name().Within(e.Name) })...)
	return nil, nil
}

// isFree reports whether nothing is at or below a name, given the answer to some query for it.
func (p *planning) isFree(name wire.Name, found policy.ZoneData) bool {
	if found.Missing || found.Hidden {
		return found.Missing
	}
	// Only a wildcard can make a free name seem to exist. A name that has just names below it
	// has no answer, and one that has records is in use.
	all, answered := p.lookUp(name, dns.TypeANY)
	if !answered || len(all.Records) == 0 {
		return !answered || all.Missing
	}
	unused, answered := p.test(absent(name, dns.TypeANY))
	return unused || !answered
}
