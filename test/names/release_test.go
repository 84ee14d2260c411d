package names

import (
	"fmt"
	"testing"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/daemon/control"
	"github.com/sig0proxy/sig0proxy/internal/stage/auditlog"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestAReleaseFreesTheNameWhateverTheStoreKnows(t *testing.T) {
	onRealServers(t, layout{}, func(s story, site *realSite) {
		lost, renewed, swapped, lamp := claimant("lost"), claimant("renewed"), claimant("swapped"), device("lamp")
		claim := func(d testpeer.Device) {
			s.Helper()
			s.expect(s.by(d.Credential(), nil, d.AddKey(), "add "+d.Host+".hosts A 192.0.2.8", "add a.b."+d.Host+".hosts TXT deep"), "NOERROR")
		}
		claim(lost)
		claim(renewed)
		s.expect(lamp.Register(hour, week, "add lamp A 192.0.2.9"), "NOERROR")
		site.loseStore()
		s.expect(s.by(renewed.Credential(), leased(hour), "add renewed.hosts A 192.0.2.8"), "NOERROR")
		claim(swapped)
		s.operate(mainZone, changes("clear swapped.hosts KEY", claimant("swapped").AddKey())...)

		for _, text := range []string{"lost.hosts", "renewed.hosts", "swapped.hosts", "lamp.iot"} {
			s.release(text)
			site.proxy.AwaitLog(s, fmt.Sprintf(`"name":"%s",`, name(text)))
		}
		s.awaitEmpty()
		site.proxy.AwaitLog(s, "an operator has released a name")
		claim(claimant("lost"))
	})
}

func TestAReleaseTakesNothingThatWasNeverHeld(t *testing.T) {
	simulate(t, layout{}, func(site *simulated) {
		s, me, elsewhere := site.story(), claimant("me"), testpeer.NewDevice("server")
		elsewhere.Domain = origin
		s.expect(s.by(me.Credential(), nil, me.AddKey()), "NOERROR")
		operators := []string{"www.hosts A 192.0.2.1", "me.hosts TXT operator", keyText(elsewhere)}
		for _, text := range operators {
			s.operate(mainZone, record(text))
		}
		for _, text := range []string{"www.hosts", "server", "hosts", "free.hosts"} {
			_, err := s.admin().Release(s.Context(), name(text))
			testpeer.Contains(t, fmt.Sprint(err), "it has no lease and no owner")
		}
		s.release("me.hosts")
		s.lacks(keyText(me))
		s.has(operators...)
		released := site.reports(func(e auditlog.Expiry) bool { return e.Released })
		if entries, _, _ := site.ledger().Count(s.Context()); entries > 0 || len(released) != 1 {
			t.Errorf("%d entries are left, and %d releases were reported", entries, len(released))
		}
	})
}

func TestAReleaseSaysWhatKeepsTheNameTaken(t *testing.T) {
	simulate(t, layout{}, func(site *simulated) {
		s, me := site.story(), claimant("me")
		s.operate(mainZone, changes(me.AddKey(), "add sub.me.hosts NS ns.test.", "add www.me.hosts A 192.0.2.8")...)
		_, err := s.admin().Release(s.Context(), name("me.hosts"))
		testpeer.Contains(t, fmt.Sprint(err), "delegation")
		if s.has("sub.me.hosts NS ns.test."); len(s.all()) != 1 {
			t.Errorf("the zone has %s", describeAll(s.all()))
		}
	})
}

func TestAReleaseWaitsForAServerThatIsAway(t *testing.T) {
	simulate(t, layout{}, func(site *simulated) {
		s, me := site.story(), claimant("me")
		s.expect(s.by(me.Credential(), nil, me.AddKey()), "NOERROR")
		site.stalled.Store(true)
		if done, err := (control.Direct{Ledger: site.ledger(), Wait: time.Second}).Release(s.Context(), name("me.hosts")); done || err != nil {
			t.Errorf("got %v, %v", done, err)
		}
		s.expect(s.by(me.Credential(), nil, me.AddKey()), "SERVFAIL")
		site.stalled.Store(false)
		s.awaitEmpty()
	})
}

func TestAReleaseBelowAClaimEndsOnlyTheLeasesOfOthers(t *testing.T) {
	simulate(t, layout{}, func(site *simulated) {
		s, me := site.story(), claimant("me")
		s.expect(s.by(me.Credential(), nil, me.AddKey(), "add pc.me.hosts TXT mine"), "NOERROR")
		s.expect(s.by(dhcp, leased(hour), "add pc.me.hosts A 192.0.2.9"), "NOERROR")
		s.release("pc.me.hosts")
		s.awaitGone("pc.me.hosts A 192.0.2.9")
		s.has(keyText(me), "pc.me.hosts TXT mine")
	})
}

func TestALostNameThatItsHolderHasDelegatedIsReleased(t *testing.T) {
	testpeer.Each(t, []primary{bind, knot}, func(t *testing.T, p primary) {
		site := newRealSite(t, p, layout{rules: "claim 127.0.0.1 hosts.example.test NS;"})
		s, me := site.story(), claimant("me")
		s.expect(s.by(me.Credential(), nil, me.AddKey(), "add me.hosts NS ns.elsewhere.test."), "NOERROR")
		site.loseStore()
		s.release("me.hosts")
		s.awaitEmpty()
	})
}
