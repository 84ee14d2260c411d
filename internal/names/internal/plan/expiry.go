package plan

import (
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names/internal/entry"
)

// An expiry that fails is tried again after a tenth of its delay so far, within these.
const (
	firstRetry = time.Second
	LastRetry  = 30 * time.Second
)

// Expiry returns the planner that removes, in one update, what has ended at some names of a zone.
// It passes over those that are not due, or that another change is at.
func (s *Settings) Expiry(zone wire.Name, names []wire.Name) Planner {
	return s.planner(func(p *planning) error {
		p.Draft.Zone = zone
		for _, name := range names {
			switch e := p.peek(name); {
			case !p.isDue(e) || e.Zone != zone:
			case p.removalSize >= removalRoom:
				p.Unfinished = append(p.Unfinished, name)
			case e.LockedUntil != entry.Never || e.FirstExpiry().Reached(p.Now) || e.Release.Stage == entry.Failed:
				p.expire(e)
			}
		}
		return nil
	})
}

func (p *planning) isDue(e *entry.Entry) bool { return e.Due().Reached(p.Now) }

func (p *planning) expire(e *entry.Entry) {
	uncertain := e.LockedUntil != entry.Never
	p.edit(e)
	if uncertain {
		p.reconcile(e)
		if p.waiting() {
			return
		}
	}
	if e.Release.Stage == entry.Failed && e.Release.Due.Reached(p.Now) {
		e.Release = entry.Release{}
	}
	first := len(p.Draft.Changes)
	for _, r := range e.Where(func(r *entry.Record) bool {
		return r.Writer.IsList() && r.Expires.Reached(p.Now) && !e.Release.Pending()
	}) {
		p.recheckListing(e, r)
	}
	ended := func(r *entry.Record) bool { return r.Expires.Reached(p.Now) }
	for _, r := range e.Where(func(r *entry.Record) bool { return r.Writer != entry.Holder && ended(r) && r.OwnEnd > p.Now }) {
		if len(e.Keys()) > 0 { // Another's lease has ended, and the holder's goes on.
			r.Writer, r.Expires, r.OwnEnd = entry.Holder, r.OwnEnd, entry.Never
		}
	}
	// With its last KEY the holder's records go too, since the name must be free for the next.
	keys := e.Keys()
	nameEnds := e.Kind != entry.Ordinary && len(keys) > 0 && !slices.ContainsFunc(keys, func(r *entry.Record) bool { return !ended(r) })
	if !p.removeWhatFits(e, e.Where(func(r *entry.Record) bool { return ended(r) || nameEnds && r.Writer == entry.Holder })) {
		p.Unfinished = append(p.Unfinished, e.Name)
	}
	if deletions := p.Draft.Changes[first:]; len(deletions) > 0 {
		p.Removals = append(p.Removals, Removal{Name: e.Name, Deletions: deletions})
	}
}

// removeWhatFits takes records out of the zone while the draft has room, and reports whether
// that was all. KEYs go last, since they keep the name from others until it is empty.
func (p *planning) removeWhatFits(e *entry.Entry, records []*entry.Record) (all bool) {
	var keys []*entry.Record
	keysSize := 0
	for _, r := range records {
		switch {
		case p.removalSize >= removalRoom:
			return false
		case r.Type == dns.TypeKEY && r.Name() == e.Name:
			keys, keysSize = append(keys, r), keysSize+sizeInUpdate(r.RR)
		default:
			p.change(e.Drop(r)...)
		}
	}
	if len(keys) > 0 && p.removalSize > 0 && p.removalSize+keysSize >= removalRoom {
		return false
	}
	p.change(e.Drop(keys...)...)
	return true
}

// reconcile forgets the records that an update of unknown outcome has not left in the zone. One
// that cannot be looked up is kept, so that it still expires.
func (p *planning) reconcile(e *entry.Entry) {
	// The server may still have that update in its queue, which a query would pass by.
	if _, answered := p.test(exists(p.Draft.Zone, dns.TypeSOA)); !answered {
		return
	}
	hadKey := len(e.Keys()) > 0
	inZone := map[wire.RRset]*entry.Records{}
	for _, r := range e.All() {
		set, asked := inZone[r.RRset()]
		if !asked {
			set = p.visibleSet(r.RRset())
			inZone[r.RRset()] = set
		}
		if set != nil && set.Find(r.RR) == nil {
			e.Drop(r)
		}
	}
	if hadKey && len(e.Keys()) == 0 && e.Kind != entry.Ordinary { // The name was never taken, so what looks like ours is another's.
		e.Drop(e.Own()...)
	}
}

// visibleSet returns the records of an RRset, or nil if the server does not show them.
func (p *planning) visibleSet(set wire.RRset) *entry.Records {
	found, answered := p.answer(Question{Kind: LookUp, Name: set.Name, Type: set.Type, Optional: true})
	if !answered || found.Failed || found.Hidden {
		return nil
	}
	records := new(entry.Records)
	for _, r := range found.Records {
		records.Put(entry.Record{RR: r})
	}
	return records
}

// PutOff returns the planner that gives names whose expiry has failed the time of their next try.
func (s *Settings) PutOff(names []wire.Name) Planner {
	return s.planner(func(p *planning) error {
		for _, name := range names {
			if e := p.peek(name); p.isDue(e) {
				lock := e.LockedUntil
				p.edit(e).LockedUntil = lock
				late := p.Now.Time().Sub(entry.Earlier(e.FirstEnd(), p.Now).Time())
				e.RetryAt = p.Now.Add(min(max(firstRetry, late/10), LastRetry))
			}
		}
		return nil
	})
}

// EndWait returns the planner for an entry that a clock which was far ahead has locked or put off.
func (s *Settings) EndWait(name wire.Name) Planner {
	return s.planner(func(p *planning) error {
		if e := p.peek(name); e.WaitsTooLong(p.Now, p.UpdateTimeout) {
			lock := e.LockedUntil
			p.edit(e)
			if lock != entry.Never {
				e.LockedUntil = p.Now
			}
		}
		return nil
	})
}
