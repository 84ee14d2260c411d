package registrar_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/permit"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/stage/registrar"
	"github.com/sig0proxy/sig0proxy/internal/state/replay"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

var seeds = flag.Uint64("seeds", 6, "histories for the model test")

const (
	// A record goes within punctual of its lease's end, or within recovery of the last trouble.
	punctual, recovery = time.Second, 50 * time.Second
	steps              = 150
	longestKeyLease    = 10 * time.Minute
)

// A replica is a process that can die at the worst moment: with its update on the way.
type replica struct {
	replay.Ledger
	*registrar.Registrar
	zone *zone
	// doom is 0, or says whether the next update is its last before (1) or after (2) it is applied.
	doom atomic.Int32
	dead atomic.Bool
}

var errDead = errors.New("the process is dead")

func (r *replica) Save(ctx context.Context, entries []replay.Entry, limits replay.Limits) error {
	if r.dead.Load() {
		return errDead
	}
	return r.Ledger.Save(ctx, entries, limits)
}

func (r *replica) upstream() registrar.Upstream {
	return registrar.Upstream{Ask: r.zone.ask, Send: func(ctx context.Context, grant *permit.Grant) (*wire.Message, error) {
		time.Sleep(20 * time.Millisecond) // So that expiries and renewals overlap.
		doom := r.doom.Swap(0)
		if doom == 0 && !r.dead.Load() {
			return r.zone.send(ctx, grant)
		}
		if r.dead.Store(true); doom == 2 {
			_, _ = r.zone.send(ctx, grant)
		}
		return nil, refusal.OutcomeUnknown.Because(errDead)
	}}
}

// A promise is what clients have been told of a record, and what they may have caused.
type promise struct {
	wire.RR
	// owner is the host, or else empty.
	owner             string
	mustStay, mayStay time.Time
}

// A world is two replicas, their zone, and the promises that the zone must keep.
type world struct {
	*testing.T
	rng      *rand.Rand
	zone     *zone
	replicas [2]*replica
	devices  []testpeer.Device
	promises []*promise
	// operators are the records that no lease may touch.
	operators []wire.RR
	troubled  time.Time
	away      bool
	seen      map[string]int
}

func TestLeasesAgainstAModel(t *testing.T) {
	seen := map[string]int{}
	for seed := range *seeds {
		synctest.Test(t, func(t *testing.T) {
			w := newWorld(t, rand.New(rand.NewPCG(seed, 9664)), seen)
			for range steps {
				w.step()
				w.wait(time.Duration(w.rng.IntN(40_000)) * time.Millisecond)
			}
			if w.drain(); t.Failed() {
				t.Logf("the seed is %d", seed)
			}
		})
	}
	for _, what := range []string{"applied", "name_taken", "outcome_unknown", "policy_undecided"} {
		if seen[what] == 0 {
			t.Errorf("no update ended as %s: %v", what, seen)
		}
	}
}

func newWorld(t *testing.T, rng *rand.Rand, seen map[string]int) *world {
	w := &world{T: t, rng: rng, zone: new(zone), seen: seen}
	ledger, options := newLedger(t), options
	options.LeaseMax, options.KeyLeaseMax = longestKeyLease, longestKeyLease
	for i := range w.replicas {
		r := &replica{Ledger: ledger, zone: w.zone}
		r.Registrar = registrar.New(options, r, updateTimeout)
		t.Cleanup(expiring(r.Registrar, r.upstream()))
		w.replicas[i] = r
	}
	// Two keys want each name.
	w.devices = []testpeer.Device{testpeer.NewDevice("a"), testpeer.NewDevice("a"), testpeer.NewDevice("b"), testpeer.NewDevice("b")}
	w.operate("add dhcp0 A 192.0.2.0")
	w.operate("add _hap._udp PTR operator._hap._udp")
	return w
}

func (w *world) step() {
	switch n := w.rng.IntN(20); {
	case n < 10:
		w.register()
	case n < 15:
		w.lease()
	case n < 16:
		w.operate(fmt.Sprintf("add %s TXT operator%d", []string{"dhcp1", "other"}[w.rng.IntN(2)], w.rng.IntN(3)))
	case n < 18:
		w.replicas[w.rng.IntN(2)].doom.Store(1 + w.rng.Int32N(2))
	case n < 19 || w.away:
		w.setAway(!w.away)
	}
	if w.away && w.rng.IntN(3) == 0 {
		w.setAway(false)
	}
}

// drain waits for every lease to end, which must leave nothing but the operator's records.
func (w *world) drain() {
	w.setAway(false)
	w.wait(longestKeyLease + 2*recovery)
	if entries, _, _ := w.replicas[0].Held(w.Context()); entries > 0 || len(w.zone.all()) != len(w.operators) {
		w.Errorf("%d entries are left, and %d records of which %d are the operator's", entries, len(w.zone.all()), len(w.operators))
	}
}

func (w *world) setAway(away bool) {
	w.away, w.troubled = away, time.Now()
	w.zone.setAway(away)
}

func (w *world) operate(change string) {
	if r := adds(testpeer.Update(zoneText, change))[0]; !slices.ContainsFunc(w.operators, r.Same) {
		w.zone.edit(change)
		w.operators = append(w.operators, r)
	}
}

func adds(update []byte) []wire.RR {
	return slices.DeleteFunc(testpeer.Must(testpeer.Scan(update).RRs(wire.Update)), func(r wire.RR) bool { return r.Class != dns.ClassINET })
}

func (w *world) pick(from ...uint32) uint32 { return from[w.rng.IntN(len(from))] }

