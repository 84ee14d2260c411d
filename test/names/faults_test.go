package names

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/daemon/control"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names"
	"github.com/sig0proxy/sig0proxy/internal/stage/auditlog"
	"github.com/sig0proxy/sig0proxy/internal/stage/permit"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/state/ledger"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
)

// The stories here have stores, servers and clocks fail, and changes cross.

const www = "www A 192.0.2.1"

func TestARenewalAndAnExpiryNeverCross(t *testing.T) {
	for renewAt := 20 * time.Second; renewAt < 40*time.Second; renewAt += 750 * time.Millisecond {
		simulate(t, layout{}, func(site *simulated) {
			s := site.story()
			s.expect(s.by(admin, leased(30), "add "+www), "NOERROR")
			site.delay.Store(int64(4 * time.Second))
			s.sleep(renewAt)
			s.expect(s.by(admin, leased(30), "add "+www), "NOERROR")
			s.sleep(20 * time.Second)
			s.has(www)
			s.sleep(20 * time.Second)
			s.lacks(www)
		})
	}
}

// applyWith is apply with a change to the way upstream.
func (r *replica) applyWith(update []byte, change func(*names.Upstream)) error {
	req := testpeer.Must(r.admit(update))
	change(&req.Upstream)
	_, err := r.Apply(r.Context(), req)
	return err
}

func TestALeaseThatWasNotStoredIsNotAcknowledged(t *testing.T) {
	for what, c := range map[string]struct {
		lease []uint32
		want  refusal.Reason
	}{"longer": {leased(900), refusal.None}, "shorter": {leased(30), refusal.OutcomeUnknown}, "permanent": {nil, refusal.OutcomeUnknown}} {
		simulate(t, layout{}, func(site *simulated) {
			s, r := site.story(), site.replicas[0]
			s.expect(s.by(admin, leased(300), "add "+www), "NOERROR")
			err := r.applyWith(s.by(admin, c.lease, "add "+www), func(u *names.Upstream) {
				send := u.Send
				u.Send = func(ctx context.Context, grant *permit.Grant) (*wire.Message, error) {
					defer r.dead.Store(true)
					return send(ctx, grant)
				}
			})
			if got, _ := refusal.Of(err); got != c.want {
				t.Errorf("%s: got %v", what, err)
			}
		})
	}
}

func TestARecordAddedForGoodOutlivesALeaseFromBeforeLeasesWereOff(t *testing.T) {
	simulate(t, layout{}, func(site *simulated) {
		s, off := site.story(), layout{}.options()
		s.expect(s.by(admin, leased(30), "add "+www), "NOERROR")
		off.Leases = false
		r, add := site.start(off), s.by(admin, nil, "add "+www)
		if s.sleep(0); !r.Concerns(testpeer.Must(policy.Parse("policy", "")), testpeer.Scan(add)) {
			t.Fatal("the update would go past the ledger")
		}
		testpeer.Must(r.apply(add))
		s.sleep(time.Minute)
		s.has(www)
	})
}

// A server can go on answering queries while its updates wait, as for a disk.
func TestAnUpdateThatTheServerHoldsUpStillExpires(t *testing.T) {
	simulate(t, layout{}, func(site *simulated) {
		s := site.story()
		site.stalled.Store(true)
		s.expect(s.by(admin, leased(30), "add "+www), "SERVFAIL may or may not")
		s.sleep(2 * time.Minute)
		s.operate(mainZone, record(www))
		site.stalled.Store(false)
		s.sleep(time.Minute)
		s.lacks(www)
	})
}

func TestAnotherUpdatesRecordIsNotTakenForTheOperators(t *testing.T) {
	me := claimant("me")
	for text, signer := range map[string]testpeer.Credential{www: admin, "www.me.hosts A 192.0.2.1": me.Credential()} {
		simulate(t, layout{}, func(site *simulated) {
			s := site.story()
			s.expect(s.by(me.Credential(), nil, me.AddKey()), "NOERROR")
			overtake := sync.OnceFunc(func() { s.expect(s.by(signer, leased(30), "add "+text), "NOERROR") })
			testpeer.NoError(t, site.replicas[0].applyWith(s.by(signer, leased(120), "delete "+text[:len(text)-1]+"2", "add "+text), func(u *names.Upstream) {
				u.Ask = func(ctx context.Context, name wire.Name, qtype uint16) (*wire.Message, error) {
					overtake()
					return site.ask(ctx, name, qtype)
				}
			}))
			s.sleep(time.Minute)
			s.has(text)
			s.sleep(2 * time.Minute)
			s.lacks(text)
		})
	}
}

