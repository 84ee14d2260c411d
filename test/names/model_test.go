package names

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// A pace is how time passes on a site.
type pace struct {
	// unit is the shortest lease. A step takes up to one.
	unit time.Duration
	// A record goes within punctual of its lease's end, or within recovery of the last trouble.
	punctual, recovery time.Duration
	// exact means that nothing fails but by the model's doing.
	exact bool
}

var simulatedPace = pace{unit: 30 * time.Second, punctual: time.Second, recovery: 50 * time.Second, exact: true}

// longestLease is in units.
const longestLease = 20

// A model is some clients, their site, and the promises that its zones must keep.
type model struct {
	testing.TB
	site
	layout
	pace
	promises
	rng *rand.Rand

	// zone is all the zones as they were last seen.
	zone zoneData
	// claimants and devices have several keys that want each name.
	claimants, devices []testpeer.Device
	// adopted has the claims that the store does not know whole.
	adopted map[wire.Name]bool
	// troubled is the last time that something befell the site, or just farZone.
	troubled, farTroubled time.Time
	farSilent             bool
	// untroubled keeps the model from causing faults.
	untroubled bool
	// listExcused is until when the list of service types may be out of step.
	listExcused time.Time
	staleSince  map[wire.RecordID]time.Time

	// seen counts what has happened, and story tells the last of it.
	seen  map[string]int
	story []string
}

// layoutFor varies the site with the seed.
func layoutFor(seed uint64, unit time.Duration) layout {
	l := layout{nested: seed%2 == 1, signed: seed%4 >= 2, perSource: 6, perRRset: 3}
	if seed%3 == 2 {
		l.claimLease = longestLease / 2 * unit
	}
	return l
}

func TestTheModel(t *testing.T) {
	const steps = 300
	seen := map[string]int{}
	// These have found faults: a release that left an unknown KEY, and a renewal that took a signer's PTR record.
	chosen := []uint64{114, 276}
	for seed := range *seeds {
		chosen = append(chosen, *firstSeed+seed)
	}
	for _, seed := range chosen {
		if t.Failed() {
			break
		}
		l := layoutFor(seed, simulatedPace.unit)
		simulate(t, l, func(s *simulated) {
			m := newModel(s, s, l, simulatedPace, rand.New(rand.NewPCG(seed, 9664)))
			m.seen = seen
			s.Cleanup(func() {
				if s.Failed() {
					t.Logf("-seed=%d, on %+v", seed, l)
				}
			})
			for range steps {
				m.step()
			}
			m.drain()
		})
	}
	for _, what := range []string{
		"claim NOERROR", "claim YXDOMAIN", "claim REFUSED", "register NOERROR", "register YXDOMAIN", "lease NOERROR", "lease SERVFAIL",
		"keyowner NOERROR", "keyowner REFUSED", "wrong zone NOTZONE", "renew NOERROR", "open", "released", "adopted", "alias", "over quota",
	} {
		if seen[what] == 0 && !t.Failed() {
			t.Errorf("%q never happened: %v", what, seen)
		}
	}
}

func newModel(t testing.TB, s site, l layout, p pace, rng *rand.Rand) *model {
	m := &model{
		TB: t, site: s, layout: l, pace: p, rng: rng, adopted: map[wire.Name]bool{}, staleSince: map[wire.RecordID]time.Time{}, seen: map[string]int{},
		promises:  promises{byID: map[wire.RecordID]*promise{}, hostLeases: map[wire.Name]*promise{}},
		claimants: []testpeer.Device{claimant("a"), claimant("a"), claimant("b"), claimant("b"), claimant("alias"), claimant("child")},
		devices:   []testpeer.Device{device("lamp"), device("lamp"), device("fan"), device("fan")},
	}
	fixed := []string{"dhcp0 A 192.0.2.0", "_hap._udp.iot PTR operator._hap._udp.iot", "alias.hosts CNAME elsewhere.test.", "child.hosts NS ns.elsewhere.test."}
	if rng.IntN(2) == 0 {
		fixed = append(fixed, "*.hosts A 192.0.2.1", "*.iot TXT v=1")
	}
	for _, text := range fixed {
		m.addPastTheProxy(record(text))
	}
	m.check()
	return m
}

// step does one thing, lets some time pass, and checks the rules throughout.
func (m *model) step() {
	operations := []struct {
		weight int
		do     func()
	}{
		{22, m.claim}, {6, m.renewClaim}, {18, m.register}, {4, m.keepHostAlive}, {14, m.administer}, {10, m.useKeyOwner},
		{2, m.nameTheWrongZone}, {6, m.changePastTheProxy}, {2, m.release}, {3, m.trouble},
	}
	total := 0
	for _, o := range operations {
		total += o.weight
	}
	n := m.rng.IntN(total)
	for _, o := range operations {
		if n -= o.weight; n < 0 {
			o.do()
			break
		}
	}
	m.check()
	if m.rng.IntN(3) == 0 {
		m.wait(time.Duration(m.rng.Int64N(int64(m.unit))))
	}
}

