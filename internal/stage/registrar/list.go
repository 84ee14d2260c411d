package registrar

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/state/replay"
)

// ErrNotHeld means that the ledger has nothing for a name.
var ErrNotHeld = errors.New("it has no lease and no owner")

// A Holding is what the ledger has for one name.
type Holding struct {
	Name, Zone wire.Name
	// Kind is "host", "instance", "claim", or "records" for leases and keyowner.
	Kind string
	// Key and Source say who took the name: a hash of the public key, and a network.
	Key, Source string
	// Host is an instance's.
	Host    wire.Name
	Records []Record
	// Unsettled means that an update is on its way, or that its outcome was never learnt.
	Unsettled bool
}

// A Record is one that was put in the zone under a holding.
type Record struct {
	wire.RR
	// Expires is zero if it has no lease.
	Expires time.Time
}

// List yields every holding, in no order. An error comes last, so that an entry which cannot
// be read hides no other.
func List(ctx context.Context, ledger replay.Ledger) iter.Seq2[Holding, error] {
	return func(yield func(Holding, error) bool) {
		var unreadable error
		for e, err := range ledger.Entries(ctx) {
			if err != nil {
				yield(Holding{}, err)
				return
			}
			t, err := tenureOf(e)
			if err != nil {
				unreadable = err
				continue
			}
			h := Holding{Name: t.name, Zone: t.zone, Kind: t.kind.String(), Key: t.holder, Source: t.source, Host: t.host, Unsettled: t.lockedUntil != never}
			for _, r := range t.records {
				h.Records = append(h.Records, Record{r.RR, r.expires.time()})
			}
			if !yield(h, nil) {
				return
			}
		}
		if unreadable != nil {
			yield(Holding{}, unreadable)
		}
	}
}

// Release ends the leases of a name at a time, and those of a host's instances. A running
// proxy then removes the records.
func Release(ctx context.Context, ledger replay.Ledger, name wire.Name, at time.Time) error {
	r := &Registrar{ledger: ledger}
	for pause := firstPause; ; pause = min(2*pause, lastPause) {
		err := r.begin(Upstream{}).release(ctx, name, moment(at.UnixMilli()))
		if err == nil {
			return nil
		}
		if !errors.Is(err, errLocked) || !sleep(ctx, pause) {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
}

func (tx *transaction) release(ctx context.Context, name wire.Name, at moment) error {
	named, err := tx.tenures(ctx, name)
	if err != nil {
		return err
	}
	if len(named[0].records) == 0 {
		return ErrNotHeld
	}
	instances, err := tx.tenures(ctx, named[0].instances...)
	if err != nil {
		return err
	}
	var entries []replay.Entry
	for _, t := range append(named, instances...) {
		if t.name != name && (t.host != name || t.holder != named[0].holder) {
			continue
		}
		for i, h := range t.records {
			if h.expires != never || h.writer != "" || t.kind != kindOrdinary { // The rest are others'.
				t.records[i].expires = at
			}
		}
		t.retryAt = never
		entries = append(entries, t.entry())
	}
	return tx.save(ctx, entries, replay.Limits{})
}
