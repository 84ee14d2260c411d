package registrar_test

import (
	"crypto/ed25519"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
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

// stranger has the same key in each process, since that is part of the inputs.
var stranger = func() testpeer.Device {
	private := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	public := testpeer.Must(sigzero.NewPublicKey("s", sigzero.FlagsHost, sigzero.ED25519, private.Public()))
	return testpeer.Device{Host: "s", Key: testpeer.Must(sigzero.NewPrivateKey(public, private))}
}()

// After any history, no registration of a stranger's takes a record from anyone else, and
// whatever it has put in the zone goes with its lease.
func FuzzLeases(f *testing.F) {
	for i, instance := range []string{"s1._hap._udp", "a1._hap._udp", "operator._hap._udp", "s._x._tcp"} {
		d := stranger
		d.Domain = []string{"", zoneText}[i%2]
		update := d.Register(60, 120, append(d.Service(instance, "_x"), "add s A 192.0.2.9", "delete b2._hap._udp")[:6+i%2]...)
		f.Add(testpeer.SomeChoices(byte(i), 100), testpeer.Unsigned(update))
	}
	f.Fuzz(func(t *testing.T, script, update []byte) {
		synctest.Test(t, func(t *testing.T) {
			d := &dice{script: script[:min(len(script), 150)]}
			w := newWorld(t, rand.New(d), map[string]int{})
			for len(d.script) > 0 {
				w.step()
				w.wait(time.Duration(w.rng.IntN(40_000)) * time.Millisecond)
			}
			w.intrude(update)
			w.drain()
		})
	})
}

// intrude sends an update, signed by the stranger, if it is a registration.
func (w *world) intrude(update []byte) {
	var m wire.Message
	if len(update) > 2000 || m.Scan(update, wire.TypeSIGZERO) != nil || m.Signatures > 0 || m.CheckData() != nil {
		return
	}
	changes, _ := m.RRs(wire.Update)
	i := slices.IndexFunc(changes, func(r wire.RR) bool { return r.Type == dns.TypeKEY && r.Name().Parent() == m.QName() })
	if i < 0 || m.QName() == wire.Root {
		return
	}
	d, r := stranger, w.replicas[0]
	d.Domain = m.QName().String()
	d.Host = strings.TrimSuffix(changes[i].Name().String(), "."+d.Domain)
	req, err := admit(w, d.Credential().Sign(update), r.upstream())
	if err != nil || req.Enrolment == nil {
		return
	}
	before := w.zone.all()
	_, _ = r.Apply(w.Context(), req) // The zone is the judge.
	for _, record := range w.zone.all() {
		if !slices.ContainsFunc(before, record.Same) {
			w.promiseOf(record, "stranger").grant(time.Now(), uint32(longestKeyLease/time.Second), false)
		}
	}
}
