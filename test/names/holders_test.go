package names

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// The stories here have holders meet the operator, each other, and what servers do.

func TestALeaseBelowAHoldersWildcard(t *testing.T) {
	onRealServers(t, layout{}, func(s story, _ *realSite) {
		me := claimant("me")
		s.expect(s.by(me.Credential(), nil, me.AddKey(), "add *.me.hosts A 192.0.2.8"), "NOERROR")
		s.expect(s.by(me.Credential(), leased(hour), "add www.me.hosts A 192.0.2.8"), "NOERROR")
		s.has("www.me.hosts A 192.0.2.8")
		s.expect(s.by(me.Credential(), leased(1), "add www.me.hosts A 192.0.2.8"), "NOERROR")
		s.awaitGone("www.me.hosts A 192.0.2.8")
		s.has("*.me.hosts A 192.0.2.8")
	})
}

func TestWhatAnAdministratorAddsForGoodOutlivesAHoldersLease(t *testing.T) {
	simulate(t, layout{}, func(site *simulated) {
		s, me, lamp := site.story(), claimant("me"), device("lamp")
		pinned := []string{"www.me.hosts A 192.0.2.8", "me.hosts A 192.0.2.8", "lamp.iot A 192.0.2.9", "_hap._udp.iot PTR lamp._hap._udp.iot"}
		for round := range 2 { // A renewal does not take them back.
			s.expect(s.by(me.Credential(), leased(30), me.AddKey(), "add "+pinned[0], "add "+pinned[1]), "NOERROR")
			s.expect(lamp.Register(30, 30, append(lamp.Service("lamp._hap._udp"), "add lamp A 192.0.2.9")...), "NOERROR")
			for _, text := range pinned[:len(pinned)*(1-round)] {
				s.expect(s.by(admin, nil, "add "+text), "NOERROR")
			}
		}
		s.sleep(time.Minute)
		s.has(pinned...)
		s.lacks(keyText(me), keyText(lamp))
	})
}

func TestANameLiesInOneZone(t *testing.T) {
	onRealServers(t, layout{nested: true}, func(s story, _ *realSite) {
		me, stranger := claimant("me"), claimant("me")
		s.expect(s.by(me.Credential(), leased(hour), me.AddKey(), "add me.hosts A 192.0.2.8"), "NOERROR")
		lease := s.leaseOf("me.hosts", dns.TypeA)
		s.expect(stranger.Credential().Sign(update(mainZone, changes(stranger.AddKey(), me.AddKey()), 1)), "NOTZONE")
		s.expect(admin.Sign(update(mainZone, changes("add me.hosts A 192.0.2.8"), 1)), "NOTZONE")
		s.expect(admin.Sign(update(name("nosuch"), changes("add www.nosuch A 192.0.2.8"), 1)), "NOTZONE")
		// Glue in the parent is the administrator's business, and changes no lease in the child.
		s.expect(admin.Sign(update(mainZone, changes("delete me.hosts A 192.0.2.8"))), "NOERROR")
		if got := s.leaseOf("me.hosts", dns.TypeA); !got.Equal(lease) || len(s.transfer(mainZone)) > 0 {
			s.Errorf("the lease went from %s to %s, and the parent has %s", lease, got, describeAll(s.transfer(mainZone)))
		}
	})
}

func TestAHolderGetsTheAliasThatItIsToldOf(t *testing.T) {
	for _, signed := range []bool{false, true} {
		t.Run(fmt.Sprint("signed=", signed), func(t *testing.T) {
			onRealServers(t, layout{signed: signed}, func(s story, _ *realSite) {
				me := claimant("me")
				by := func(want string, texts ...string) {
					s.Helper()
					s.expect(s.by(me.Credential(), nil, texts...), want)
				}
				by("REFUSED", "add me.hosts CNAME one.test.", me.AddKey())
				by("NOERROR", me.AddKey(), "add me.hosts A 192.0.2.8", "add www.me.hosts A 192.0.2.8", "add ftp.me.hosts A 192.0.2.8")
				by("REFUSED", "delete me.hosts", "add me.hosts CNAME one.test.")
				s.has(keyText(me), "me.hosts A 192.0.2.8")

				by("REFUSED", "add www.me.hosts CNAME one.test.")
				by("NOERROR", "clear www.me.hosts A", "add www.me.hosts CNAME one.test.")
				s.has("www.me.hosts CNAME one.test.")
				by("NOERROR", "clear www.me.hosts CNAME", "add www.me.hosts CNAME two.test.")
				s.has("www.me.hosts CNAME two.test.")
				by("NOERROR", "add www.me.hosts CNAME one.test.")
				s.has("www.me.hosts CNAME one.test.")
				by("REFUSED", "add www.me.hosts A 192.0.2.9")
				by("NOERROR", "delete www.me.hosts", "add www.me.hosts A 192.0.2.9")
				s.has("www.me.hosts A 192.0.2.9")

				s.operate(mainZone, record("ftp.me.hosts TXT operator"))
				by("REFUSED", "delete ftp.me.hosts", "add ftp.me.hosts CNAME one.test.")
				s.has("ftp.me.hosts TXT operator", "ftp.me.hosts A 192.0.2.8")
			})
		})
	}
}

