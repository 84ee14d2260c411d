package plan

import (
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names/internal/entry"
)

// An operator's command has only the store, so a release is an order in the ledger. It ends the
// leases that the ledger knows, and expiry removes their records. A running proxy then looks at
// the zone. If a KEY is still there, the ledger did not know the whole name, and all of it goes.

// failureLife is how long the reason for a failed release is kept.
const failureLife = time.Minute

// NotHeld is why a name cannot be released.
const NotHeld = "it has no lease and no owner"

// OrderRelease returns the planner that orders the release of a name, and of a host's instances.
func (s *Settings) OrderRelease(name wire.Name) Planner {
	return s.planner(func(p *planning) error {
		named := p.entry(name)
		for _, instance := range named.Instances {
			if e := p.peek(instance); e.Host == name && e.Key == named.Key {
				p.orderRelease(e)
			}
		}
		below := named.Len() == 0 && p.endLeasesBelowClaim(name)
		p.orderRelease(named)
		if below && named.Release.Stage == entry.Unlisted {
			named.Release.Stage = entry.Ordered
		}
		return nil
	})
}

// endLeasesBelowClaim ends what others have at a name that a claim governs, and reports whether
// there is any.
func (p *planning) endLeasesBelowClaim(name wire.Name) (ended bool) {
	for above := name.Parent(); above != ""; above = above.Parent() {
		e := p.peek(above)
		for _, r := range e.At(name, dns.TypeANY) {
			if e.Kind != entry.Instance && r.Writer != entry.Holder && !e.IsOperators(r) {
				p.edit(e)
				r.Expires, ended = p.Now, true
			}
		}
	}
	return ended
}

func (p *planning) orderRelease(e *entry.Entry) {
	uncertain := e.LockedUntil != entry.Never
	p.edit(e)
	if uncertain {
		e.LockedUntil = p.Now
	}
	switch {
	case e.Release.Pending():
	case e.Len() == 0:
		e.Release.Stage, e.Zone = entry.Unlisted, e.Name // The zone has yet to be found.
	case e.Adopted:
		e.Release.Stage = entry.Clearing
	default:
		e.Release.Stage = entry.Ordered
	}
	e.Release.Due, e.Release.Why = p.Now, ""
	for _, r := range e.All() {
		holders := e.Kind != entry.Ordinary && (r.Writer == entry.Holder || r.Type == dns.TypeKEY && r.Name() == e.Name)
		if holders || r.Expires != entry.Never || r.Writer.IsKey() { // The rest are the operator's.
			r.Expires, r.OwnEnd, r.Implied = p.Now, entry.Never, false
		}
	}
}

// WithdrawRelease returns the planner that forgets a release which has failed, or which is of an
// unlisted name and has not begun.
func (s *Settings) WithdrawRelease(name wire.Name) Planner {
	return s.planner(func(p *planning) error {
		if e := p.entry(name); e.Release.Stage == entry.Failed || e.Release.Stage == entry.Unlisted {
			lock := e.LockedUntil
			p.edit(e).Release, e.LockedUntil = entry.Release{}, lock
		}
		return nil
	})
}

// Release returns the planner for the next step of a release, once expiry has done its part. open
// says that a register or claim rule gives out the name. Only such a name can lose what the
// ledger does not know.
func (s *Settings) Release(name wire.Name, open bool) Planner {
	return s.planner(func(p *planning) error {
		e := p.peek(name)
		if !e.Release.Pending() || e.LockedUntil != entry.Never || e.FirstExpiry().Reached(p.Now) {
			return nil
		}
		r := release{p, p.edit(e)}
		p.Draft.Zone = e.Zone
		if !open {
			r.end()
			return nil
		}
		zone, answered := p.zoneOf(name)
		if answered && zone == "" { // Its holder may have delegated it.
			zone, answered = p.zoneOf(name.Parent())
		}
		if !answered || zone == "" || zone == name {
			r.end()
			return nil
		}
		p.Draft.Zone, e.Zone = zone, zone
		if e.Release.Stage == entry.Clearing {
			r.clear()
		} else {
			r.deleteKeys()
		}
		return nil
	})
}

type release struct {
	*planning
	e *entry.Entry
}

// end is for a release with nothing left to do.
func (r release) end() {
	if r.e.Release.Stage == entry.Unlisted {
		r.fail(NotHeld)
		return
	}
	r.e.Release = entry.Release{}
	r.Removals = []Removal{{Name: r.e.Name, Deletions: r.Draft.Changes, Released: true}}
}

func (r release) fail(why string) {
	r.e.Release = entry.Release{Stage: entry.Failed, Due: r.Now.Add(failureLife), Why: why}
	r.Removals = []Removal{{Name: r.e.Name, Deletions: r.Draft.Changes}}
}

// goOn is for a release that needs another step after this update.
func (r release) goOn() {
	r.e.Release.Stage, r.Unfinished = entry.Clearing, []wire.Name{r.e.Name}
	r.Removals = []Removal{{Name: r.e.Name, Deletions: r.Draft.Changes}}
}

// deleteKeys empties the name if it has a KEY that the ledger did not know.
func (r release) deleteKeys() {
	name := r.e.Name
	if held, _ := r.test(exists(name, dns.TypeKEY)); !held {
		r.end()
		if inUse, _ := r.test(exists(name, dns.TypeANY)); inUse && r.e.Release.Stage == entry.Failed {
			r.fail(NotHeld + ", and without a KEY its records may be yours; delete them at the server to free it")
		}
		return
	}
	r.require(exists(name, dns.TypeKEY))
	r.change(deleteAll(name, dns.TypeANY))
	if isService(name.Parent()) {
		r.change(pointerTo(name).Deletion())
	}
	r.goOn()
}

// clear deletes what keeps the name from being free, unless someone has taken it again.
func (r release) clear() {
	name := r.e.Name
	found, answered := r.lookUp(name, dns.TypeKEY)
	switch unheld, tested := r.test(absent(name, dns.TypeKEY)); {
	case tested && !unheld && len(r.e.Keys()) == 0:
		// Whoever takes the name through us is in the ledger. A KEY that has come any other way, even
		// during the release, cannot be told from one that the store has lost.
		r.deleteKeys()
		return
	case !answered || !unheld || r.isFree(name, found):
		r.end()
		return
	}
	r.require(absent(name, dns.TypeKEY))
	if inUse, answered := r.test(exists(name, dns.TypeANY)); inUse && !found.Hidden || !answered {
		r.change(deleteAll(name, dns.TypeANY))
		r.goOn()
		return
	}
	below, _ := r.answer(Question{Kind: Transfer, Name: name, Optional: true})
	if below.Failed {
		r.fail("its KEY is gone, but the zone has names below it, and the server does not transfer the zone to us; delete those there")
		return
	}
	r.clearBelow(below.Records)
}

// clearBelow leaves delegations alone, since only the operator can have made them.
func (r release) clearBelow(records []wire.RR) {
	var cuts []wire.Name
	for _, record := range records {
		if record.Type == dns.TypeNS {
			cuts = append(cuts, record.Name())
		}
	}
	for _, record := range records {
		if r.removalSize < removalRoom && !r.deletes(record) && !slices.ContainsFunc(cuts, record.Name().Within) {
			r.change(deleteAll(record.Name(), dns.TypeANY))
		}
	}
	switch {
	case r.removalSize >= removalRoom:
		r.goOn()
	case len(cuts) > 0:
		r.fail("its KEY is gone, but the zone has a delegation at or below it; delete that at the server")
	default:
		r.end()
	}
}
