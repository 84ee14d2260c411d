package names

import (
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/daemon/control"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// These are the rules that the model checks, here and where it makes an operation:
//
//  1. One entry governs a name.
//  2. A name lies in one zone, the closest that the server has.
//  3. No holder changes, hides or ends another's records or the operator's.
//  4. A lease ends when it was said to, no sooner and no later.
//  5. What was accepted can be removed.
//  6. The zone stays servable.
//  7. Quotas hold, and holders can still renew, change their address and remove.
//  8. The zone is the truth, whatever the store has lost.
//  9. Failure is local.

var serviceList = name("_services._dns-sd._udp.iot")

// check looks at the zones and the ledger.
func (m *model) check() {
	m.Helper()
	if m.farSilent {
		m.farTroubled = time.Now()
	}
	began := time.Now()
	m.zone = nil
	for _, zone := range m.zones() {
		records := m.transfer(zone) // Rule 6
		if i := slices.IndexFunc(records, func(r wire.RR) bool { return m.zoneOf(r.Name()) != zone }); i >= 0 {
			m.fail("rule 2: %s has %s", zone, describe(records[i]))
		}
		m.zone = append(m.zone, records...)
	}
	m.checkPromises(began, time.Now())
	m.checkServiceList(began)
	m.checkLedger()
}

// checkPromises is rules 3, 4 and 8, and rule 9 since only trouble with a record's own zone excuses it.
func (m *model) checkPromises(began, ended time.Time) {
	m.Helper()
	m.lapse(ended)
	there := map[wire.RecordID]bool{}
	for _, r := range m.zone {
		switch p := m.byID[r.ID()]; {
		case r.Name() == serviceList:
		case p == nil:
			m.fail("nobody has asked for %s", describe(r))
		case began.Sub(m.latest(p)) > m.punctual && m.calm(r.Name(), began):
			m.fail("%s of %s should have gone %s ago", describe(r), p.owner, began.Sub(m.latest(p)))
		}
		there[r.ID()] = true
	}
	for id, p := range m.byID {
		if !there[id] && p.must.After(ended) {
			m.fail("%s of %s is gone, and should have stayed until %s", describe(p.RR), p.owner, p.must.Format(time.TimeOnly))
		}
	}
	// What is gone is forgotten, unless an update may still be on its way. What was tied to it must follow.
	decided := func(p *promise) bool { return !there[p.ID()] && (m.exact || m.calm(p.Name(), began)) }
	for _, p := range m.where(decided) {
		p.term, p.lost = term{may: ended}, false
	}
	for _, p := range m.where(func(p *promise) bool { return p.tie != "" && !p.lost }) {
		if life := m.lifeOf(p); !life.may.After(ended) && (p.tie.Parent() == iot && p.Type != dns.TypeKEY || len(m.zone.at(p.tie, dns.TypeKEY)) == 0) {
			p.may = first(p.may, life.may)
		}
	}
	for _, p := range m.where(decided) {
		delete(m.byID, p.ID())
	}
	for name := range m.adopted {
		if len(m.zone.at(name, dns.TypeKEY)) == 0 && m.calm(name, began) {
			delete(m.adopted, name)
		}
	}
}

// checkServiceList holds that no type is listed without an instance. register checks the other way.
func (m *model) checkServiceList(now time.Time) {
	m.Helper()
	const recheck = 11 * time.Minute
	m.listExcused = last(m.listExcused, m.troubled.Add(recheck))
	stale := map[wire.RecordID]time.Time{}
	for _, r := range m.zone.at(serviceList, dns.TypePTR) {
		if len(m.zone.at(wire.Canonical(r.Data), dns.TypePTR)) > 0 {
			continue
		}
		since, known := m.staleSince[r.ID()]
		if !known {
			since = now
		}
		if stale[r.ID()] = since; now.Sub(last(since, m.listExcused)) > m.punctual {
			m.fail("%s has had no instance for %s", describe(r), now.Sub(since))
		}
	}
	m.staleSince = stale
}

func (m *model) holdings() (all []control.Entry) {
	m.Helper()
	testpeer.NoError(m, m.admin().List(m.Context(), nil, func(h control.Entry) error {
		all = append(all, h)
		return nil
	}))
	return all
}

// checkLedger is rules 1 and 7.
func (m *model) checkLedger() {
	m.Helper()
	governors, held := map[string]string{}, 0
	for _, h := range m.holdings() {
		if h.Kind != "records" {
			held++
		}
		for _, r := range h.Records {
			governed := r.Name
			if r.Type == "PTR" && h.Kind == "instance" {
				governed += r.Data
			}
			if other, twice := governors[governed]; twice && other != h.Name {
				m.fail("rule 1: the entries of %s and %s both have records of %s", other, h.Name, r.Name)
			}
			governors[governed] = h.Name
		}
	}
	if held > m.perSource {
		m.fail("rule 7: one source holds %d names", held)
	}
}

// inLedger reports whether any entry has a record of r's name and type.
func (m *model) inLedger(r wire.RR) bool {
	return slices.ContainsFunc(m.holdings(), func(h control.Entry) bool {
		return slices.ContainsFunc(h.Records, func(held control.Record) bool {
			return strings.EqualFold(held.Name, r.Name().String()) && held.Type == dns.Type(r.Type).String()
		})
	})
}

// checkSets is rule 6, for an update that has just been acknowledged.
func (m *model) checkSets(changes []wire.RR) {
	m.Helper()
	before := m.zone
	m.check()
	for _, c := range changes {
		if n := len(m.zone.at(c.Name(), c.Type)); isAdd(c) && c.Type != dns.TypePTR && n > max(m.perRRset, len(before.at(c.Name(), c.Type))) {
			m.fail("rule 6: the set of %s has grown to %d records", describe(c), n)
		}
	}
}

// mustAccept is rules 5 and 7, for an update that its sender has every right to.
func (m *model) mustAccept(a answer) {
	m.Helper()
	if !a.acknowledged() && a.rcode != dns.RcodeServerFailure {
		m.fail("a holder cannot renew or remove what it has")
	}
}

// checkTaking is rule 3, for a key that has been given a name. It reports whether the name was the
// key's already.
func (m *model) checkTaking(a answer, key wire.RR) (owned bool) {
	m.Helper()
	if p := m.byID[key.ID()]; p != nil && (m.zone.has(key) || !m.exact) {
		return true
	}
	for _, p := range m.where(func(p *promise) bool { return p.Name().Within(key.Name()) }) {
		if p.must.After(a.ended) && a.acknowledged() {
			m.fail("rule 3: %s was taken, though it had %s", key.Name(), describe(p.RR))
		}
	}
	return false
}
