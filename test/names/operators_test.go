package names

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// These are the model's operations for those whom the operator trusts, and for the operator.

// someRecord is one that a client may have too, or that may come beside a client's.
func (m *model) someRecord() wire.RR {
	if m.rng.IntN(10) == 0 {
		instance := pick(m, instancesOf(pick(m, "lamp", "fan"))...)
		_, service, _ := strings.Cut(instance, ".")
		return record(fmt.Sprintf("%s.iot PTR %s.iot", service, instance))
	}
	at := pick(m, "dhcp0", "dhcp1", "host.far.test.", "host.far.test.", "k0", "a.hosts", "www.a.hosts", "www.a.hosts", "x.www.b.hosts", "lamp.iot", "fan.iot")
	return record(at + " " + m.someData())
}

// wouldBlock reports whether a record would keep a free name from being taken for a long time.
func (m *model) wouldBlock(r wire.RR) bool {
	for name := r.Name(); name != ""; name = name.Parent() {
		if name.Parent() == hosts || name.Parent() == iot && r.Type != dns.TypePTR {
			return len(m.zone.at(name, dns.TypeKEY)) == 0 && m.rng.IntN(10) > 0
		}
	}
	return false
}

func (m *model) administer() {
	r, lease := m.someRecord(), pick(m, nil, []uint32{m.seconds(1, 3)}, []uint32{m.seconds(0, 1, 3, 10)})
	// Half of the time, it is a record that is there.
	if there := m.zone.where(func(r wire.RR) bool { return r.Type == dns.TypeA && !r.Name().IsWildcard() }); len(there) > 0 && m.rng.IntN(2) == 0 {
		r = pick(m, there...)
	}
	switch n := m.rng.IntN(6); {
	case n == 0 && r.Type != dns.TypePTR:
		r = wire.RR{Owner: r.Owner, Type: r.Type, Class: dns.ClassANY}
	case n == 1:
		r = r.Deletion()
	case m.zone.conflicts(r) || m.wouldBlock(r):
		return
	}
	m.sendGranted("lease", admin, "the administrator", r, lease)
}

func (m *model) useKeyOwner() {
	i := m.rng.IntN(4)
	key, who := []testpeer.Credential{weak, alsoWeak, unique, strong}[i], owner(fmt.Sprint([]string{"a weak", "another weak", "the unique", "the strong"}[i], " key"))
	at := pick(m, "k0", "k1", "k1", "dhcp0", "k.a.hosts", "www.a.hosts")
	r := changes(pick(m, "add "+at+" "+m.someData(), "add "+at+" "+m.someData(), "delete "+at, "clear "+at+" A"))[0]
	if m.zoneOf(r.Name()) == mainZone && (!isAdd(r) || !m.zone.conflicts(r) && !m.wouldBlock(r)) {
		m.sendGranted("keyowner", key, who, r, pick(m, nil, []uint32{m.seconds(1, 3, 10)}))
	}
	if i != 2 {
		return
	}
	var written []wire.Name
	for _, p := range m.where(func(p *promise) bool { return p.owner == who && p.sure(time.Now()) && !p.lost }) {
		written = append(written, p.Name())
	}
	if slices.Sort(written); len(slices.Compact(written)) > 1 {
		m.fail("the unique key has written %s", written)
	}
}

// sendGranted is for a change under a grant rule.
func (m *model) sendGranted(what string, by testpeer.Credential, who owner, c wire.RR, lease []uint32) {
	a := m.ask(what, by, m.zoneOf(c.Name()), []wire.RR{c}, lease)
	if !a.acknowledged() && !a.open {
		return
	}
	if isAdd(c) && len(lease) > 0 && lease[0] == 0 {
		c = c.Deletion()
	}
	if isAdd(c) {
		m.promiseGranted(a, who, c, lease)
		if a.acknowledged() && (what == "keyowner" || lease != nil) {
			m.checkSets([]wire.RR{c})
		}
		return
	}
	for _, p := range m.deletedBy(c) {
		switch isWeak := what == "keyowner" && who != "the strong key"; {
		case !isWeak, p.owner == who && !p.lost:
			p.end(a)
		case p.owner == who: // Rule 3 leaves a weak key nothing but its own.
			p.must = time.Time{}
		}
	}
}

func (m *model) promiseGranted(a answer, who owner, r wire.RR, lease []uint32) {
	t, forGood := a.termFor(r, lease), lease == nil && who == "the administrator"
	if forGood {
		who = operator
	}
	switch p, isNew := m.of(r, who, ""); {
	case forGood && !a.open: // Rule 4: that ends any lease.
		*p = promise{RR: r, owner: operator, term: permanent}
	case isNew:
		p.set(a, t)
	case p.owner == who && (lease == nil || !p.lost && !p.may.Equal(forever)):
		p.set(a, t)
	case p.owner == who:
	case who != "the administrator" || a.open || !p.sure(a.ended):
		p.dispute(t)
	case !p.lost && !p.may.Equal(forever): // The lease takes over another's, and ends neither early.
		p.owner, p.tie, p.term, p.disputed = who, "", term{t.must, last(p.may, t.may)}, true
	}
}

