package names

import (
	"context"
	"sync"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/base/panics"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names/internal/entry"
	"github.com/sig0proxy/sig0proxy/internal/names/internal/plan"
	"github.com/sig0proxy/sig0proxy/internal/stage/auditlog"
	"github.com/sig0proxy/sig0proxy/internal/state/ledger"
)

const (
	// sweepInterval is how often the ledger is asked what is due.
	sweepInterval = 500 * time.Millisecond
	// A sweep of all that is due is followed by a rest of restPerEntry for each entry that it has
	// read. Meanwhile, sweeps read only what has come due lately, with some overlap for slow writes.
	restPerEntry, overlap = 200 * time.Microsecond, 2 * time.Second
)

// A Site is what expiry needs of the proxy. Its functions are called from several goroutines.
type Site struct {
	Upstream func(zone wire.Name) Upstream
	// OffersName reports whether the rules let a stranger take a name.
	OffersName func(wire.Name) bool
	// Report is told of each try.
	Report func(auditlog.Expiry)
	Guard  panics.Guard
}

// An expirer is one call of Expire.
type expirer struct {
	*Registrar
	Site
	queue *dueQueue

	// swept is the time of the last sweep. The next of all that is due comes after restUntil.
	swept     entry.Time
	restUntil time.Time
	// quietUntil spaces out the reports of entries that cannot be read.
	quietUntil time.Time
}

// Expire removes records as their leases end, and carries out releases, until ctx ends. Each
// replica may run it.
func (r *Registrar) Expire(ctx context.Context, site Site) {
	x := &expirer{Registrar: r, Site: site, queue: newDueQueue()}
	var workers sync.WaitGroup
	defer workers.Wait()
	workers.Go(func() { site.Guard.Restart(ctx, func() { x.watchWaits(ctx) }) })
	for ctx.Err() == nil {
		_ = site.Guard.Do(func() { x.sweep(ctx) }) // The guard has reported it.
		for _, zone := range x.queue.assign() {
			workers.Go(func() {
				defer x.queue.retire(zone)
				_ = site.Guard.Do(func() { x.work(ctx, zone) })
			})
		}
		sleep(ctx, sweepInterval)
	}
}

// sweep queues what is due.
func (x *expirer) sweep(ctx context.Context) {
	now, whole, read := x.clock.now(), !time.Now().Before(x.restUntil), 0
	entries, _, err := x.ledger.Count(ctx)
	if err != nil {
		return // The store's health is watched elsewhere.
	}
	x.inUse.Store(entries > 0)
	if entries == 0 {
		return
	}
	from, quiet := entry.Never, time.Now().Before(x.quietUntil)
	if !whole {
		from = x.swept.Add(-overlap)
	}
	for stored, err := range x.ledger.Due(ctx, from.Time(), now.Time()) {
		if err != nil {
			return
		}
		read++
		if err := x.enqueue(stored); err != nil && !quiet {
			x.quietUntil = time.Now().Add(plan.LastRetry)
			x.report(auditlog.Expiry{Name: printable(stored.Name), Err: err})
		}
	}
	x.swept = now
	if whole {
		x.restUntil = time.Now().Add(time.Duration(read) * restPerEntry)
	}
}

// enqueue fails for an entry that cannot be read. That is left for a release that can.
func (x *expirer) enqueue(stored ledger.Entry) error {
	if x.queue.has(wire.Name(stored.Name)) {
		return nil
	}
	e, err := entry.Decode(stored)
	if err != nil {
		return err
	}
	due := dueName{name: e.Name, client: e.Source, since: e.FirstEnd(), toRelease: e.Release.Pending()}
	if e.Kind == entry.Ordinary { // A stranger can make any number of keys, but a signer cannot.
		due.client += e.Key
	}
	x.queue.add(e.Zone, due)
	return nil
}

func printable(name string) wire.Name {
	if !wire.IsName(name) {
		return ""
	}
	return wire.Name(name)
}

// watchWaits frees the names that a clock which was far ahead has locked or put off. It looks at
// the start, and whenever the clock has gone back.
func (x *expirer) watchWaits(ctx context.Context) {
	for {
		var again <-chan time.Time
		if x.endLongWaits(ctx) != nil {
			again = time.After(plan.LastRetry)
		}
		select {
		case <-x.clock.wentBack:
		case <-again:
		case <-ctx.Done():
			return
		}
	}
}

func (x *expirer) endLongWaits(ctx context.Context) error {
	for stored, err := range x.ledger.Entries(ctx) {
		if err != nil {
			return err
		}
		if e, err := entry.Decode(stored); err == nil && e.WaitsTooLong(x.clock.now(), x.settings.UpdateTimeout) {
			if _, _, err := x.run(ctx, job{planner: x.settings.EndWait(e.Name), wait: storeTimeout}); err != nil {
				return err
			}
		}
	}
	return nil
}
