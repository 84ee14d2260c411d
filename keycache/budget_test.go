package keycache_test

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/keycache"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

func stranger(i int) keycache.Request { return keycache.Request{Name: fmt.Sprintf("n%d.%s", i, zone)} }

func TestFloodOfDistinctNames(t *testing.T) {
	const rate, seconds, perSecond = 50, 100, 2000
	simulate(t, keycache.Options{Size: 100, LookupRate: rate}, func(t *testing.T, f *fixture) {
		signer, idle := newKey(t, "signer."+zone, 2), newKey(t, "idle."+zone, 3)
		f.reload(keycache.Trust{Zones: []string{zone}, Signers: []string{signer.Name()}})
		f.publish(3, f.key)
		f.publish(0, signer)
		f.publish(3600, idle)
		f.expect(host, f.key)
		f.expect(idle.Name(), idle)

		var early int64
		for second := range seconds {
			advance(time.Second)
			for i := range perSecond {
				if keys, err := f.keys(stranger(second*perSecond + i)); keys != nil || err != nil && !errors.Is(err, keycache.ErrThrottled) {
					t.Fatalf("a stranger got %v, %v", keys, err)
				}
			}
			// The flood has spent the honest source's budget too.
			honest := keycache.Request{Name: host, Admit: deny}
			f.expectFor(honest, f.key)
			if second%10 == 0 {
				f.cache.Forget(host)
				f.expectFor(honest, f.key)
				f.key = newKey(t, host, 100+second)
				f.publish(3, f.key)
				honest.Want = f.key.Equal
				f.expectFor(honest, f.key)
			}
			f.expectFor(keycache.Request{Name: signer.Name(), Admit: deny}, signer)
			f.queries = nil
			if second == 10 {
				early = testpeer.LiveHeap()
			}
		}

		stats := f.cache.Stats()
		if lookups := stats.Lookups - seconds; lookups > rate*(seconds+1) || lookups < rate*(seconds-1) {
			t.Errorf("%d lookups in %d s at %d a second", lookups, seconds, rate)
		}
		if grown := testpeer.LiveHeap() - early; grown > 256<<10 {
			t.Errorf("the heap grew by %d bytes", grown)
		}
		if stats.Entries != 3 || stats.Throttled < seconds*(perSecond-rate) || f.ring.Peek(idle.Name()) == nil {
			t.Errorf("%+v, and the idle name has %v", stats, f.ring.Peek(idle.Name()))
		}
	})
}

func TestLookupsInFlightAreCapped(t *testing.T) {
	simulate(t, keycache.Options{LookupRate: 1e6}, func(t *testing.T, f *fixture) {
		f.expect(host, f.key)
		f.behave(time.Second, nil)
		var wg sync.WaitGroup
		for i := range 1000 {
			wg.Go(func() { _, _ = f.keys(stranger(i)) })
		}
		synctest.Wait()
		if stats := f.cache.Stats(); stats.Lookups != 1+256 || stats.Throttled != 1000-256 {
			t.Errorf("%+v; want 256 lookups in flight", stats)
		}
		f.cache.Forget(host)
		f.expect(host, f.key)
		wg.Wait()
	})
}

func TestAdmitIsAskedOnlyForALookup(t *testing.T) {
	simulate(t, keycache.Options{LookupRate: 1}, func(t *testing.T, f *fixture) {
		if _, err := f.keys(keycache.Request{Name: host, Admit: deny}); !errors.Is(err, keycache.ErrThrottled) {
			t.Errorf("got %v, want ErrThrottled", err)
		}
		f.expect(host, f.key) // The refusal was neither cached nor charged.
		unasked := func() bool { t.Error("Admit was asked"); return true }
		f.expectFor(keycache.Request{Name: host, Admit: unasked}, f.key)
		f.expectFor(keycache.Request{Name: "outside.test.", Admit: unasked})
		f.expectError(keycache.Request{Name: "over." + zone, Admit: unasked}, keycache.ErrThrottled.Error())
	})
}

