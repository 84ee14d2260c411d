package keycache_test

import (
	"context"
	"errors"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/keycache"
)

// simulate runs a test on synctest's clock, where sleeping takes no time.
func simulate(t *testing.T, o keycache.Options, test func(*testing.T, *fixture)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) { test(t, newFixture(t, o)) })
}

func advance(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func TestConcurrentRequestsShareOneLookup(t *testing.T) {
	for _, ttl := range []uint32{100, 0} {
		simulate(t, keycache.Options{}, func(t *testing.T, f *fixture) {
			f.publish(ttl, f.key)
			f.behave(10*time.Millisecond, nil)
			admitted := 0
			var wg sync.WaitGroup
			for range 100 {
				wg.Go(func() {
					f.expectFor(keycache.Request{Name: host, Admit: func() bool { admitted++; return true }}, f.key)
				})
			}
			wg.Wait()
			f.expectAsked(1)
			if got, want := f.cache.Stats(), (keycache.Stats{Entries: 1, Misses: 100, Lookups: 1}); got != want || admitted != 1 {
				t.Errorf("TTL %d: %+v and %d admitted; want %+v and 1", ttl, got, admitted, want)
			}
		})
	}
}

func TestOneWaiterCannotCancelTheLookup(t *testing.T) {
	simulate(t, keycache.Options{}, func(t *testing.T, f *fixture) {
		f.behave(time.Second, nil)
		ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
		defer cancel()
		if _, err := f.ring.Keys(ctx, keycache.Request{Name: host}); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("the impatient waiter got %v", err)
		}
		f.expect(host, f.key)
		f.expectAsked(1)
	})
}

func TestKeyLifetime(t *testing.T) {
	signedFor := func(life time.Duration) func(*dns.Msg) bool {
		return func(m *dns.Msg) bool {
			m.Answer = append(m.Answer, &dns.RRSIG{
				Hdr:         dns.RR_Header{Name: host, Rrtype: dns.TypeRRSIG, Class: dns.ClassINET},
				TypeCovered: dns.TypeKEY, Labels: 3, SignerName: zone, Expiration: uint32(time.Now().Add(life).Unix()),
			})
			return true
		}
	}
	for name, c := range map[string]struct {
		ttl   uint32
		alter func(*dns.Msg) bool
		want  time.Duration
	}{
		"TTL":         {100, nil, 100 * time.Second},
		"one hour":    {86400, nil, time.Hour},
		"signature":   {100, signedFor(30 * time.Second), 30 * time.Second},
		"TTL 0":       {0, nil, 0},
		"TTL of 2^31": {1 << 31, nil, 0},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, keycache.Options{}, func(t *testing.T, f *fixture) {
				f.publish(c.ttl, f.key)
				f.behave(0, c.alter)
				f.expect(host, f.key)
				var life time.Duration
				for ; f.ring.Peek(host) != nil && life <= time.Hour; life += time.Second {
					advance(time.Second)
				}
				if life != c.want {
					t.Errorf("kept for %s, want %s", life, c.want)
				}
				f.expectAsked(1)
				f.set(host)
				f.behave(0, nil)
				f.expect(host)
			})
		})
	}
}

func TestAbsenceLifetime(t *testing.T) {
	for minimum, want := range map[uint32]time.Duration{3600: time.Minute, 5: 5 * time.Second} {
		simulate(t, keycache.Options{}, func(_ *testing.T, f *fixture) {
			late := newKey(t, "late."+zone, 2)
			f.behave(0, func(m *dns.Msg) bool {
				for _, rr := range m.Ns {
					rr.(*dns.SOA).Minttl = minimum
				}
				return true
			})
			f.expect(late.Name())
			f.publish(100, late)
			advance(want - time.Millisecond)
			f.expectFor(keycache.Request{Name: late.Name(), Want: late.Equal})
			advance(time.Millisecond)
			f.expect(late.Name(), late)
		})
	}
}

func TestFailuresAreCachedBriefly(t *testing.T) {
	simulate(t, keycache.Options{Timeout: 2 * time.Second}, func(t *testing.T, f *fixture) {
		f.behave(time.Hour, nil)
		start := time.Now()
		for range 50 {
			if _, err := f.keys(keycache.Request{Name: host}); !errors.Is(err, context.DeadlineExceeded) {
				t.Fatalf("got %v from a dead upstream", err)
			}
		}
		if took, stats := time.Since(start), f.cache.Stats(); took != 2*time.Second || stats.Lookups != 1 || stats.Failures != 1 {
			t.Errorf("took %s with %+v; want one lookup that times out", took, stats)
		}
		f.behave(0, nil)
		advance(time.Second)
		f.expect(host, f.key)
	})
}

func TestHotKeysAreRefreshedAhead(t *testing.T) {
	simulate(t, keycache.Options{}, func(t *testing.T, f *fixture) {
		f.behave(100*time.Millisecond, nil)
		for range 350 {
			f.expect(host, f.key)
			advance(time.Second)
		}
		f.expectAsked(5)
		if misses := f.cache.Stats().Misses; misses != 1 {
			t.Errorf("%d requests waited, want only the first", misses)
		}
		advance(time.Hour)
		f.expectAsked(5)
	})
}

