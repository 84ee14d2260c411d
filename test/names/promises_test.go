package names

import (
	"maps"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// forever is the end of what has no lease.
var forever = time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC)

// A term says until when a record must be in the zone, and until when it may be. The two differ
// by the time that a request took, and by more if its outcome is not known.
type term struct{ must, may time.Time }

var permanent = term{forever, forever}

func first(a, b time.Time) time.Time { return slices.MinFunc([]time.Time{a, b}, time.Time.Compare) }
func last(a, b time.Time) time.Time  { return slices.MaxFunc([]time.Time{a, b}, time.Time.Compare) }

// either returns the term of a record that has t or else other.
func (t term) either(other term) term { return term{first(t.must, other.must), last(t.may, other.may)} }

// both returns the term of a record that has been promised t and other too.
func (t term) both(other term) term { return term{last(t.must, other.must), last(t.may, other.may)} }

// An owner is whoever a record is promised to: the operator, a signer, or the holder of a name.
type owner string

const operator owner = "the operator"

func holderOf(name wire.Name) owner { return owner("the holder of " + name.String()) }

// A promise is what clients have been told of a record, and what they may have caused.
type promise struct {
	wire.RR
	owner owner
	term
	// tie is the claim or host with whose end the record goes.
	tie wire.Name
	// lost means that the store has lost it, so that it may stay until it is renewed or removed.
	lost bool
	// mayBeKnown is for a lost KEY whose renewal has had no outcome. The store may know it again, and still
	// not know the records beside it.
	mayBeKnown bool
	// disputed means that we cannot tell whose it is, so that no term is sure from then on.
	disputed bool
	// implied means that a KEY's term is CLAIM_LEASE's, and mayBeImplied that it can be.
	implied, mayBeImplied bool
}

// An answer is what an update has been told, and when.
type answer struct {
	outcome
	began, ended time.Time
}

// lease returns the term of a lease that the update has asked for.
func (a answer) lease(seconds uint32) term {
	lease := time.Duration(seconds) * time.Second
	return term{a.began.Add(lease).Truncate(time.Millisecond), a.ended.Add(lease)}
}

// termFor returns the term of a record that was added with one or two lease times, or none.
func (a answer) termFor(r wire.RR, lease []uint32) term {
	switch {
	case len(lease) == 0:
		return permanent
	case r.Type == dns.TypeKEY:
		return a.lease(lease[len(lease)-1])
	}
	return a.lease(lease[0])
}

// set gives a promise a new term, or if the outcome is open either that or the old one.
func (p *promise) set(a answer, t term) {
	if a.open || p.disputed {
		t = t.either(p.term)
	} else {
		p.lost, p.mayBeImplied = false, false
	}
	p.term, p.implied = t, false
}

func (p *promise) end(a answer) { p.set(a, term{may: a.ended}) }

// dispute is for an add after which the record may be anyone's.
func (p *promise) dispute(t term) {
	p.term, p.tie, p.disputed = term{may: last(p.may, t.may)}, "", true
}

// share is for a holder's add of another's record. Once the other's lease ends, it may be the holder's.
func (p *promise) share(t term) {
	if !p.may.Equal(forever) {
		p.may, p.disputed = last(p.may, t.may), true
	}
}

// promises has one for each record that may be in a zone.
type promises struct {
	byID map[wire.RecordID]*promise
	// hostLeases are those of the hosts, which need not have any record to show for them.
	hostLeases map[wire.Name]*promise
}

func (ps promises) where(match func(*promise) bool) []*promise {
	return slices.DeleteFunc(slices.Collect(maps.Values(ps.byID)), func(p *promise) bool { return !match(p) })
}

func (ps promises) deletedBy(change wire.RR) []*promise {
	return ps.where(func(p *promise) bool { return deletes(change, p.RR) })
}

func deletes(change, record wire.RR) bool {
	if change.Class == dns.ClassANY {
		return (change.Type == dns.TypeANY || change.Type == record.Type) && change.Name() == record.Name()
	}
	return change.Class == dns.ClassNONE && change.Same(record)
}

// of returns the promise for a record, which is a new one for o if there was none.
func (ps promises) of(r wire.RR, o owner, tie wire.Name) (p *promise, isNew bool) {
	if p = ps.byID[r.ID()]; p != nil {
		return p, false
	}
	p = &promise{RR: r, owner: o, tie: tie}
	ps.byID[r.ID()] = p
	return p, true
}

// lifeOf returns the term of what a record is tied to.
func (ps promises) lifeOf(p *promise) (life term) {
	switch {
	case p.tie == "" || p.Type == dns.TypeKEY && p.Name() == p.tie:
		return permanent
	case p.tie.Parent() == iot && p.Type != dns.TypeKEY:
		return ps.hostLeases[p.tie].term
	}
	for _, key := range ps.deletedBy(wire.RR{Owner: string(p.tie), Type: dns.TypeKEY, Class: dns.ClassANY}) {
		life = life.both(term{key.must, ps.latest(key)})
	}
	return life
}

// lapse gives up on the records whose claim or host may have ended by now. A renewal that comes
// after that need not bring them back.
func (ps promises) lapse(now time.Time) {
	for _, p := range ps.byID {
		if p.tie != "" && !ps.lifeOf(p).must.After(now) {
			p.must = time.Time{}
		}
	}
}

// latest returns when a record must be gone.
func (ps promises) latest(p *promise) time.Time {
	if p.lost {
		return forever
	}
	return first(p.may, ps.lifeOf(p).may)
}

// sure reports whether a record is in the zone, and is its owner's.
func (p *promise) sure(now time.Time) bool { return p.must.After(now) && !p.disputed }