func (m *model) wait(d time.Duration) {
	for end := time.Now().Add(d); time.Now().Before(end); m.check() {
		m.sleep(min(time.Until(end), max(m.unit/3, d/20)))
	}
}

func (m *model) trouble() {
	switch n := m.rng.IntN(12); {
	case m.untroubled:
		return
	case n < 3:
		m.note("the next reply is lost")
		m.loseReply()
	case n < 6:
		m.note("a gateway is killed")
		m.kill()
	case n < 8:
		by := pick(m, 24*time.Hour, -24*time.Hour, 400*time.Second)
		m.note("the clock steps by %s", by)
		m.stepClock(by)
	case n < 11:
		m.farSilent, m.farTroubled = !m.farSilent, time.Now()
		m.note("the far primary is silent: %v", m.farSilent)
		m.silence(m.farSilent)
		return
	default:
		m.forget()
		return
	}
	// The fault meets a client, or else an expiry.
	pick(m, m.claim, m.register, m.administer, func() { m.sleep(m.unit) })()
	m.noteTrouble()
}

func (m *model) forget() {
	m.note("the store is lost")
	m.loseStore()
	m.troubled, m.listExcused = time.Now(), forever
	for _, p := range m.byID {
		if p.lost, p.mayBeKnown = true, false; p.Type == dns.TypeKEY {
			m.adopted[p.Name()] = true
		}
	}
}

func (m *model) noteTrouble() {
	if m.mend() {
		m.troubled = time.Now()
	}
}

// calm reports whether nothing has lately befallen the gateway or the primary of a name.
func (m *model) calm(name wire.Name, now time.Time) bool {
	return now.Sub(m.troubled) > m.recovery && (!name.Within(farZone) || !m.farSilent && now.Sub(m.farTroubled) > m.recovery)
}

// drain has every holder remove what it has, and waits for the leases to end. The checks then
// show that nothing is left but what is for good, and the ledger must have only that.
func (m *model) drain() {
	m.silence(false)
	m.farSilent, m.farTroubled = false, time.Now()
	m.wait(m.recovery + m.punctual)
	for _, d := range m.claimants {
		m.giveUp(d)
	}
	for _, d := range m.devices {
		m.leave(d)
	}
	m.wait(longestLease*m.unit + m.recovery)
	for _, h := range m.holdings() {
		for _, r := range h.Records {
			if !r.Expires.IsZero() && !strings.HasPrefix(r.Name, "_services.") {
				m.fail("the ledger still has a lease: %+v", h)
			}
		}
	}
}

func pick[T any](m *model, from ...T) T { return from[m.rng.IntN(len(from))] }

// seconds returns one of some numbers of units.
func (m *model) seconds(units ...uint32) uint32 {
	return pick(m, units...) * uint32(m.unit/time.Second)
}

func (m *model) note(format string, args ...any) {
	const remembered = 200
	m.story = append(m.story[max(0, len(m.story)-remembered):], time.Now().Format("15:04:05.000 ")+fmt.Sprintf(format, args...))
}

func (m *model) fail(format string, args ...any) {
	m.Helper()
	m.Fatalf("after\n%s\n%s FAULT: %s", strings.Join(m.story, "\n"), time.Now().Format("15:04:05.000"), fmt.Sprintf(format, args...))
}

// ask sends a signed update, and notes what became of it.
func (m *model) ask(what string, by testpeer.Credential, zone wire.Name, changes []wire.RR, lease []uint32) answer {
	a := answer{began: time.Now()}
	a.outcome = m.send(by.Sign(update(zone, changes, lease...)))
	a.ended = time.Now()
	key := by.Key.Public().Data()
	m.note("%s by %x, lease %v: %s: %s", what, key[len(key)-2:], lease, describeAll(changes), a.outcome)
	m.seen[what+" "+wire.RcodeName(a.rcode)]++
	if a.open {
		m.seen["open"]++
	}
	if strings.Contains(a.why, "quota") {
		m.seen["over quota"]++
	}
	m.noteTrouble()
	if a.rcode == dns.RcodeServerFailure && m.calm(zone, a.ended) {
		if m.exact { // Rule 9
			m.fail("an update has failed, though nothing is wrong with its zone")
		}
		m.troubled = a.ended
	}
	m.lapse(a.ended)
	return a
}