// With inline-signing, BIND's answers can be behind the zone that prerequisites test.
func TestAnswersThatLagShutNoHolderOut(t *testing.T) {
	simulate(t, layout{}, func(site *simulated) {
		s, me := site.story(), claimant("me")
		for i := range 3 {
			behind := newServer(layout{})
			behind.update(testpeer.Scan(update(mainZone, s.all())))
			for n := range 2 {
				address := fmt.Sprintf("add me.hosts A 192.0.2.%d", 2*i+n)
				request := s.by(me.Credential(), leased(60), me.AddKey(), "clear me.hosts A", address)
				testpeer.NoError(t, site.replicas[0].applyWith(request, func(u *names.Upstream) { u.Ask = behind.ask }))
			}
		}
		if s.has("me.hosts A 192.0.2.5"); len(s.all()) != 2 {
			t.Errorf("the zone has %s", describeAll(s.all()))
		}
	})
}

func TestExpiryIsHeldUpByNobodyElse(t *testing.T) {
	leaseMany := func(s story, domain string, n int) {
		for some := range slices.Chunk(make([]string, n), 1000) {
			for i := range some {
				n--
				some[i] = fmt.Sprintf("add n%d.%s A 192.0.2.1", n, domain)
			}
			s.expect(s.by(dhcp, leased(30), some...), "NOERROR")
		}
	}
	for trouble, cause := range map[string]func(story, *simulated){
		"a silent primary": func(s story, site *simulated) {
			leaseMany(s, "far.test.", 3000)
			site.silence(true)
		},
		"another client's leases": func(s story, site *simulated) {
			leaseMany(s, origin, 3000)
			site.delay.Store(int64(200 * time.Millisecond))
		},
		"a name whose update the server refuses": func(s story, site *simulated) {
			leaseMany(s, origin, 10)
			site.refused = name("n5")
		},
		"entries that cannot be read": func(s story, site *simulated) {
			for i := range 300 {
				later := ledger.Entry{Name: string(name(fmt.Sprint("n", i))), Due: time.Now(), Value: []byte{2}}
				testpeer.NoError(s, site.ledger().Save(s.Context(), []ledger.Entry{later}, ledger.Limits{}))
			}
		},
	} {
		t.Run(trouble, func(t *testing.T) {
			simulate(t, layout{}, func(site *simulated) {
				s := site.story()
				cause(s, site)
				for _, seconds := range []uint32{30, 2} {
					s.expect(s.by(admin, leased(seconds), "add "+www), "NOERROR")
					s.sleep(time.Duration(seconds+1) * time.Second)
					s.lacks(www)
				}
				site.silence(false)
				s.await("the others to go too", func(z zoneData) bool { return len(z.within(site.refused)) == len(z) })
			})
		})
	}
}

func TestAnUnreadableEntryIsReportedAndHidesNoOther(t *testing.T) {
	simulate(t, layout{}, func(site *simulated) {
		s := site.story()
		s.expect(s.by(admin, leased(hour), "add a A 192.0.2.1", "add z A 192.0.2.1"), "NOERROR")
		later := ledger.Entry{Name: string(name("m")), Due: time.Now(), Value: []byte{2}}
		testpeer.NoError(t, site.ledger().Save(s.Context(), []ledger.Entry{later}, ledger.Limits{}))
		listed := 0
		err := s.admin().List(s.Context(), nil, func(control.Entry) error { listed++; return nil })
		if testpeer.Contains(t, fmt.Sprint(err), "m.example.test.", "format 2"); listed != 2 || !errors.Is(err, names.ErrUnreadable) {
			t.Errorf("%d were listed", listed)
		}
		s.expect(s.by(admin, leased(hour), "add m A 192.0.2.1"), "SERVFAIL format 2")
		s.sleep(20 * time.Second)
		failures := site.reports(func(e auditlog.Expiry) bool { return e.Name == name("m") && e.Err != nil })
		if counted := site.replicas[0].Stats().Failures; len(failures) != len(site.replicas) || counted != 1 {
			t.Errorf("it was reported %d times, and counted %d times", len(failures), counted)
		}
	})
}

