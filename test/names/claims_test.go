package names

import (
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// These are the model's operations under the claim rule.

// someData is what clients and the operator add, so that they meet at the same records.
func (m *model) someData() string {
	if m.rng.IntN(3) == 0 {
		return fmt.Sprint("TXT v=", m.rng.IntN(2))
	}
	return fmt.Sprint("A 192.0.2.", m.rng.IntN(4))
}

func (m *model) someLease() []uint32 {
	return pick(m, nil, []uint32{m.seconds(0, 1, 3, 3, 10)}, []uint32{m.seconds(1, 3, 10), m.seconds(10, longestLease)})
}

// someClaimant prefers keys that have their names.
func (m *model) someClaimant() testpeer.Device {
	d := pick(m, m.claimants...)
	for range 2 {
		if !m.zone.has(keyOf(d)) {
			d = pick(m, m.claimants[:4]...)
		}
	}
	return d
}

func (m *model) claim() {
	d := m.someClaimant()
	var texts []string
	if !m.zone.has(keyOf(d)) || m.rng.IntN(3) == 0 {
		texts = append(texts, d.AddKey())
	}
	for range 1 + m.rng.IntN(3) {
		at := pick(m, "", "", "www.", "www.", "*.", "x.www.") + d.Host + ".hosts"
		switch n := m.rng.IntN(40); {
		case n < 20:
			texts = append(texts, "add "+at+" "+m.someData())
		case n < 23:
			texts = append(texts, "add "+at+" CNAME "+pick(m, "one.test.", "two.test."))
		case n < 26:
			texts = append(texts, "delete "+at, "add "+at+" CNAME one.test.")
		case n < 29:
			texts = append(texts, "delete "+at+" "+m.someData())
		case n < 32:
			texts = append(texts, "clear "+at+" "+pick(m, "A", "TXT", "CNAME"))
		case n < 36:
			texts = append(texts, "delete "+at)
		case n < 37:
			texts = append(texts, "add "+at+" NSEC3PARAM 1 0 0 -")
		case n < 38:
			texts = append(texts, "clear "+d.Host+".hosts KEY")
		default: // A second key, or one in place of the first.
			other := pick(m, m.claimants[:4]...).Named(d.Host)
			texts = append(texts, []string{"clear " + d.Host + ".hosts KEY", other.AddKey()}[n%2:]...)
		}
	}
	m.sendClaim("claim", d, changes(texts...), m.someLease())
}

// surelyHolds reports whether a key will have its name for a while yet, and the store knows that.
func (m *model) surelyHolds(d testpeer.Device) bool {
	p := m.byID[keyOf(d).ID()]
	return p != nil && p.sure(time.Now().Add(m.unit)) && !p.lost && !m.adopted[p.Name()] && m.calm(p.Name(), time.Now())
}

// renewClaim changes the address, which no quota may refuse.
func (m *model) renewClaim() {
	d := m.someClaimant()
	own := keyOf(d).Name()
	mayMeetOthers := len(m.where(func(p *promise) bool {
		return p.Name() == own && p.Type == dns.TypeA && (p.owner != holderOf(own) || p.disputed || p.lost)
	})) > 0
	sure := m.surelyHolds(d) && !mayMeetOthers
	a := m.sendClaim("renew", d, changes("clear "+d.Host+".hosts A", fmt.Sprintf("add %s.hosts A 192.0.2.%d", d.Host, m.rng.IntN(4)), d.AddKey()), m.someLease())
	if sure && a.ended.Sub(a.began) < m.unit {
		m.mustAccept(a)
	}
}

func (m *model) giveUp(d testpeer.Device) {
	sure := m.surelyHolds(d)
	if a := m.sendClaim("give up", d, changes("delete "+d.Host+".hosts"), nil); sure && a.ended.Sub(a.began) < m.unit {
		m.mustAccept(a)
	}
	m.check()
}

func (m *model) sendClaim(what string, d testpeer.Device, changes []wire.RR, lease []uint32) answer {
	a := m.ask(what, d.Credential(), m.zoneOf(hosts), changes, lease)
	if !a.acknowledged() && !a.open {
		return a
	}
	c := claimUpdate{model: m, answer: a, name: keyOf(d).Name(), lease: lease}
	if c.adopted = m.checkTaking(a, keyOf(d)) && m.adopted[c.name]; c.adopted {
		m.seen["adopted"]++
	}
	c.keepsKeys = !slices.ContainsFunc(changes, func(r wire.RR) bool { return r.Type == dns.TypeKEY }) &&
		slices.ContainsFunc(changes, func(r wire.RR) bool { return isAdd(r) && !c.removes(r) })
	for _, change := range changes {
		switch {
		case !isAdd(change):
			c.delete(change)
		case c.removes(change):
			c.delete(change.Deletion())
		default:
			c.add(change)
		}
	}
	if c.implyLease(); a.acknowledged() {
		m.checkSets(changes)
	}
	return a
}

// A claimUpdate makes the promises of an update that has been applied, or may have been.
type claimUpdate struct {
	*model
	answer
	name               wire.Name
	lease              []uint32
	adopted, keepsKeys bool
}

func (c claimUpdate) removes(add wire.RR) bool {
	return len(c.lease) > 0 && !c.termFor(add, c.lease).must.After(c.began)
}

// mayMistake reports whether the holder may take another's record for one that the store has lost.
func (c claimUpdate) mayMistake(p *promise) bool { return c.adopted && (p.lost || p.owner == operator) }

func (c claimUpdate) delete(change wire.RR) {
	for _, p := range c.deletedBy(change) {
		switch own := p.owner == holderOf(c.name); {
		case p.Type == dns.TypeKEY && c.keepsKeys:
		case own && (!p.lost || c.adopted):
			p.end(c.answer)
		case own, c.mayMistake(p):
			p.must = time.Time{}
		}
	}
}

func (c claimUpdate) add(r wire.RR) {
	if r.Type == dns.TypeNSEC3PARAM {
		c.fail("a stranger has written %s", describe(r))
	}
	if r.Type == dns.TypeCNAME {
		c.seen["alias"]++
		for _, p := range c.deletedBy(wire.RR{Owner: r.Owner, Type: r.Type, Class: dns.ClassANY}) {
			if !p.Same(r) {
				c.delete(p.Deletion())
			}
		}
	}
	t := c.termFor(r, c.lease)
	switch p, isNew := c.of(r, holderOf(c.name), c.name); {
	case p.owner != holderOf(c.name) && (c.mayMistake(p) || !p.sure(c.ended)):
		p.dispute(t)
	case p.owner != holderOf(c.name):
		p.share(t)
	case isNew, c.adopted, !p.may.Equal(forever):
		p.tie = c.name
		p.set(c.answer, t)
	case !p.sure(c.ended), p.mayBeImplied: // It is there for good, unless the name had just ended, or it has CLAIM_LEASE.
		p.set(c.answer, term{t.must, forever})
	}
}

// implyLease is CLAIM_LEASE, which the KEYs get that have no lease of their own.
func (c claimUpdate) implyLease() {
	if c.claimLease == 0 {
		return
	}
	implied := c.answer.lease(uint32(c.claimLease / time.Second))
	for _, p := range c.where(func(p *promise) bool { return p.tie == c.name && !p.implied && !p.may.Equal(forever) }) {
		implied.may = last(implied.may, p.may)
	}
	for _, key := range c.deletedBy(wire.RR{Owner: string(c.name), Type: dns.TypeKEY, Class: dns.ClassANY}) {
		switch {
		case key.must.Equal(forever) && !key.lost, key.implied && key.sure(c.ended) && !c.open:
			key.set(c.answer, implied)
			key.implied = !c.open
		case key.may.Equal(forever), key.lost, key.mayBeImplied:
			key.term = key.either(implied)
		default:
			continue
		}
		key.mayBeImplied = true
	}
}
