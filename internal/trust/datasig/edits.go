package datasig

import (
	"maps"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// Edits are what an update does to one name (RFC 2136, 3.4.2). The client and the proxy both need
// them, to agree on the RRsets as they will be.
type Edits struct {
	Name wire.Name
	// Emptied means that the update deletes the whole name, before any records that it adds.
	Emptied bool
	sets    map[uint16]*setEdits
}

type setEdits struct {
	cleared bool
	deleted map[wire.RecordID]bool
	added   map[wire.RecordID]wire.RR
}

// EditsOf sorts the changes of an update by name, in the order in which the names first occur.
func EditsOf(changes []wire.RR) (all []*Edits) {
	byName := map[wire.Name]*Edits{}
	for _, c := range changes {
		e := byName[c.Name()]
		if e == nil {
			e = &Edits{Name: c.Name(), sets: map[uint16]*setEdits{}}
			byName[e.Name], all = e, append(all, e)
		}
		e.apply(c)
	}
	return all
}

func (e *Edits) apply(c wire.RR) {
	if c.Type == dns.TypeANY {
		e.Emptied, e.sets = true, map[uint16]*setEdits{}
		return
	}
	// A name has one CNAME, so a new one replaces the old.
	clears := c.Class == dns.ClassANY || c.Type == dns.TypeCNAME && c.Class != dns.ClassNONE
	s := e.sets[c.Type]
	if s == nil || clears {
		s = &setEdits{cleared: clears, deleted: map[wire.RecordID]bool{}, added: map[wire.RecordID]wire.RR{}}
		e.sets[c.Type] = s
	}
	switch c.Class {
	case dns.ClassANY:
	case dns.ClassNONE:
		s.deleted[c.ID()] = true
		delete(s.added, c.ID())
	default:
		s.added[c.ID()] = c
	}
}

// Types returns those that the changes name, in order.
func (e *Edits) Types() []uint16 { return slices.Sorted(maps.Keys(e.sets)) }

// Touches reports whether the update may change an RRset.
func (e *Edits) Touches(rrtype uint16) bool { return e.Emptied || e.sets[rrtype] != nil }

// Replaces reports whether the update deletes a whole RRset, so that its old records do not matter.
func (e *Edits) Replaces(rrtype uint16) bool {
	return e.Emptied || e.sets[rrtype] != nil && e.sets[rrtype].cleared
}

// Deletes reports whether the update may delete records of a type.
func (e *Edits) Deletes(rrtype uint16) bool {
	return e.Replaces(rrtype) || e.sets[rrtype] != nil && len(e.sets[rrtype].deleted) > 0
}

// Spares reports whether no deletion of the update covers a record.
func (e *Edits) Spares(r wire.RR) bool {
	if s := e.sets[r.Type]; s != nil && s.deleted[r.ID()] {
		return false
	}
	return !e.Replaces(r.Type)
}

// Added returns the records of a type that the update adds, and does not delete again.
func (e *Edits) Added(rrtype uint16) []wire.RR {
	s := e.sets[rrtype]
	if s == nil {
		return nil
	}
	return slices.SortedFunc(maps.Values(s.added), func(a, b wire.RR) int { return strings.Compare(a.Data, b.Data) })
}

// After returns an RRset as it will be, and whether that differs from before. A set that is replaced always does.
func (e *Edits) After(rrtype uint16, before []wire.RR) (after []wire.RR, changed bool) {
	s := e.sets[rrtype]
	switch {
	case e.Replaces(rrtype):
		return e.Added(rrtype), true
	case s == nil:
		return before, false
	}
	for _, r := range before {
		switch _, added := s.added[r.ID()]; {
		case added:
		case s.deleted[r.ID()]:
			changed = true
		default:
			after = append(after, r)
		}
	}
	after = append(after, e.Added(rrtype)...)
	return after, changed || len(after) != len(before)
}

// Required returns the RRsets whose contents an update's prerequisites give (RFC 2136, 2.4.2 and 2.4.3).
func Required(prerequisites []wire.RR) map[wire.RRset][]wire.RR {
	sets, seen := map[wire.RRset][]wire.RR{}, map[wire.RecordID]bool{}
	for _, p := range prerequisites {
		switch {
		case p.Class == dns.ClassNONE && sets[p.RRset()] == nil:
			sets[p.RRset()] = nil
		case p.Class == dns.ClassINET && !seen[p.ID()]:
			sets[p.RRset()], seen[p.ID()] = append(sets[p.RRset()], p), true
		}
	}
	return sets
}
