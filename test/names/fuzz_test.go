package names

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// dice are the model's source of chance: a script, and after its end a generator.
type dice struct {
	script testpeer.Choices
	rest   rand.PCG
}

func (d *dice) Uint64() uint64 {
	if len(d.script) == 0 {
		return d.rest.Uint64()
	}
	n := uint64(d.script.Next(256))
	return n<<56 | 1<<55 | n // A small range is cut from the top or the bottom.
}

// After any history, no registration or claim of a stranger's takes a record from anyone else, and
// whatever it has put in the zone goes with its lease.
func FuzzNames(f *testing.F) {
	for i, instance := range []string{"s._hap._udp", "lamp._hap._udp", "operator._hap._udp", "s._x._tcp"} {
		d := device("s")
		registration := d.Register(60, 120, append(d.Service(instance, "_x"), "add s A 192.0.2.9", "delete fan._hap._udp")[:6+i%2]...)
		f.Add(testpeer.SomeChoices(byte(i), 100), testpeer.Unsigned(registration))
	}
	f.Add(testpeer.SomeChoices(4, 100), update(mainZone, changes(claimant("s").AddKey(), "add *.s.hosts A 192.0.2.9", "delete www.s.hosts", "add www.s.hosts CNAME s.test."), 60))
	f.Fuzz(func(t *testing.T, script, request []byte) {
		l := layoutFor(0, simulatedPace.unit)
		simulate(t, l, func(s *simulated) {
			d := &dice{script: script[:min(len(script), 150)]}
			m := newModel(s, s, l, simulatedPace, rand.New(d))
			for len(d.script) > 0 {
				m.step()
			}
			m.intrude(request)
			m.drain()
		})
	})
}

// intrude sends an update under a new key, in place of the KEYs that it adds, and with a lease.
func (m *model) intrude(request []byte) {
	var msg wire.Message
	if len(request) > 2000 || msg.Scan(request, wire.TypeSIGZERO) != nil || msg.Signatures > 0 || msg.CheckData() != nil || msg.QName() == "" {
		return
	}
	all, _ := msg.RRs(wire.Update)
	i := slices.IndexFunc(all, func(r wire.RR) bool {
		return r.Type == dns.TypeKEY && (r.Name().Parent() == hosts || r.Name().Parent() == iot)
	})
	if i < 0 {
		return
	}
	domain := all[i].Name().Parent().String()
	d := testpeer.NewDevice(strings.TrimSuffix(all[i].Name().String(), "."+domain))
	d.Domain = domain
	for i := range all {
		if all[i].Type == dns.TypeKEY && isAdd(all[i]) {
			all[i].Data = string(d.Key.Public().Data())
		}
	}
	a := m.ask("intrude", d.Credential(), msg.QName(), all, []uint32{60})
	if !a.acknowledged() && !a.open { // It must have changed nothing, so every promise stands.
		return
	}
	for _, zone := range m.zones() { // The zone is the judge.
		for _, r := range m.transfer(zone) {
			if r.Name() != serviceList && (!m.zone.has(r) || zoneData(all).has(r)) {
				p, _ := m.of(r, "the stranger", "")
				p.may, p.tie = last(p.may, a.lease(60).may), ""
			}
		}
	}
}