// Neither a key that is never cached nor forged tags for many names may take the
// lookups that other keys need.
func TestKnownNamesCannotStarveRenewals(t *testing.T) {
	simulate(t, keycache.Options{LookupRate: 20}, func(t *testing.T, f *fixture) {
		var attacks []keycache.Request
		for i := range 100 {
			key := newKey(t, stranger(i).Name, 10+i)
			f.publish(uint32(min(i, 1)*3600), key)
			f.expect(key.Name(), key)
			attacks = append(attacks, stranger(0), keycache.Request{Name: key.Name(), Want: wantNone})
			advance(time.Second)
		}
		f.expect(host, f.key)
		before := f.cache.Stats().Lookups
		for range 10 {
			for _, req := range attacks {
				_, _ = f.keys(req)
			}
			f.cache.Forget(host)
			f.expect(host, f.key)
			advance(time.Second)
		}
		if n := f.cache.Stats().Lookups - before; n > 20*(10+3) {
			t.Errorf("%d lookups in 10 s at 20 a second", n)
		}
	})
}

func TestSignersArePacedNotRefused(t *testing.T) {
	simulate(t, keycache.Options{LookupRate: 1}, func(t *testing.T, f *fixture) {
		f.reload(keycache.Trust{Signers: []string{host}})
		f.publish(0, f.key)
		start := time.Now()
		for range 300 {
			f.expect(host, f.key)
		}
		if took := time.Since(start).Round(time.Second); took != 2*time.Second {
			t.Errorf("300 lookups took %s, want 100 at once and then 100 a second", took)
		}
	})
}

func TestLeastRecentlyUsedKeyIsEvicted(t *testing.T) {
	f := newFixture(t, keycache.Options{Size: 2})
	a, b := newKey(t, "a."+zone, 2), newKey(t, "b."+zone, 3)
	for _, key := range []*sigzero.PublicKey{f.key, a, f.key, b} {
		f.publish(100, key)
		f.expect(key.Name(), key)
	}
	if f.ring.Peek(a.Name()) != nil || f.ring.Peek(host) == nil || f.cache.Stats().Entries != 2 {
		t.Errorf("wrong name evicted: %+v", f.cache.Stats())
	}
}

func BenchmarkHit(b *testing.B) {
	for _, n := range []int{10, 10_000} {
		b.Run(fmt.Sprint(n, " keys"), func(b *testing.B) {
			f := newFixture(b, keycache.Options{LookupRate: n})
			requests := make([]keycache.Request, n)
			for i := range requests {
				key := newKey(b, stranger(i).Name, i)
				f.publish(3600, key)
				f.expect(key.Name(), key)
				requests[i] = keycache.Request{Name: key.Name(), Want: key.Equal}
			}
			b.ReportAllocs()
			ctx := b.Context()
			for i := 0; b.Loop(); i++ {
				if keys, err := f.ring.Keys(ctx, requests[i*7919%n]); len(keys) != 1 {
					b.Fatal(err)
				}
			}
		})
	}
}

// BenchmarkFlood asks for distinct names, 10,000 in each second of its own clock.
func BenchmarkFlood(b *testing.B) {
	var now time.Time
	f := newFixture(b, keycache.Options{Now: func() time.Time { return now }})
	f.reload(keycache.Trust{Zones: []string{zone}, Lookup: func(ctx context.Context, q keycache.Query) (keycache.Answer, error) {
		f.queries = f.queries[:0]
		return f.lookup(ctx, q)
	}})
	before := testpeer.LiveHeap()
	for i := 0; b.Loop(); i++ {
		now = now.Add(time.Second / 10_000)
		if keys, _ := f.keys(stranger(i)); keys != nil {
			b.Fatal("a stranger has keys")
		}
	}
	b.ReportMetric(float64(testpeer.LiveHeap()-before)/1e6, "heap-MB")
	b.ReportMetric(float64(f.cache.Stats().Lookups)/now.Sub(time.Time{}).Seconds(), "lookups/s")
}
