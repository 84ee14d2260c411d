package registrar_test

import (
	"context"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/permit"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/stage/registrar"
	"github.com/sig0proxy/sig0proxy/internal/state/replay"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
)

// slow returns the zone at the end of a link that holds each update back.
func (z *zone) slow(delay time.Duration) registrar.Upstream {
	return registrar.Upstream{Ask: z.ask, Send: func(ctx context.Context, grant *permit.Grant) (*wire.Message, error) {
		time.Sleep(delay)
		return z.send(ctx, grant)
	}}
}

func TestARenewalAndAnExpiryNeverCross(t *testing.T) {
	for renewAt := 20 * time.Second; renewAt < 40*time.Second; renewAt += 750 * time.Millisecond {
		for _, delays := range [][2]time.Duration{{5 * time.Second, 0}, {0, 5 * time.Second}} {
			synctest.Test(t, func(t *testing.T) {
				z, ledger := new(zone), newLedger(t)
				renewing := registrar.New(options, ledger, updateTimeout)
				defer expiring(registrar.New(options, ledger, updateTimeout), z.slow(delays[0]))()
				update := testpeer.WithLease(testpeer.Update(zoneText, "add www A 192.0.2.1"), 30)
				testpeer.Must(renewing.Apply(t.Context(), granted(t, update, z.upstream())))

				time.Sleep(renewAt)
				testpeer.Must(renewing.Apply(t.Context(), granted(t, update, z.slow(delays[1]))))
				time.Sleep(20 * time.Second)
				if !slices.ContainsFunc(z.all(), adds(update)[0].Same) {
					t.Errorf("renewed after %s with the delays %v, the record is gone", renewAt, delays)
				}
				time.Sleep(20 * time.Second)
				if len(z.all()) > 0 {
					t.Errorf("renewed after %s with the delays %v, the record never expires", renewAt, delays)
				}
			})
		}
	}
}

// forgetful is a ledger that fails from the moment that an update leaves.
type forgetful struct {
	replay.Ledger
	down bool
}

func (l *forgetful) Save(ctx context.Context, entries []replay.Entry, limits replay.Limits) error {
	if l.down {
		return replay.ErrUnavailable
	}
	return l.Ledger.Save(ctx, entries, limits)
}

func TestALeaseThatWasNotStoredIsNotAcknowledged(t *testing.T) {
	add := testpeer.Update(zoneText, "add www A 192.0.2.1")
	for name, c := range map[string]struct {
		update []byte
		want   refusal.Reason
	}{
		"longer":    {testpeer.WithLease(add, 900), refusal.None},
		"shorter":   {testpeer.WithLease(add, 30), refusal.OutcomeUnknown},
		"permanent": {add, refusal.OutcomeUnknown},
	} {
		z, ledger := new(zone), &forgetful{Ledger: newLedger(t)}
		r := registrar.New(options, ledger, updateTimeout)
		testpeer.Must(r.Apply(t.Context(), granted(t, testpeer.WithLease(add, 300), z.upstream())))
		_, err := r.Apply(t.Context(), granted(t, c.update, registrar.Upstream{Ask: z.ask, Send: func(ctx context.Context, g *permit.Grant) (*wire.Message, error) {
			ledger.down = true
			return z.send(ctx, g)
		}}))
		if got, _ := refusal.Of(err); got != c.want {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestARecordAddedForGoodOutlivesALeaseFromBeforeLeasesWereOff(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		z, ledger, off := new(zone), newLedger(t), options
		add := testpeer.Update(zoneText, "add www A 192.0.2.1")
		testpeer.Must(registrar.New(options, ledger, updateTimeout).Apply(t.Context(), granted(t, testpeer.WithLease(add, 30), z.upstream())))

		off.Leases = false
		r, req := registrar.New(off, ledger, updateTimeout), granted(t, add, z.upstream())
		defer expiring(r, z.upstream())()
		synctest.Wait()
		if !r.Concerns(testpeer.Must(policy.Parse("policy", "")), req.Message) {
			t.Fatal("the update would go past the ledger")
		}
		testpeer.Must(r.Apply(t.Context(), req))
		time.Sleep(time.Minute)
		if len(z.all()) != 1 {
			t.Errorf("the zone holds %v", z.all())
		}
	})
}

func TestAnUnreadableEntryHidesNoOther(t *testing.T) {
	z, ledger := new(zone), newLedger(t)
	r := registrar.New(options, ledger, updateTimeout)
	for _, label := range []string{"a", "z"} {
		testpeer.Must(r.Apply(t.Context(), granted(t, testpeer.WithLease(testpeer.Update(zoneText, "add "+label+" A 192.0.2.1"), 30), z.upstream())))
	}
	damaged := replay.Entry{Name: string(wire.MustName("m." + zoneText)), Value: []byte{0xFF}}
	if err := ledger.Save(t.Context(), []replay.Entry{damaged}, replay.Limits{}); err != nil {
		t.Fatal(err)
	}
	var failed []bool
	for _, err := range registrar.List(t.Context(), ledger) {
		failed = append(failed, err != nil)
	}
	if !slices.Equal(failed, []bool{false, false, true}) {
		t.Errorf("these failed: %v, want only the last of three", failed)
	}
}

// A server can go on answering queries while its updates wait, as for a disk.
func TestAnUpdateThatTheServerHoldsUpStillExpires(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		z, moving := new(zone), make(chan struct{})
		r := registrar.New(options, newLedger(t), updateTimeout)
		queued := registrar.Upstream{Ask: z.ask, Send: func(ctx context.Context, grant *permit.Grant) (*wire.Message, error) {
			select {
			case <-moving:
				return z.send(ctx, grant)
			case <-ctx.Done():
				return nil, ctx.Err()
			}
		}}
		defer expiring(r, queued)()
		if _, err := r.Apply(t.Context(), granted(t, testpeer.WithLease(testpeer.Update(zoneText, "add www A 192.0.2.1"), 30), queued)); err == nil {
			t.Fatal("it was acknowledged")
		}
		time.Sleep(2 * time.Minute)
		z.edit("add www A 192.0.2.1")
		close(moving)
		if time.Sleep(time.Minute); len(z.all()) > 0 {
			t.Error("the record never expires")
		}
	})
}

func TestAnotherLeasesRecordIsNotTakenForTheOperators(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		z, r := new(zone), registrar.New(options, newLedger(t), updateTimeout)
		defer expiring(r, z.upstream())()
		leasedFor := func(seconds uint32) []byte {
			return testpeer.WithLease(testpeer.Update(zoneText, "add www A 192.0.2.1"), seconds)
		}
		overtake := sync.OnceFunc(func() { testpeer.Must(r.Apply(t.Context(), granted(t, leasedFor(30), z.upstream()))) })
		req := granted(t, leasedFor(120), z.upstream())
		req.Upstream.Ask = func(ctx context.Context, name wire.Name, qtype uint16) (*wire.Message, error) {
			overtake()
			return z.ask(ctx, name, qtype)
		}
		testpeer.Must(r.Apply(t.Context(), req))
		if time.Sleep(time.Minute); len(z.all()) != 1 {
			t.Error("the record has gone before the end of the lease that was granted last")
		}
		if time.Sleep(2 * time.Minute); len(z.all()) > 0 {
			t.Error("the record never expires")
		}
	})
}
