package names

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names/internal/entry"
	"github.com/sig0proxy/sig0proxy/internal/state/ledger"
)

// A Holding is what the ledger has for one name.
type Holding struct {
	Name, Zone wire.Name
	// Kind is "host", "instance", "claim", or "records" for leases and keyowner.
	Kind string
	// Key and Source say who took the name: a hash of the public key or a TSIG key's name, and
	// a network.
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

// ErrUnreadable ends a list that is whole but for entries that cannot be read.
var ErrUnreadable = errors.New("not every entry can be read")

// List yields every holding, in no order. An error comes last, so that an entry which cannot be
// read hides no other.
func List(ctx context.Context, l ledger.Ledger) iter.Seq2[Holding, error] {
	return readable(l.Entries(ctx), holdingOf)
}

// readable yields what convert makes of each entry that has records.
func readable[T any](entries iter.Seq2[ledger.Entry, error], convert func(*entry.Entry) T) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		var (
			none       T
			unreadable int
			example    error
		)
		for stored, err := range entries {
			if err != nil {
				yield(none, err)
				return
			}
			switch e, err := entry.Decode(stored); {
			case err != nil:
				unreadable, example = unreadable+1, err
			case e.Len() > 0 && !yield(convert(e), nil):
				return
			}
		}
		if unreadable > 0 {
			yield(none, fmt.Errorf("%w: %d left out, such as %w", ErrUnreadable, unreadable, example))
		}
	}
}

func holdingOf(e *entry.Entry) Holding {
	h := Holding{Name: e.Name, Zone: e.Zone, Kind: e.Kind.String(), Key: e.Key, Source: e.Source, Host: e.Host, Unsettled: e.LockedUntil != entry.Never}
	for _, r := range e.All() {
		h.Records = append(h.Records, Record{r.RR, r.Expires.Time()})
	}
	return h
}
