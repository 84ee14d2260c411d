package names

import (
	"fmt"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/state/ledger"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// The stories here have clients take as much as they can.

func addresses(at string, n int) (texts []string) {
	for i := range n {
		texts = append(texts, fmt.Sprintf("add %s A 198.18.%d.%d", at, i/256, i%256))
	}
	return texts
}

// bulk returns changes that add about so many KiB at a name.
func bulk(at string, kib int) (texts []string) {
	for i := range kib {
		texts = append(texts, fmt.Sprintf("add %s TXT %03d %s", at, i, strings.Repeat(strings.Repeat("x", 250)+" ", 4)))
	}
	return texts
}

// manyServices returns a registration of n instances of one service, with the longest names.
func manyServices(d testpeer.Device, n int) []byte {
	var texts []string
	for i := range n {
		texts = append(texts, d.Service(fmt.Sprintf("%s-%0*d._HaP._udp", d.Host, 62-len(d.Host), i))...)
	}
	m := testpeer.Unpack(testpeer.Unsigned(d.Register(hour, week, texts...)))
	m.Compress = true
	return d.Credential().Sign(testpeer.Must(m.Pack()))
}

func TestDevicesCannotOutgrowAServicesSet(t *testing.T) {
	t.Parallel()
	site := newRealSite(t, knot, layout{}, testpeer.Settings{"UPDATE_TIMEOUT": "1m", "UPSTREAM_TIMEOUT": "1m"})
	s := site.story()
	var devices sync.WaitGroup
	for i := range 14 {
		devices.Go(func() {
			if got := site.send(manyServices(device(fmt.Sprint("d", i)), 99)); got.rcode != dns.RcodeSuccess && got.rcode != dns.RcodeRefused {
				t.Errorf("device %d: %+v", i, got)
			}
		})
	}
	devices.Wait()
	pointers := func() int { return len(s.all().at(name("_hap._udp.iot"), dns.TypePTR)) }
	if n := pointers(); n != 6*99 {
		t.Fatalf("one source has got %d instances", n)
	}
	// Another source still finds room, until the set is as large as a reply can be.
	for i, want := range []string{"NOERROR", "REFUSED"} {
		other := testpeer.NewLine(t, testpeer.Must(from(2+i).Dial("tcp", site.proxy.Addr.String())))
		other.Expect(manyServices(device(fmt.Sprint("other", i)), 99), want)
	}
	reply := testpeer.Dial(t, "tcp", site.server.Addr).Expect(testpeer.Query("_hap._udp.iot."+origin, dns.TypePTR), "NOERROR")
	if n := len(testpeer.Unpack(reply).Answer); n != 7*99 || pointers() != n {
		t.Errorf("a query gets %d instances, and a transfer %d", n, pointers())
	}
}

func TestTheOperatorsPointersCountTowardsTheSet(t *testing.T) {
	simulate(t, layout{}, func(site *simulated) {
		s := site.story()
		for i := range 765 {
			s.operate(mainZone, record(fmt.Sprintf("_hap._udp.iot PTR %063d._hap._udp.iot", i)))
		}
		s.expect(manyServices(device("d"), 5), "REFUSED no longer fit")
		s.expect(manyServices(device("d"), 4), "NOERROR")
	})
}

func TestAStockSecondaryLoadsWhatHoldersAdd(t *testing.T) {
	t.Parallel()
	site := newRealSite(t, knot, layout{})
	s, follower, me, lamp := site.story(), site.startSecondary(), claimant("me"), device("lamp")
	s.expect(s.by(me.Credential(), nil, append(addresses("me.hosts", 101), me.AddKey())...), "REFUSED quota")
	s.expect(s.by(me.Credential(), nil, append(addresses("me.hosts", 100), me.AddKey())...), "NOERROR")
	s.expect(s.by(me.Credential(), nil, "add me.hosts A 192.0.2.1"), "REFUSED quota")
	s.expect(s.by(me.Credential(), nil, "delete me.hosts A 198.18.0.0", "add me.hosts A 192.0.2.1"), "NOERROR")

	s.expect(lamp.Register(hour, week), "NOERROR")
	s.operate(mainZone, record("lamp.iot A 192.0.2.1"))
	s.expect(lamp.Register(hour, week, addresses("lamp", 100)...), "REFUSED quota")
	s.expect(s.by(strong, nil, addresses("pool", 101)...), "REFUSED quota")
	s.expect(s.by(admin, leased(hour), addresses("pool", 101)...), "REFUSED quota")
	follower.awaitZones()
}

func TestAHolderOverABoundKeepsWhatItHas(t *testing.T) {
	simulate(t, layout{perRRset: 200}, func(site *simulated) {
		s, me := site.story(), claimant("me")
		all := append(append(addresses("me.hosts", 150), bulk("big.me.hosts", 20)...), me.AddKey())
		s.expect(s.by(me.Credential(), leased(60), all...), "NOERROR")
		site.replicas[0] = site.start(layout{maxNames: 1, perSource: 1, perKey: 1}.options())
		site.replicas[1] = site.replicas[0]
		s.expect(s.by(me.Credential(), leased(hour), all...), "NOERROR")
		s.expect(s.by(me.Credential(), leased(hour), "delete me.hosts A 198.18.0.0", "add me.hosts AAAA 2001:db8::1"), "NOERROR")
		s.expect(s.by(me.Credential(), nil, "add me.hosts A 192.0.2.1", "add me.hosts A 192.0.2.2"), "REFUSED MAX_RECORDS_PER_TYPE")
		if s.sleep(2 * time.Minute); len(s.all()) != len(all) {
			t.Errorf("the zone has %d records of %d", len(s.all()), len(all))
		}
		s.expect(s.by(me.Credential(), nil, "delete me.hosts"), "NOERROR")
		s.awaitEmpty()
	})
}

func TestQuotasCountSize(t *testing.T) {
	for setting, l := range map[string]layout{"MAX_NAMES_PER_KEY": {perKey: 70}, "MAX_NAMES_PER_SOURCE": {perSource: 70}, "MAX_NAMES": {maxNames: 70}} {
		simulate(t, l, func(site *simulated) {
			s, key := site.story(), claimant("")
			for i, want := range []string{"NOERROR", "NOERROR", "REFUSED " + setting + " "} {
				d := key.Named(fmt.Sprint("n", i))
				s.expect(s.by(d.Credential(), nil, append(bulk(d.Host+".hosts", 31), d.AddKey())...), want)
			}
		})
	}
}

// The limits and the file are a hundredth of their defaults. Then the limits are too large for the file.
func TestHoldersChangeTheirAddressesInAFullStateFile(t *testing.T) {
	testpeer.Each(t, []layout{{maxNames: 2000, perSource: 100}, {}}, func(t *testing.T, l layout) {
		size := "2621KiB"
		if l.perSource == 0 {
			size = "8MiB" // A smaller file that is full of large entries may have too few free pages in a row to rewrite one.
		}
		site := newRealSite(t, bind, l, testpeer.Settings{"STATE_MAX_SIZE": size})
		s, me := site.story(), claimant("me")
		other := func() testpeer.Line {
			return testpeer.NewLine(t, testpeer.Must(from(2).Dial("tcp", site.proxy.Addr.String())))
		}
		other().Expect(s.by(me.Credential(), nil, me.AddKey(), "add me.hosts A 192.0.2.1"), "NOERROR")
		taken := 0
		for _, kib := range []int{31, 1} {
			for ; taken < 1000; taken++ {
				d := claimant(fmt.Sprint("hog", taken))
				if !site.send(s.by(d.Credential(), nil, append(bulk(d.Host+".hosts", kib), d.AddKey())...)).acknowledged() {
					break
				}
			}
		}
		for i := range 3 {
			other().Expect(s.by(me.Credential(), leased(hour), "delete me.hosts", fmt.Sprint("add me.hosts AAAA 2001:db8::", i)), "NOERROR")
		}
		if late := claimant("late"); l.perSource > 0 {
			other().Expect(s.by(late.Credential(), nil, late.AddKey()), "NOERROR")
		} else if taken == 1000 {
			t.Error("the file never filled")
		}
	})
}

func TestWhatWasAcceptedCanBeRemoved(t *testing.T) {
	label := strings.Repeat("x", 60)
	leave := map[string]func(story, testpeer.Device){
		"by the host": func(s story, d testpeer.Device) { s.expect(d.Register(0, 0), "NOERROR") },
		"one by one": func(s story, d testpeer.Device) {
			var texts []string
			for i := range 10 {
				texts = append(texts, fmt.Sprintf("delete %s%d._hap._udp", label, i))
			}
			s.expect(d.Register(1, 1, texts...), "NOERROR")
		},
		"by a release": func(s story, d testpeer.Device) { s.release(d.Host + ".iot") },
		"by expiry":    func(s story, _ testpeer.Device) { s.sleep(time.Minute) },
	}
	for how, leave := range leave {
		t.Run(how, func(t *testing.T) {
			simulate(t, layout{perKey: 1000}, func(site *simulated) {
				s, d := site.story(), device("lamp")
				var subtypes []string
				for i := range 90 {
					subtypes = append(subtypes, fmt.Sprint(label, i))
				}
				for i := range 10 {
					s.expect(d.Register(60, 60, d.Service(fmt.Sprintf("%s%d._hap._udp", label, i), subtypes...)...), "NOERROR")
				}
				leave(s, d)
				if s.sleep(3 * time.Second); len(s.all()) > 0 {
					t.Errorf("%d records are left", len(s.all()))
				}
			})
		})
	}
}

// Memory stands in for work, since every step that was slow also copied names.
func TestAHoldersUpdateAllocatesInProportionToItsSize(t *testing.T) {
	if testpeer.RaceEnabled() {
		t.Skip("the race detector allocates")
	}
	deep := strings.Repeat("a.", 110) + "me.hosts"
	forms := map[string]func(n int) []string{
		"addresses": func(n int) []string { return addresses(deep, n) },
		"names": func(n int) (texts []string) {
			for i := range n {
				texts = append(texts, fmt.Sprintf("add n%d.%s A 192.0.2.1", i, deep[10:]))
			}
			return texts
		},
		"deletions": func(n int) (texts []string) {
			for _, add := range addresses(deep, n/2) {
				texts = append(texts, add, "delete "+deep)
			}
			return texts
		},
	}
	for form, texts := range forms {
		simulate(t, layout{}, func(site *simulated) {
			s, cost := site.story(), map[int]uint64{}
			for _, n := range []int{190, 1900, 2900} {
				me := claimant("me")
				request := s.by(me.Credential(), nil, append(texts(n), me.AddKey())...)
				var before, after runtime.MemStats
				runtime.ReadMemStats(&before)
				got := site.send(request)
				runtime.ReadMemStats(&after)
				if cost[n] = after.TotalAlloc - before.TotalAlloc; got.acknowledged() {
					s.release("me.hosts")
				}
			}
			if cost[1900] > 15*cost[190] || cost[2900] > 23*cost[190] {
				t.Errorf("%s: the bytes for so many changes are %v", form, cost)
			}
		})
	}
}

func TestAHolderWhoRenewsWithoutPauseLeavesMarksForOthers(t *testing.T) {
	t.Parallel()
	site := newRealSite(t, bind, layout{}, testpeer.Settings{"REPLAY_CAPACITY": "100"})
	s, hog, me := site.story(), claimant("hog"), claimant("me")
	first := s.by(hog.Credential(), nil, hog.AddKey())
	s.expect(first, "NOERROR")
	for range 100 {
		s.send(s.by(hog.Credential(), nil, hog.AddKey()))
	}
	s.expect(s.by(hog.Credential(), nil, hog.AddKey()), "REFUSED quota")
	s.expect(first, "NOERROR")
	s.expect(s.by(me.Credential(), nil, me.AddKey()), "NOERROR")
	s.expect(s.by(admin, nil, "add www A 192.0.2.1"), "NOERROR")
}

func TestSwappingRecordsGainsNoRoom(t *testing.T) {
	simulate(t, layout{}, func(site *simulated) {
		s, me := site.story(), claimant("me")
		var many, none []string
		for i := range 6 {
			many, none = append(many, addresses(fmt.Sprint(i, ".me.hosts"), 100)...), append(none, fmt.Sprint("clear ", i, ".me.hosts A"))
		}
		s.expect(s.by(me.Credential(), nil, me.AddKey()), "NOERROR")
		for round := range 8 {
			s.send(s.by(me.Credential(), nil, many...))
			s.send(s.by(me.Credential(), nil, append(bulk(fmt.Sprint("t", round, ".me.hosts"), 7), none...)...))
		}
		if _, units, _ := site.ledger().Count(s.Context()); units < 25 || units > 33 {
			t.Errorf("the claim takes %d KiB", units)
		}
	})
}

// A host's entry lists its instances until its next renewal, even if they have gone.
func TestAHostsListOfInstancesCountsTowardsItsSource(t *testing.T) {
	simulate(t, layout{}, func(site *simulated) {
		s := site.story()
		s.expect(manyServices(device("lamp"), 99), "NOERROR")
		host := testpeer.Must(site.ledger().Load(s.Context(), []string{string(name("lamp.iot"))}))[0]
		if counted, takes := host.Accounts["s127.0.0.1"], ledger.Units(len(host.Value)); counted < takes-1 || takes < 9 {
			t.Errorf("it takes %d of MAX_NAMES, and %d of its source's", takes, counted)
		}
	})
}
