package keylist

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/state/storeerr"
	"github.com/sig0proxy/sig0proxy/internal/trust/fingerprint"
)

// maxRevocations is for the whole list. A thief can make keys that fall on one page, so a limit for
// each page would let a few hundred of them keep another from being revoked.
const maxRevocations = 60_000

var errTooManyRevocations = fmt.Errorf("%w: it has room for 60,000 keys that are or were revoked", storeerr.ErrFull)

// A Revocation is the last thing that an operator did to a key: revoke it, or restore it. Of two
// for one key, the later counts.
type Revocation struct {
	Key
	Time     time.Time `json:"time"`
	Restored bool      `json:"restored,omitempty"`
}

// Check returns an error if a revocation that comes from outside cannot be stored.
func (r Revocation) Check() error {
	switch name, _ := wire.ParseName(r.Name); {
	case r.Fingerprint == fingerprint.Fingerprint{}:
		return errors.New("a revocation has no fingerprint")
	case r.Time.IsZero():
		return fmt.Errorf("the revocation of %s has no time", r.Fingerprint)
	case name.String() != r.Name:
		return fmt.Errorf("the revocation of %s has the name %.300q, which must be in lower case and end with a dot", r.Fingerprint, r.Name)
	}
	return nil
}

// Revocations returns all revocations, also those that were restored, as they were at one moment.
// With an error, it returns those that it could read.
func (l *Lists) Revocations(ctx context.Context) ([]Revocation, error) {
	_, all, err := l.revocations.all(ctx)
	return all, err
}

// Merge stores each revocation that is later than the one which its key has, all or none. It returns
// those that it stored.
func (l *Lists) Merge(ctx context.Context, revocations []Revocation) (stored []Revocation, err error) {
	for _, r := range revocations {
		if err := r.Check(); err != nil {
			return nil, err
		}
	}
	return l.revise(ctx, revocations, func(old, next Revocation) (Revocation, bool) { return next, next.Time.After(old.Time) })
}

// Revoke revokes keys, all or none. It returns those that were not revoked before, or only by fingerprint.
func (l *Lists) Revoke(ctx context.Context, keys []Key, now time.Time) ([]Revocation, error) {
	return l.set(ctx, keys, now, false)
}

// Restore takes revocations back, all or none. It returns the keys that were revoked before.
func (l *Lists) Restore(ctx context.Context, keys []Key, now time.Time) ([]Revocation, error) {
	return l.set(ctx, keys, now, true)
}

func (l *Lists) set(ctx context.Context, keys []Key, now time.Time, restored bool) ([]Revocation, error) {
	wanted := make([]Revocation, len(keys))
	for i, key := range keys {
		wanted[i] = Revocation{key, now.UTC().Truncate(time.Millisecond), restored}
	}
	return l.revise(ctx, wanted, func(old, next Revocation) (Revocation, bool) {
		if !next.Time.After(old.Time) { // An operator's order counts, whichever clock is behind.
			next.Time = old.Time.Add(time.Millisecond)
		}
		if next.Name == "" && old.Name != "" {
			next.Key = old.Key
		}
		// Without its name, a key is not recognised in the signatures that a pass rule would forward.
		gainsName := next.inForce() && old.Name == "" && next.Name != ""
		return next, old.inForce() != next.inForce() || gainsName
	})
}

// inForce is false for the zero Revocation.
func (r Revocation) inForce() bool { return !r.Restored && !r.Time.IsZero() }

// revise stores what choose makes of each revocation, given the stored one or else the zero one.
func (l *Lists) revise(ctx context.Context, wanted []Revocation, choose func(old, next Revocation) (_ Revocation, store bool)) (stored []Revocation, err error) {
	pages, wantedIn := byPage(wanted)
	before, _ := l.Revocations(ctx) // Only the pages that change must be readable, and edit says if they are not.
	var room int
	begin := func() { stored, room = nil, maxRevocations-len(before) }
	err = l.revocations.edit(ctx, pages, begin, func(page byte, rows []Revocation) ([]Revocation, error) {
		index := make(map[fingerprint.Fingerprint]int, len(rows))
		for i, r := range rows {
			index[r.Fingerprint] = i
		}
		for _, next := range wantedIn[page] {
			var old Revocation
			i, found := index[next.Fingerprint]
			if found {
				old = rows[i]
			}
			next, store := choose(old, next)
			switch {
			case !store:
				continue
			case found:
				rows[i] = next
			case room <= 0:
				return nil, errTooManyRevocations
			default:
				index[next.Fingerprint] = len(rows)
				rows, room = append(rows, next), room-1
			}
			stored = append(stored, next)
		}
		return rows, nil
	})
	select { // After an error too, since it may have been written.
	case l.changed <- struct{}{}:
	default:
	}
	if err != nil {
		return nil, err
	}
	return stored, nil
}

// Changed tells one listener when this process may have changed the revocations.
func (l *Lists) Changed() <-chan struct{} { return l.changed }