func TestAHolderGetsItsLeaseBackFromALostStore(t *testing.T) {
	simulate(t, layout{}, func(site *simulated) {
		s, me, lamp := site.story(), claimant("me"), device("lamp")
		mine := []string{"add me.hosts A 192.0.2.8", "add www.me.hosts TXT mine", me.AddKey()}
		register := func() {
			s.expect(lamp.Register(60, 60, append(lamp.Service("lamp._hap._udp"), "add lamp A 192.0.2.9")...), "NOERROR")
		}
		s.expect(s.by(me.Credential(), leased(60), mine...), "NOERROR")
		register()
		site.loseStore()
		for _, change := range mine { // In as many updates as it likes.
			if result := testpeer.Must(site.replicas[0].apply(s.by(me.Credential(), leased(60), change))); result.Lease == nil {
				t.Errorf("%s has got no lease", change)
			}
		}
		register()
		s.sleep(time.Minute + time.Second)
		if left := s.all().where(func(r wire.RR) bool { return r.Name() != serviceList }); len(left) > 0 {
			t.Errorf("the zone has %s", describeAll(left))
		}

		// A signer has no KEY to show for its records, and the audit line must not speak of a lease.
		s.operate(mainZone, record(www))
		if result := testpeer.Must(site.replicas[0].apply(s.by(admin, leased(60), "add "+www))); result.Lease != nil {
			t.Error("the operator's record is said to have a lease")
		}
	})
}

func TestAStepOfTheClockEndsNoLeaseAndLocksNoName(t *testing.T) {
	for _, by := range []time.Duration{24 * time.Hour, -24 * time.Hour} {
		simulate(t, layout{}, func(site *simulated) {
			s, me := site.story(), claimant("me")
			s.expect(s.by(admin, leased(60), "add "+www), "NOERROR")
			site.stepClock(by)
			site.fault.Store(&fault{applied: true})
			s.expect(s.by(me.Credential(), leased(40), me.AddKey()), "SERVFAIL")
			s.sleep(20 * time.Second)
			s.has(www, keyText(me))
			s.expect(s.by(me.Credential(), nil, "add me.hosts A 192.0.2.8"), "NOERROR")
			s.sleep(41 * time.Second)
			s.lacks(www, keyText(me))
		})
	}
}

// A step that lasts is believed, so locks are then written with the wrong time.
func TestALockFromAClockThatWasAheadDoesNotHold(t *testing.T) {
	for way, free := range map[string]func(story, *simulated, testpeer.Device){
		"a renewal": func(s story, _ *simulated, me testpeer.Device) {
			s.expect(s.by(me.Credential(), nil, "delete me.hosts"), "NOERROR")
		},
		"a release": func(s story, _ *simulated, _ testpeer.Device) { s.release("me.hosts") },
		"a restart": func(_ story, site *simulated, _ testpeer.Device) { site.start(layout{}.options()) },
	} {
		t.Run(way, func(t *testing.T) {
			simulate(t, layout{}, func(site *simulated) {
				s, me := site.story(), claimant("me")
				s.expect(s.by(me.Credential(), leased(10, 30), me.AddKey(), "add me.hosts A 192.0.2.8"), "NOERROR")
				site.clockError.Store(int64(24 * time.Hour))
				site.fault.Store(&fault{fatal: true})
				ahead := site.start(layout{}.options())
				s.sleep(100 * time.Millisecond) // It dies while it removes the name.
				if site.clockError.Store(0); !ahead.dead.Load() {
					t.Fatal("it has locked nothing")
				}
				free(s, site, me)
				s.sleep(31 * time.Second)
				s.lacks(keyText(me))
			})
		})
	}
}

func TestAClockThatStaysSetIsBelieved(t *testing.T) {
	simulate(t, layout{}, func(site *simulated) {
		s := site.story()
		s.expect(s.by(admin, leased(hour), "add "+www), "NOERROR")
		site.clockError.Store(int64(3 * time.Hour)) // As when a machine wakes.
		req := testpeer.Must(site.replicas[0].admit(s.by(admin, leased(hour), "add new A 192.0.2.1")))
		req.Dated = true
		testpeer.Must(site.replicas[0].Apply(s.Context(), req))
		s.sleep(62 * time.Second)
		s.lacks(www)
		if s.has("new A 192.0.2.1"); s.leaseOf("new", dns.TypeA).IsZero() {
			t.Error("it has no lease")
		}
	})
}