// nameTheWrongZone is rule 2.
func (m *model) nameTheWrongZone() {
	wrong := hosts
	if m.nested {
		wrong = mainZone
	}
	d := pick(m, m.claimants[:4]...)
	by, all := d.Credential(), append(changes(d.AddKey(), "add "+d.Host+".hosts A 192.0.2.1"), m.zone.at(keyOf(d).Name(), dns.TypeKEY)...)
	if m.rng.IntN(2) == 0 {
		by, all = admin, all[1:2]
	}
	if a := m.ask("wrong zone", by, wrong, all, []uint32{m.seconds(1)}); !slices.Contains([]int{dns.RcodeNotZone, dns.RcodeNotAuth, dns.RcodeServerFailure}, a.rcode) {
		m.fail("rule 2: an update that names %s has got %s", wrong, a.outcome)
	}
}

func (m *model) addPastTheProxy(r wire.RR) {
	m.note("the operator adds %s", describe(r))
	m.operate(m.zoneOf(r.Name()), r)
	m.byID[r.ID()] = &promise{RR: r, owner: operator, term: permanent}
}

func (m *model) deletePastTheProxy(r wire.RR) {
	m.note("the operator deletes %s", describe(r))
	m.operate(m.zoneOf(r.Name()), r.Deletion())
	m.byID[r.ID()].term, m.listExcused = term{may: time.Now()}, last(m.listExcused, time.Now().Add(11*time.Minute))
}

// changePastTheProxy adds nothing that the ledger may have, since a lease would take that away.
func (m *model) changePastTheProxy() {
	switch r, n := m.someRecord(), m.rng.IntN(10); {
	case n < 4:
		if m.byID[r.ID()] == nil && !m.inLedger(r) && !m.zone.conflicts(r) && !m.wouldBlock(r) {
			m.addPastTheProxy(r)
		}
	case n < 9:
		m.cleanUp()
	default:
		m.swapKey()
	}
}

// cleanUp deletes some of what would stay for good, so that names come free again.
func (m *model) cleanUp() {
	for _, r := range m.zone {
		p := m.byID[r.ID()]
		fixed := r.Type == dns.TypeNS || r.Name().Parent() == hosts && r.Type == dns.TypeCNAME
		if p != nil && !fixed && r.Type != dns.TypeKEY && (p.owner == operator && !p.disputed || !m.inLedger(r)) && m.rng.IntN(2) == 0 {
			m.deletePastTheProxy(r)
		}
	}
}

// swapKey gives a claim to another key.
func (m *model) swapKey() {
	key := keyOf(pick(m, m.claimants[:4]...))
	old := m.zone.at(key.Name(), dns.TypeKEY)
	if len(old) == 0 || old.has(key) || !m.calm(key.Name(), time.Now()) {
		return
	}
	for _, r := range old {
		m.deletePastTheProxy(r)
	}
	m.addPastTheProxy(key)
	for _, p := range m.where(func(p *promise) bool { return p.tie == key.Name() && p.Type != dns.TypeKEY }) {
		p.must, p.tie, p.lost = time.Time{}, "", true // The ledger may forget what a KEY that is gone had added.
	}
	m.adopted[key.Name()] = true
	*m.byID[key.ID()] = promise{RR: key, owner: holderOf(key.Name()), tie: key.Name(), term: permanent, lost: true}
}

// release is rule 8.
func (m *model) release() {
	released := name(pick(m, "a.hosts", "b.hosts", "lamp.iot", "fan.iot"))
	keys := m.where(func(p *promise) bool {
		return p.Type == dns.TypeKEY && p.Name() == released && p.sure(time.Now().Add(m.unit))
	})
	if !m.calm(released, time.Now()) || len(keys) == 0 {
		return
	}
	a := answer{began: time.Now()}
	done, err := m.admin().Release(m.Context(), released)
	a.ended, a.open = time.Now(), !done
	m.note("the operator releases %s: %v, %v", released, done, err)
	if m.exact && (!done || err != nil) {
		m.fail("rule 8: %s was not released", released)
	}
	m.seen["released"]++
	// If the store does not know the whole name, the whole name goes.
	swept := m.adopted[released] || slices.ContainsFunc(keys, func(p *promise) bool { return p.lost })
	for _, p := range m.where(func(p *promise) bool { return p.Name().Within(released) || p.tie == released }) {
		switch own := p.owner == holderOf(released); {
		case own && (!p.lost || p.Name().Within(released) && swept && p.Type == dns.TypeKEY):
			p.end(a)
		case own && swept && p.Name().Within(released) && keys[0].lost:
			p.end(a)
		case swept || p.owner != operator && !p.lost:
			p.must = time.Time{}
		}
	}
	for _, p := range m.where(func(p *promise) bool {
		return p.owner != operator && subjectOf(p.RR).Parent().Parent().Parent() == iot && released.Parent() == iot
	}) {
		if strings.HasPrefix(subjectOf(p.RR).String(), strings.TrimSuffix(released.String(), iot.String())) {
			p.must = time.Time{} // Others' leases at its instances end too.
		}
	}
	for !done && err == nil && len(m.transfer(m.zoneOf(released)).at(released, dns.TypeKEY)) > 0 {
		m.sleep(m.unit / 10) // The order stands, and would take a later claim for the old one.
	}
}