func TestAHolderChangesOnlyItsOwn(t *testing.T) {
	onRealServers(t, layout{}, func(s story, _ *realSite) {
		me := claimant("me")
		s.expect(s.by(me.Credential(), nil, me.AddKey(), "add me.hosts A 192.0.2.8"), "NOERROR")
		operators := []string{"me.hosts 77 TXT operator", "alias.me.hosts CNAME operator.test.", "sub.me.hosts NS ns.sub.me.hosts"}
		for _, text := range operators {
			s.operate(mainZone, record(text))
		}
		s.expect(s.by(admin, leased(hour), "add www.me.hosts A 192.0.2.1"), "NOERROR")
		for _, change := range []string{
			"clear me.hosts TXT", "delete me.hosts TXT operator", "add alias.me.hosts CNAME mine.test.", "add alias.me.hosts A 192.0.2.8",
			"add ns.sub.me.hosts A 192.0.2.66", "clear www.me.hosts A", "add www.me.hosts A 192.0.2.1",
		} {
			s.expect(s.by(me.Credential(), nil, change), "REFUSED")
		}
		s.expect(s.by(me.Credential(), nil, "delete me.hosts", "delete www.me.hosts", "add me.hosts A 192.0.2.9", "add me.hosts 5 TXT mine"), "NOERROR")
		s.lacks("me.hosts A 192.0.2.8")
		for _, r := range s.all().at(name("me.hosts"), dns.TypeTXT) {
			if r.TTL != 77 {
				s.Errorf("%s has the TTL %d", describe(r), r.TTL)
			}
		}
		s.expect(s.by(me.Credential(), nil, "delete me.hosts"), "NOERROR")
		if s.has(append(operators, "www.me.hosts A 192.0.2.1")...); len(s.all()) != len(operators)+1 {
			s.Errorf("the zone has %s", describeAll(s.all()))
		}
	})
}

func TestAHolderWhoDelegatesItsNameKeepsIt(t *testing.T) {
	testpeer.Each(t, []primary{bind, knot}, func(t *testing.T, p primary) {
		s, me := newRealSite(t, p, layout{rules: "claim 127.0.0.1 hosts.example.test A NS;"}).story(), claimant("me")
		s.expect(s.by(me.Credential(), nil, me.AddKey(), "add me.hosts NS ns.elsewhere.test."), "NOERROR")
		s.expect(s.by(me.Credential(), nil, "add ns.me.hosts A 192.0.2.8"), "NOERROR")
		s.expect(s.by(me.Credential(), nil, "clear me.hosts KEY"), "NOERROR")
		s.awaitEmpty()
	})
}

func TestAServiceKeepsItsOwnLeaseWhileItsHostLives(t *testing.T) {
	simulate(t, layout{}, func(site *simulated) {
		s, lamp := site.story(), device("lamp")
		const first, second = "_hap._udp.iot PTR lamp._hap._udp.iot", "_ipp._tcp.iot PTR lamp._ipp._tcp.iot"
		renew := func(d time.Duration) {
			for end := time.Now().Add(d); time.Now().Before(end); s.sleep(2 * time.Second) {
				s.expect(lamp.Register(3, 3, lamp.Service("lamp._ipp._tcp")...), "NOERROR")
			}
		}
		s.expect(lamp.Register(60, 60, lamp.Service("lamp._hap._udp")...), "NOERROR")
		renew(56 * time.Second)
		s.has(first, second)
		renew(6 * time.Second)
		s.lacks(first)
		s.has(second)

		s.expect(lamp.Register(hour, hour, lamp.Service("lamp._hap._udp")...), "NOERROR")
		renew(time.Second)
		s.sleep(2 * time.Second)
		if left := s.all(); len(left) > 0 {
			t.Errorf("the host has gone, but the zone has %s", describeAll(left))
		}
	})
}

