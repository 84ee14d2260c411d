package plan

import (
	"cmp"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/srp"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names/internal/entry"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
)

// A planning is one call of a planner.
type planning struct {
	*Settings
	View
	Plan

	// load and ask are what is still needed, and asked has the keys of the latter.
	load  []wire.Name
	ask   []Question
	asked map[string]bool
	// obstacle is an entry that is needed, and is locked or cannot be read.
	obstacle error

	// entries are as they are to be, and before has those that are edited as they were.
	entries, before map[wire.Name]*entry.Entry
	unreadable      map[wire.Name]error
	governors       map[wire.Name]*entry.Entry

	// sets are what the zone was found to hold, and grown those that the draft adds to.
	sets  map[wire.RRset]*zoneSet
	grown []growth
	// deletedSets and deletedRecords are what the draft has deleted so far. A whole name is
	// its set of type ANY.
	deletedSets    map[wire.RRset]bool
	deletedRecords entry.Records
	// removalSize is that of the draft's deletions, without compression.
	removalSize int
}

// planner returns the planner that runs work.
func (s *Settings) planner(work func(*planning) error) Planner {
	return func(v View) (Step, error) {
		p := &planning{
			Settings: s, View: v, asked: map[string]bool{}, unreadable: map[wire.Name]error{},
			entries: map[wire.Name]*entry.Entry{}, before: map[wire.Name]*entry.Entry{}, governors: map[wire.Name]*entry.Entry{},
			sets: map[wire.RRset]*zoneSet{}, deletedSets: map[wire.RRset]bool{},
		}
		err := work(p)
		switch {
		case len(p.load) > 0:
			return Step{Load: p.load}, nil
		case p.obstacle != nil:
			return Step{}, p.obstacle
		case len(p.ask) > 0:
			return Step{Ask: p.ask}, nil
		case err != nil:
			return Step{}, err
		}
		if err := p.finish(); err != nil {
			return Step{}, err
		}
		return Step{Plan: &p.Plan}, nil
	}
}

// finish brings the entries into the shape in which they are stored, and applies the limits.
func (p *planning) finish() error {
	if err := cmp.Or(p.checkOrder(), p.checkSets()); err != nil {
		return err
	}
	for _, edit := range p.Edits {
		edit.After.Tidy()
	}
	return p.checkQuotas()
}

// waiting reports whether something is missing, so that there is no use in going on.
func (p *planning) waiting() bool { return len(p.load) > 0 || len(p.ask) > 0 || p.obstacle != nil }

// peek returns a name's entry, and an empty one if that has yet to be loaded or cannot be read.
func (p *planning) peek(name wire.Name) *entry.Entry {
	if e := p.entries[name]; e != nil {
		return e
	}
	e := &entry.Entry{Name: name}
	if stored, loaded := p.Entries[name]; !loaded {
		p.load = append(p.load, name)
	} else if decoded, err := entry.Decode(stored); err != nil {
		p.unreadable[name] = err
	} else {
		e = decoded
	}
	p.entries[name] = e
	return e
}

// entry is peek for an entry that the plan cannot do without.
func (p *planning) entry(name wire.Name) *entry.Entry {
	e := p.peek(name)
	if err := p.unreadable[name]; err != nil {
		p.obstacle = refusal.ReplayDown.Because(err)
	}
	return e
}

// edit makes an entry part of the plan. It must be called before the entry is changed.
func (p *planning) edit(e *entry.Entry) *entry.Entry {
	if p.before[e.Name] != nil {
		return e
	}
	if p.locked(e) {
		p.obstacle = cmp.Or(p.obstacle, ErrBusy)
	}
	p.before[e.Name] = e.Clone()
	p.Edits = append(p.Edits, Edit{Before: p.before[e.Name], After: e})
	e.LockedUntil, e.RetryAt = entry.Never, entry.Never
	return e
}

// editForClient is edit for a client's update, which waits for an operator's release too.
func (p *planning) editForClient(e *entry.Entry) *entry.Entry {
	if e.Release.Pending() {
		p.obstacle = cmp.Or(p.obstacle, ErrBusy)
	}
	return p.edit(e)
}

func (p *planning) locked(e *entry.Entry) bool { return e.Locked(p.Now, p.UpdateTimeout) }

// require adds prerequisites for what the plan has learnt of the zone.
func (p *planning) require(prerequisites ...wire.RR) {
	p.Draft.Prerequisites, p.Relies = append(p.Draft.Prerequisites, prerequisites...), true
}

// change adds to the draft's changes.
func (p *planning) change(changes ...wire.RR) {
	for _, c := range changes {
		switch c.Class {
		case dns.ClassANY:
			p.deletedSets[c.RRset()] = true
		case dns.ClassNONE:
			p.deletedRecords.Put(entry.Record{RR: c})
		}
		if !isAdd(c) {
			p.removalSize += sizeInUpdate(c)
		}
	}
	p.Draft.Changes = append(p.Draft.Changes, changes...)
}

// deletes reports whether the draft so far deletes a record.
func (p *planning) deletes(r wire.RR) bool {
	set := r.RRset()
	return p.deletedSets[set] || p.deletedSets[wire.RRset{Name: set.Name, Type: dns.TypeANY}] || p.deletedRecords.Find(r) != nil
}

// removalRoom is how large a draft may grow by deletions that could also go in a later one.
// The largest record that an entry can hold still fits after that.
const removalRoom = 24 << 10

func sizeInUpdate(r wire.RR) int {
	const fixedFields = 10
	return len(r.Owner) + fixedFields + len(r.Data)
}

func isAdd(change wire.RR) bool { return change.Class == dns.ClassINET }

// endOf returns when a lease that begins now ends, for a type of record.
func (p *planning) endOf(lease srp.Lease, rrtype uint16) entry.Time {
	return p.LeaseStart.Add(time.Duration(lease.For(rrtype)) * time.Second)
}