func TestFailedRefreshKeepsKeysUntilTheyExpire(t *testing.T) {
	simulate(t, keycache.Options{}, func(_ *testing.T, f *fixture) {
		f.expect(host, f.key)
		f.behave(0, refuse)
		advance(90 * time.Second)
		for range 100 {
			f.expect(host, f.key)
			advance(100 * time.Millisecond)
		}
		f.expectAsked(1 + 10)
		f.expectError(keycache.Request{Name: host}, "REFUSED")
	})
}

func TestRefreshDropsAWithdrawnKey(t *testing.T) {
	simulate(t, keycache.Options{}, func(_ *testing.T, f *fixture) {
		f.expect(host, f.key)
		f.set(host)
		advance(80 * time.Second)
		f.expect(host, f.key)
		synctest.Wait()
		f.expect(host)
	})
}

func TestRolloverIsPickedUpAtOnce(t *testing.T) {
	simulate(t, keycache.Options{}, func(t *testing.T, f *fixture) {
		f.expect(host, f.key)
		for seed := 2; seed < 5; seed++ {
			next := newKey(t, host, seed)
			f.publish(100, f.key, next)
			f.expectFor(keycache.Request{Name: host, Want: next.Equal, Admit: deny}, f.key, next)
			f.expectAsked(seed)
		}
	})
}

func TestForgedTagsDelayANewKeyByASecondAtMost(t *testing.T) {
	simulate(t, keycache.Options{}, func(t *testing.T, f *fixture) {
		f.expect(host, f.key)
		forged := keycache.Request{Name: host, Want: wantNone}
		for range 901 {
			f.expectFor(forged, f.key)
			advance(10 * time.Millisecond)
		}
		f.expectAsked(1 + 10)

		next := newKey(t, host, 2)
		f.publish(100, next)
		advance(time.Second)
		// A source that is over its budget does not use up the next turn.
		forged.Admit = deny
		if _, err := f.keys(forged); !errors.Is(err, keycache.ErrThrottled) {
			t.Errorf("got %v, want ErrThrottled", err)
		}
		f.expectFor(keycache.Request{Name: host, Want: next.Equal}, next)
	})
}

func TestFailedRecheckKeepsKeys(t *testing.T) {
	simulate(t, keycache.Options{}, func(_ *testing.T, f *fixture) {
		f.expect(host, f.key)
		f.behave(0, refuse)
		for range 10 {
			f.expectError(keycache.Request{Name: host, Want: wantNone}, "REFUSED")
			f.expectFor(keycache.Request{Name: host, Want: f.key.Equal}, f.key)
		}
		f.expectAsked(2)
	})
}

func TestUnprovenDenialKeepsFreshKeys(t *testing.T) {
	simulate(t, keycache.Options{}, func(t *testing.T, f *fixture) {
		f.reload(keycache.Trust{Zones: []string{zone}, Anchors: anchorAt(t, "elsewhere.", "00")})
		f.expect(host, f.key)
		f.set(host)
		f.behave(0, func(*dns.Msg) bool { return false })
		f.expectFor(keycache.Request{Name: host, Want: wantNone}, f.key)
		f.expectAsked(2)

		// Once they have expired, it keeps them away for no more than a moment.
		advance(100 * time.Second)
		f.expect(host)
		f.publish(100, f.key)
		f.behave(0, nil)
		advance(time.Second)
		f.expect(host, f.key)
	})
}

func TestForget(t *testing.T) {
	simulate(t, keycache.Options{}, func(t *testing.T, f *fixture) {
		added := newKey(t, "added."+zone, 2)
		f.expect(host, f.key)
		f.expect(added.Name())
		f.set(host)
		f.publish(100, added)
		f.cache.Forget("HOST.example.test")
		f.cache.Forget(added.Name())
		if keys := f.ring.Peek(host); keys != nil {
			t.Errorf("Peek still gives %v", keys)
		}
		f.expect(host)
		f.expect(added.Name(), added)
	})
}

func TestForgetCancelsALookupInFlight(t *testing.T) {
	simulate(t, keycache.Options{}, func(t *testing.T, f *fixture) {
		// The old answer arrives after the new one, whatever its context says.
		f.reload(keycache.Trust{Zones: []string{zone}, Lookup: func(ctx context.Context, q keycache.Query) (keycache.Answer, error) {
			return f.lookup(context.WithoutCancel(ctx), q)
		}})
		next := newKey(t, host, 2)
		f.behave(time.Second, nil)
		var wg sync.WaitGroup
		wg.Go(func() { f.expect(host, next) })
		synctest.Wait()
		f.behave(0, nil)
		f.publish(100, next)
		f.cache.Forget(host)
		wg.Wait()
		advance(5 * time.Second)
		f.expect(host, next)
		f.expectAsked(2)
	})
}

func TestCloseEndsLookups(t *testing.T) {
	simulate(t, keycache.Options{}, func(t *testing.T, f *fixture) {
		f.behave(time.Hour, nil)
		var wg sync.WaitGroup
		wg.Go(func() { f.expectError(keycache.Request{Name: host}, "closed") })
		synctest.Wait()
		start := time.Now()
		f.cache.Close()
		wg.Wait()
		if took := time.Since(start); took != 0 {
			t.Errorf("Close took %s", took)
		}
		f.expectAsked(1)
	})
}

func TestInjectedClock(t *testing.T) {
	now := time.Unix(1e9, 0)
	f := newFixture(t, keycache.Options{Now: func() time.Time { return now }})
	f.expect(host, f.key)
	now = now.Add(100 * time.Second)
	f.expect(host, f.key)
	f.expectAsked(2)
}