func TestServiceTypesAreListedWhileTheyHaveInstances(t *testing.T) {
	onRealServers(t, layout{}, func(s story, _ *realSite) {
		const list = "_services._dns-sd._udp.iot PTR "
		lamp, fan := device("lamp"), device("fan")
		s.operate(mainZone, record(list+"_ssh._tcp.iot"))
		s.expect(lamp.Register(hour, week, append(lamp.Service("lamp._hap._udp"), lamp.Service("lamp._ssh._tcp")...)...), "NOERROR")
		s.expect(fan.Register(hour, week, fan.Service("fan._hap._udp")...), "NOERROR")
		s.await("the type to be listed", func(z zoneData) bool { return z.has(record(list + "_hap._udp.iot")) })
		s.expect(lamp.Register(0, 0), "NOERROR")
		s.has(list+"_hap._udp.iot", list+"_ssh._tcp.iot")
		s.expect(fan.Register(1, 1), "NOERROR")
		s.await("just the operator's record", func(z zoneData) bool { return len(z) == 1 && z.has(record(list+"_ssh._tcp.iot")) })
	})
}

func TestMadeUpServiceTypesFailNoRegistration(t *testing.T) {
	simulate(t, layout{perRRset: 4}, func(site *simulated) {
		s := site.story()
		for i, want := range []int{1, 2, 3, 3, 4, 4} {
			d := device(fmt.Sprint("d", i))
			if i >= 4 { // One source has only its share of the list.
				site.source = site.source.Next()
			}
			s.expect(d.Register(hour, week, d.Service(fmt.Sprintf("d._s%d._tcp", i))...), "NOERROR")
			if got := len(s.all().at(serviceList, dns.TypePTR)); got != want {
				t.Fatalf("after %d types, %d are listed, want %d", i+1, got, want)
			}
		}
	})
}

func TestAFailedLookupLeasesNoPointerOfTheOperators(t *testing.T) {
	simulate(t, layout{}, func(site *simulated) {
		s, lamp := site.story(), device("lamp")
		const pointer = "_hap._udp.iot PTR lamp._hap._udp.iot"
		s.operate(mainZone, record(pointer))
		site.interfere = func(_ wire.Name, qtype uint16) error {
			if qtype == dns.TypePTR {
				return errDead
			}
			return nil
		}
		s.expect(lamp.Register(30, 30, lamp.Service("lamp._hap._udp")...), "SERVFAIL zone data")
		s.sleep(time.Minute)
		s.has(pointer)
	})
}

func TestAStrangerWritesOnlyTypesThatAreSafe(t *testing.T) {
	unsafe := []string{"NSEC3PARAM 1 0 0 -", "CDS 0 0 0 00", "DNSKEY 257 3 15 " + strings.Repeat("A", 43) + "=", `NULL \# 0`, `TYPE65534 \# 5 0f00010000`, "CSYNC 1 0 A", "DNAME test."}
	for types, granted := range map[string]int{"": 0, "ANY": 0, "A NSEC3PARAM": 1} {
		simulate(t, layout{rules: "claim 127.0.0.1 hosts.example.test " + types + ";"}, func(site *simulated) {
			s, me := site.story(), claimant("me")
			s.expect(s.by(me.Credential(), nil, me.AddKey()), "NOERROR")
			for _, data := range unsafe {
				s.send(s.by(me.Credential(), nil, "add x.me.hosts "+data))
			}
			if got := s.all().at(name("x.me.hosts"), dns.TypeANY); len(got) != granted {
				t.Errorf("with the types %q, the zone has %s", types, describeAll(got))
			}
		})
	}
}

func TestClaimLeaseEndsANameThatIsNotUsed(t *testing.T) {
	simulate(t, layout{claimLease: time.Hour}, func(site *simulated) {
		s, me, brief := site.story(), claimant("me"), claimant("brief")
		s.expect(s.by(me.Credential(), nil, me.AddKey(), "add www.me.hosts A 192.0.2.8"), "NOERROR")
		s.expect(s.by(brief.Credential(), leased(600), brief.AddKey()), "NOERROR")
		s.expect(s.by(brief.Credential(), nil, "add brief.hosts A 192.0.2.8"), "NOERROR")
		s.sleep(50 * time.Minute)
		s.lacks(keyText(brief)) // It has asked for a lease of its own.
		s.expect(s.by(me.Credential(), nil, "add me.hosts TXT here"), "NOERROR")
		s.sleep(59 * time.Minute)
		s.expect(s.by(me.Credential(), nil, "add me.hosts CNAME no.test."), "REFUSED")
		s.has(keyText(me), "www.me.hosts A 192.0.2.8")
		s.sleep(time.Minute + time.Second)
		s.lacks(keyText(me), "www.me.hosts A 192.0.2.8")

		// Once the setting is off, the next update makes the name permanent again.
		s.expect(s.by(me.Credential(), nil, me.AddKey()), "NOERROR")
		testpeer.Must(site.start(layout{}.options()).apply(s.by(me.Credential(), nil, "add me.hosts TXT here")))
		s.sleep(2 * time.Hour)
		s.has(keyText(me))
	})
}
