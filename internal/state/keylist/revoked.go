package keylist

import (
	"context"
	"fmt"
	"sync/atomic"

	"github.com/sig0proxy/sig0proxy/internal/state/storeerr"
	"github.com/sig0proxy/sig0proxy/internal/trust/fingerprint"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// Revoked is a proxy's copy of the revocations. Only a restore takes a key out of it: a store that
// is away, or has lost its data, does not. A nil Revoked has no keys.
type Revoked struct {
	lists   *Lists
	report  func(News)
	inForce atomic.Pointer[revokedKeys]
	loaded  atomic.Bool

	// turn is a lock that a caller can stop waiting for. It guards the fields below it.
	turn  chan struct{}
	known map[fingerprint.Fingerprint]Revocation
	// version is the list's at the last Refresh that left nothing to do, or else nil.
	version *string
}

// revokedKeys is immutable.
type revokedKeys struct {
	fingerprints map[fingerprint.Fingerprint]bool
	// signers has Keys without their fingerprints, which is how a signature names them.
	signers map[Key]fingerprint.Fingerprint
}

// News is what a Refresh has found.
type News struct {
	// Changes are of the keys that have been revoked or restored. They are in force already.
	Changes []Revocation
	// First means that the list had not been read before.
	First bool
	// Lost counts the revocations that the store had lost, and now has again.
	Lost int
}

// NewRevoked returns an empty copy. Refresh calls report, which must not block, if there is news.
func NewRevoked(lists *Lists, report func(News)) *Revoked {
	r := &Revoked{lists: lists, report: report, turn: make(chan struct{}, 1), known: map[fingerprint.Fingerprint]Revocation{}}
	r.inForce.Store(new(revokedKeys))
	return r
}

// Len returns the number of keys that are revoked.
func (r *Revoked) Len() int {
	if r == nil {
		return 0
	}
	return len(r.inForce.Load().fingerprints)
}

// Has reports whether a key is revoked. It takes no lock.
func (r *Revoked) Has(key *sigzero.PublicKey) bool {
	return r.Len() > 0 && r.inForce.Load().fingerprints[fingerprint.Of(key)]
}

// Signer returns the revoked key that had the name, algorithm and tag of a signature. It is only a
// hint, for a signature whose key is not at hand.
func (r *Revoked) Signer(s *sigzero.Signature) (_ fingerprint.Fingerprint, found bool) {
	f, found := r.inForce.Load().signers[Key{Name: s.Signer, Algorithm: s.Algorithm, Tag: s.KeyTag}]
	return f, found
}

// Load is Refresh, unless the whole list has been read before.
func (r *Revoked) Load(ctx context.Context) error {
	if r == nil || r.loaded.Load() {
		return nil
	}
	return r.Refresh(ctx)
}

// Refresh brings the copy up to date, as far as it can, and writes back what the store has lost.
func (r *Revoked) Refresh(ctx context.Context) error {
	if r == nil {
		return nil
	}
	select {
	case r.turn <- struct{}{}:
		defer func() { <-r.turn }()
	case <-ctx.Done():
		return fmt.Errorf("%w: %w", storeerr.ErrUnavailable, ctx.Err())
	}
	if r.version != nil {
		if version, err := r.lists.revocations.version(ctx); err != nil || version == *r.version {
			return err
		}
	}
	version, stored, err := r.lists.revocations.all(ctx)
	if changes := r.learn(stored); len(changes) > 0 {
		r.report(News{Changes: changes, First: !r.loaded.Load()})
	}
	if err != nil {
		return err
	}
	r.loaded.Store(true)
	if lost := r.newerThan(stored); len(lost) > 0 {
		r.version = nil
		if lost, err = r.lists.Merge(ctx, lost); len(lost) > 0 {
			r.report(News{Lost: len(lost)})
		}
		return err
	}
	r.version = &version
	return nil
}

// learn takes in those revocations that are not older than ours, and returns the ones that matter.
func (r *Revoked) learn(stored []Revocation) (changes []Revocation) {
	for _, next := range stored {
		if old := r.known[next.Fingerprint]; !old.Time.After(next.Time) {
			r.known[next.Fingerprint] = next
			if old.inForce() != next.inForce() || next.inForce() && old.Key != next.Key {
				changes = append(changes, next)
			}
		}
	}
	if len(changes) > 0 {
		inForce := revokedKeys{map[fingerprint.Fingerprint]bool{}, map[Key]fingerprint.Fingerprint{}}
		for f, revocation := range r.known {
			if revocation.inForce() {
				inForce.fingerprints[f] = true
				inForce.signers[Key{Name: revocation.Name, Algorithm: revocation.Algorithm, Tag: revocation.Tag}] = f
			}
		}
		r.inForce.Store(&inForce)
	}
	return changes
}

func (r *Revoked) newerThan(stored []Revocation) (newer []Revocation) {
	current := make(map[fingerprint.Fingerprint]bool, len(stored))
	for _, s := range stored {
		current[s.Fingerprint] = s.Time.Equal(r.known[s.Fingerprint].Time)
	}
	for f, revocation := range r.known {
		if !current[f] {
			newer = append(newer, revocation)
		}
	}
	return newer
}
