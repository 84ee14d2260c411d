package registrar

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/permit"
	"github.com/sig0proxy/sig0proxy/internal/state/replay"
)

const (
	// sweepInterval is how often the ledger is asked what is due, and sweepSize for how much.
	sweepInterval, sweepSize = 500 * time.Millisecond, 32
	// An expiry that fails is tried again after a tenth of its delay so far, within these.
	firstRetry, lastRetry = time.Second, 30 * time.Second
)

// An Expiry is one try at taking records out of a zone.
type Expiry struct {
	Zone, Name wire.Name
	Records    []wire.RR
	// Late is how long ago the first of their leases ended.
	Late time.Duration
	// Err is nil if they are gone.
	Err error
}

// Expire removes records as their leases end, until ctx does. Each replica may run it. It
// tells report of each try, from several goroutines.
func (r *Registrar) Expire(ctx context.Context, upstreamOf func(zone wire.Name) Upstream, report func(Expiry)) {
	for ctx.Err() == nil {
		if !r.sweep(ctx, upstreamOf, report) {
			sleep(ctx, sweepInterval)
		}
	}
}

// sweep deals with some of what is due, and reports whether to go on at once.
func (r *Registrar) sweep(ctx context.Context, upstreamOf func(wire.Name) Upstream, report func(Expiry)) (more bool) {
	asking, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	if entries, _, err := r.ledger.Held(asking); err == nil {
		r.holds.Store(entries > 0)
	}
	due, err := r.ledger.Due(asking, time.Now(), sweepSize)
	if err != nil {
		return false // The store's health is watched elsewhere.
	}
	var (
		all      sync.WaitGroup
		advanced atomic.Bool
	)
	for _, e := range due {
		all.Go(func() {
			expiry := r.expire(ctx, e, upstreamOf)
			if expiry.Err == nil || errors.Is(expiry.Err, errLocked) { // Then another replica is at it.
				advanced.Store(true)
			}
			if ctx.Err() == nil && !errors.Is(expiry.Err, errLocked) && (expiry.Err != nil || len(expiry.Records) > 0) {
				r.progress.note(expiry)
				report(expiry)
			}
		})
	}
	all.Wait()
	return advanced.Load() && len(due) == sweepSize
}

func (r *Registrar) expire(ctx context.Context, e replay.Entry, upstreamOf func(wire.Name) Upstream) Expiry {
	t, err := tenureOf(e)
	if err != nil { // It is left for a release that can read it, but must not stand in the way.
		e.Due = time.Now().Add(lastRetry)
		return Expiry{Name: wire.Name(e.Name), Err: errors.Join(err, r.save(ctx, []replay.Entry{e}, replay.Limits{}))}
	}
	tx, left := r.begin(upstreamOf(t.zone)), t.clone()
	expiry := Expiry{Zone: t.zone, Name: t.name}
	if first := t.firstExpiry(); first != never {
		expiry.Late = max(0, tx.began.time().Sub(first.time()))
	}
	// Should it fail, this is what stays.
	t.retryAt = tx.began.add(min(max(firstRetry, expiry.Late/10), lastRetry))
	tx.draft.Zone, tx.before[t.name], tx.after[t.name] = t.zone, t, left

	if t.lockedUntil != never {
		if expiry.Err = tx.reconcile(ctx, left); expiry.Err != nil {
			_ = r.save(ctx, []replay.Entry{t.entry()}, replay.Limits{}) // It only puts off the next try.
			return expiry
		}
	}
	hadKey := left.hasKey()
	expiry.Records = left.drop(func(h held) bool { return h.expires != never && h.expires <= tx.began })
	if hadKey && !left.hasKey() && left.kind != kindOrdinary { // The name must be free for the next.
		expiry.Records = append(expiry.Records, left.drop(holders)...)
	}
	expiry.Err = tx.remove(ctx, left, expiry.Records)
	return expiry
}

// remove takes records out of the zone, so that left is what stays.
func (tx *transaction) remove(ctx context.Context, left *tenure, deletions []wire.RR) error {
	if len(deletions) == 0 {
		left.tidy()
		left.lockedUntil, left.retryAt = never, never
		return tx.save(ctx, []replay.Entry{left.entry()}, replay.Limits{})
	}
	grant, err := permit.Upkeep(permit.Draft{Zone: left.zone, Changes: deletions})
	if err != nil {
		return err
	}
	reply, err := tx.commit(ctx, grant)
	if err == nil && reply.Rcode() != dns.RcodeSuccess {
		return fmt.Errorf("the upstream answered %s", wire.RcodeName(reply.Rcode()))
	}
	return err
}

// reconcile forgets the records that an update of unknown outcome has not left in the zone.
func (tx *transaction) reconcile(ctx context.Context, t *tenure) error {
	// The server may still have that update in its queue, which a query would pass by.
	if _, err := tx.holds(ctx, notInUse(t.name)); err != nil {
		return err
	}
	hadKey := t.hasKey()
	for _, h := range slices.Clone(t.records) {
		found, err := tx.find(ctx, h.Name(), h.Type)
		switch {
		case err != nil && h.Type != dns.TypePTR: // A set of those may be too large to ask for.
			return err
		case err == nil && !found.Hidden && !slices.ContainsFunc(found.Records, h.Same):
			t.drop(func(other held) bool { return other.Same(h.RR) })
		}
	}
	if hadKey && !t.hasKey() && t.kind != kindOrdinary { // The name was never taken, so what looks like ours is another's.
		t.drop(holders)
	}
	return nil
}

// Stats is how expiry is doing in this process.
type Stats struct {
	// Expired counts records, and Failures tries.
	Expired, Failures uint64
	// Lag is the longest that a record has lately been seen to outlive its lease.
	Lag time.Duration
}

// progress keeps the worst lag for as long as a retry can take to show it again.
type progress struct {
	mu       sync.Mutex
	stats    Stats
	laggedAt time.Time
}

const lagMemory = 2 * lastRetry

func (p *progress) note(e Expiry) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if e.Err == nil {
		p.stats.Expired += uint64(len(e.Records))
	} else {
		p.stats.Failures++
	}
	if e.Late >= p.stats.Lag || time.Since(p.laggedAt) > lagMemory {
		p.stats.Lag, p.laggedAt = e.Late, time.Now()
	}
}

// Stats returns the counts so far.
func (r *Registrar) Stats() Stats {
	p := &r.progress
	p.mu.Lock()
	defer p.mu.Unlock()
	if time.Since(p.laggedAt) > lagMemory {
		p.stats.Lag = 0
	}
	return p.stats
}
