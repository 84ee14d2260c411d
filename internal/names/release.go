package names

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names/internal/entry"
	"github.com/sig0proxy/sig0proxy/internal/names/internal/plan"
	"github.com/sig0proxy/sig0proxy/internal/state/ledger"
)

const (
	// lockWait is how long a release waits for an update of the name to end.
	lockWait = 30 * time.Second
	// releasePoll is the time between looks at how far a proxy has come.
	releasePoll = 50 * time.Millisecond
)

// Release orders that a name be freed, with a host's instances, and waits a while for a running
// proxy to do so. If done is false, the order stays until one does. A name of which the ledger
// knows nothing is released only within that wait.
func Release(ctx context.Context, l ledger.Ledger, name wire.Name, wait time.Duration) (done bool, err error) {
	r := New(Options{Ledger: l}, lockWait)
	if done, err = r.release(ctx, name, wait); err != nil {
		return false, fmt.Errorf("%s: %w", name, err)
	}
	return done, nil
}

func (r *Registrar) release(ctx context.Context, name wire.Name, wait time.Duration) (done bool, err error) {
	if _, _, err := r.run(ctx, job{planner: r.settings.OrderRelease(name), wait: lockWait}); err != nil {
		return false, err
	}
	release, err := r.awaitRelease(ctx, name, wait)
	if err == nil && (release.Stage == entry.Failed || release.Stage == entry.Unlisted) {
		_, _, err = r.run(context.WithoutCancel(ctx), job{planner: r.settings.WithdrawRelease(name), wait: lockWait})
		why := cmp.Or(release.Why, plan.NotHeld+" in the store, and no running proxy has looked for one in the zone")
		return false, errors.Join(errors.New(why), err)
	}
	return release.Stage == entry.NotReleased, err
}

// awaitRelease returns the state of a name's release, once that is no longer pending, or the time
// is up.
func (r *Registrar) awaitRelease(ctx context.Context, name wire.Name, wait time.Duration) (entry.Release, error) {
	waiting, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	for {
		e, err := r.loadOne(context.WithoutCancel(ctx), name)
		if err != nil {
			return entry.Release{}, err
		}
		if !e.Release.Pending() || !sleep(waiting, releasePoll) {
			return e.Release, nil
		}
	}
}
