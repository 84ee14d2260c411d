package names

import (
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// These are the model's operations under the register rule.

func instancesOf(host string) []string { return []string{host + "._hap._udp", host + "._ipp._tcp"} }

func (m *model) someDevice() testpeer.Device {
	d := pick(m, m.devices...)
	if !m.zone.has(keyOf(d)) {
		d = pick(m, m.devices...)
	}
	return d
}

func (m *model) register() {
	d := m.someDevice()
	var texts []string
	for _, n := range m.rng.Perm(4)[:pick(m, 0, 1, 1, 1, 2, 4)] {
		texts = append(texts, fmt.Sprintf("add %s A 192.0.2.%d", d.Host, n))
	}
	for _, instance := range instancesOf(d.Host) {
		switch m.rng.IntN(5) {
		case 0, 1:
		case 2:
			texts = append(texts, "delete "+instance)
		default:
			texts = append(texts, d.Service(instance, []string{"_x", "_y"}[:m.rng.IntN(3)]...)...)
		}
	}
	lease := m.seconds(0, 1, 3, 3, 10, 10)
	m.sendRegistration("register", d, lease, max(lease, m.seconds(0, 4, longestLease, longestLease)), texts...)
}

// keepHostAlive renews just the host with short leases, as OpenThread does for each of its services
// in turn. The services keep their own.
func (m *model) keepHostAlive() {
	d := m.someDevice()
	for range 4 {
		sure := m.surelyHolds(d)
		if a := m.sendRegistration("renew", d, m.seconds(1), m.seconds(longestLease)); sure && a.ended.Sub(a.began) < m.unit {
			m.mustAccept(a)
		}
		m.wait(m.unit / 2)
	}
}

func (m *model) leave(d testpeer.Device) {
	sure := m.surelyHolds(d)
	if a := m.sendRegistration("leave", d, 0, 0); sure && a.ended.Sub(a.began) < m.unit {
		m.mustAccept(a)
	}
	m.check()
}

func (m *model) sendRegistration(what string, d testpeer.Device, lease, keyLease uint32, texts ...string) answer {
	all := testpeer.Must(testpeer.Scan(testpeer.Update(d.Domain, append([]string{"delete " + d.Host, d.AddKey()}, texts...)...)).RRs(wire.Update))
	a := m.ask(what, d.Credential(), iot, all, []uint32{lease, keyLease})
	if !a.acknowledged() && !a.open {
		return a
	}
	r := registration{model: m, answer: a, host: keyOf(d).Name(), lease: []uint32{lease, keyLease}}
	if m.hostLeases[r.host] == nil {
		m.hostLeases[r.host] = new(promise)
	}
	m.hostLeases[r.host].set(a, a.lease(lease))
	for _, c := range all {
		if c.Type == dns.TypeANY {
			key := keyOf(d)
			key.Owner = c.Owner
			r.describe(key, zoneData(all).where(func(r wire.RR) bool { return isAdd(r) && r.Type != dns.TypeKEY && subjectOf(r) == c.Name() }))
		}
	}
	r.tieKeys()
	if a.acknowledged() {
		m.checkSets(all)
		r.checkListed(all)
	}
	return a
}

// subjectOf returns the host or instance that a record describes.
func subjectOf(r wire.RR) wire.Name {
	if r.Type == dns.TypePTR {
		return wire.Canonical(r.Data)
	}
	return r.Name()
}

// A registration makes the promises of an SRP update that has been applied, or may have been.
type registration struct {
	*model
	answer
	host  wire.Name
	lease []uint32
}

// describe replaces what the device has at the name of key.
func (r registration) describe(key wire.RR, records zoneData) {
	name, own := key.Name(), holderOf(r.host)
	owned := r.checkTaking(r.answer, key)
	adopted, surelyAdopted := owned && r.byID[key.ID()].lost, false
	if adopted {
		p := r.byID[key.ID()]
		surelyAdopted, p.mayBeKnown = !p.mayBeKnown, p.mayBeKnown || r.open
	}
	if r.lease[0] == 0 {
		records = nil
	}
	if r.lease[1] > 0 && (owned || len(records) > 0 || name == r.host) {
		records = append(records, key)
	}
	for _, p := range r.where(func(p *promise) bool { return subjectOf(p.RR) == name }) {
		subtype := p.Type == dns.TypePTR && p.Name() != name.Parent()
		switch {
		case p.owner != own && adopted && (p.lost || p.owner == operator):
			p.must = time.Time{}
			if records.has(p.RR) {
				p.dispute(r.termFor(p.RR, r.lease))
			}
		case p.owner != own, records.has(p.RR):
		case p.lost && (!surelyAdopted || subtype): // Nothing shows that it is the device's.
			p.must = time.Time{}
		default:
			p.end(r.answer)
		}
	}
	for _, record := range records {
		t := r.termFor(record, r.lease)
		switch p, _ := r.of(record, own, r.host); {
		case p.owner != own && !p.sure(r.ended):
			p.dispute(t)
		case p.owner != own:
			p.share(t)
		case p.lost && !adopted, p.lost && !surelyAdopted && record.Type != dns.TypeKEY:
			p.must = t.must
		case record.Type == dns.TypeKEY && name != r.host && len(records) == 1 && !p.sure(r.ended): // A removal takes no name.
			p.term = term{may: last(p.may, t.may)}
			p.lost = p.lost && (!adopted || r.open) // But the store now knows a KEY that it had lost.
		default:
			p.set(r.answer, t)
		}
	}
}

// tieKeys gives the instances of a host that has left the host's KEY lease (3.2.5.5.1).
func (r registration) tieKeys() {
	for _, p := range r.where(func(p *promise) bool { return p.tie == r.host && p.Type == dns.TypeKEY && r.lease[0] == 0 }) {
		p.term = p.either(r.answer.lease(r.lease[1]))
	}
}

// checkListed holds that a browser can find the type of each service that has just been registered.
func (r registration) checkListed(all []wire.RR) {
	for _, c := range all {
		p, service := r.byID[c.ID()], subjectOf(c).Parent()
		if c.Type != dns.TypePTR || c.Name() != service || p == nil || p.owner != holderOf(r.host) || p.lost || !p.sure(time.Now()) || !r.exact || !r.calm(iot, r.began) {
			continue
		}
		if !slices.ContainsFunc(r.zone.at(serviceList, dns.TypePTR), func(listed wire.RR) bool { return subjectOf(listed) == service }) {
			r.fail("%s is not listed", service)
		}
	}
}