// send reports whether the update was acknowledged, and whether it may have been applied.
func (w *world) send(update []byte) (acknowledged, possibly bool) {
	r := w.replicas[w.rng.IntN(2)]
	result, err := r.Apply(w.Context(), granted(w, update, r.upstream()))
	why, _ := refusal.Of(err)
	if err == nil && result.Reply.Rcode() == dns.RcodeSuccess {
		w.seen["applied"]++
		return true, true
	}
	w.seen[why.Label()]++
	return false, why == refusal.OutcomeUnknown
}

func (w *world) promiseOf(r wire.RR, owner string) *promise {
	i := slices.IndexFunc(w.promises, func(p *promise) bool { return p.Same(r) })
	if i < 0 {
		i, w.promises = len(w.promises), append(w.promises, &promise{RR: r})
	}
	w.promises[i].owner = owner
	return w.promises[i]
}

// grant notes a lease that began at some time since began.
func (p *promise) grant(began time.Time, seconds uint32, acknowledged bool) {
	lease := time.Duration(seconds) * time.Second
	if acknowledged {
		p.mustStay, p.mayStay = began.Add(lease), time.Now().Add(lease)
	} else if p.mayStay.Before(time.Now().Add(lease)) {
		p.mayStay = time.Now().Add(lease)
	}
}

func (w *world) lease() {
	seconds, began := w.pick(0, 30, 90, 300), time.Now()
	update := testpeer.WithLease(testpeer.Update(zoneText, fmt.Sprintf("add dhcp%d A 192.0.2.%d", w.rng.IntN(2), w.rng.IntN(3))), seconds)
	r := adds(update)[0]
	if seconds == 0 && slices.ContainsFunc(w.operators, r.Same) {
		return // The client may well delete it.
	}
	if acknowledged, possibly := w.send(update); possibly {
		p := w.promiseOf(r, "")
		if p.grant(began, seconds, acknowledged); !acknowledged && seconds == 0 {
			p.mustStay = time.Time{}
		}
	}
}

func (w *world) register() {
	d := w.devices[w.rng.IntN(len(w.devices))]
	d.Domain = zoneText
	lease := w.pick(0, 30, 90, 90, 300)
	keyLease := max(lease, w.pick(0, 120, 600))
	changes, listed := []string{fmt.Sprintf("add %s A 192.0.2.%d", d.Host, w.rng.IntN(2))}, []string{d.Host}
	for _, instance := range []string{d.Host + "1._hap._udp", d.Host + "2._hap._udp"} {
		switch w.rng.IntN(4) {
		case 0:
			continue
		case 1:
			changes = append(changes, "delete "+instance)
		default:
			changes = append(changes, d.Service(instance, []string{"_x", "_y"}[:w.rng.IntN(3)]...)...)
		}
		listed = append(listed, instance)
	}
	began, update := time.Now(), d.Register(lease, keyLease, changes...)
	acknowledged, possibly := w.send(update)
	if !possibly {
		return
	}
	// Of what the host had, the update replaces what it lists, and may cut short the rest.
	for _, p := range w.promises {
		subject := p.Name()
		if p.Type == dns.TypePTR {
			subject = wire.Canonical(p.Data)
		}
		switch end := began.Add(time.Duration(lease) * time.Second); {
		case p.owner != d.Host:
		case p.Type == dns.TypeKEY: // The stories check when those of instances go.
			p.mustStay = time.Time{}
			p.grant(began, keyLease, false)
		case !acknowledged:
			p.mustStay = time.Time{}
		case slices.Contains(listed, strings.TrimSuffix(subject.String(), "."+zoneText)):
			p.grant(began, 0, true)
		case end.Before(p.mayStay):
			p.mayStay = time.Now().Add(end.Sub(began))
			if end.Before(p.mustStay) {
				p.mustStay = end
			}
		}
	}
	for _, r := range adds(update) {
		if r.Type != dns.TypeKEY {
			w.promiseOf(r, d.Host).grant(began, lease, acknowledged)
			continue
		}
		w.promiseOf(r, d.Host).grant(began, keyLease, acknowledged)
		for _, instance := range listed[1:] {
			r.Owner = string(wire.MustName(instance + "." + zoneText))
			w.promiseOf(r, d.Host).grant(began, keyLease, false)
		}
	}
}

// wait lets time pass, and holds the zone against the promises every few seconds.
func (w *world) wait(d time.Duration) {
	for end := time.Now().Add(d); time.Now().Before(end); {
		time.Sleep(min(time.Until(end), 3*time.Second))
		synctest.Wait()
		for _, r := range w.replicas {
			if r.dead.Swap(false) || w.away {
				w.troubled = time.Now()
			}
		}
		w.check()
	}
}

func (w *world) check() {
	records, now := w.zone.all(), time.Now()
	describe := func(r wire.RR) string { return fmt.Sprintf("%s %s %q", r.Name(), dns.Type(r.Type), r.Data) }
	for _, r := range w.operators {
		if !slices.ContainsFunc(records, r.Same) {
			w.Fatalf("the operator's %s is gone", describe(r))
		}
	}
	for _, p := range w.promises {
		if now.Before(p.mustStay) && !slices.ContainsFunc(records, p.Same) {
			w.Fatalf("%s is gone %s early", describe(p.RR), p.mustStay.Sub(now))
		}
	}
	for _, r := range records {
		i := slices.IndexFunc(w.promises, func(p *promise) bool { return p.Same(r) })
		switch {
		case slices.ContainsFunc(w.operators, r.Same):
		case i < 0:
			w.Fatalf("nobody has asked for %s", describe(r))
		case now.Sub(w.promises[i].mayStay) > punctual && now.Sub(w.troubled) > recovery:
			w.Fatalf("%s has outlived its lease by %s", describe(r), now.Sub(w.promises[i].mayStay))
		}
	}
}
