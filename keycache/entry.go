package keycache

import (
	"crypto/sha256"
	"slices"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/base/budget"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

const (
	maxKeyLifetime     = time.Hour
	maxAbsenceLifetime = time.Minute
	// retryInterval is the time before a lookup that failed, or found nothing new, is
	// tried again.
	retryInterval = time.Second
)

// A fingerprint identifies a set of trust anchors.
type fingerprint = [sha256.Size]byte

// A purpose is the reason for a lookup.
type purpose int

const (
	fill    purpose = iota // Nothing fresh is cached.
	refresh                // Keys in use will soon expire.
	recheck                // No fresh key is the one wanted.
)

// An entry is what is known of one name. It is replaced, never modified.
type entry struct {
	// anchors are the trust anchors that the entry is valid under.
	anchors fingerprint
	keys    []*sigzero.PublicKey
	// err is why the last lookup failed. Keys from before it are still valid.
	err error

	expires, refreshAt time.Time
	// recheckAt is when a request for a key that is not in keys may next cause a lookup.
	// It is zero until such a lookup has found nothing new.
	recheckAt time.Time
	// renewals is the name's budget, kept from entry to entry. It is nil until the name has had keys.
	renewals *budget.Bucket
}

// keyBytes is about the memory that the keys take. Each has its name twice.
func (e *entry) keyBytes() (n int64) {
	const overhead = 200
	for _, key := range e.keys {
		n += int64(overhead + 2*len(key.Name()) + len(key.Data()))
	}
	return n
}

func (e *entry) isKnown() bool { return e != nil && e.renewals != nil }

func (e *entry) isFresh(anchors fingerprint, now time.Time) bool {
	return e != nil && now.Before(e.expires) && e.anchors == anchors
}

func (e *entry) satisfies(want func(*sigzero.PublicKey) bool) bool {
	return len(e.keys) > 0 && (want == nil || slices.ContainsFunc(e.keys, want))
}

// canAnswer reports whether a request can be answered from e without a lookup.
func (e *entry) canAnswer(want func(*sigzero.PublicKey) bool, anchors fingerprint, now time.Time) bool {
	return e.isFresh(anchors, now) && (len(e.keys) == 0 || now.Before(e.recheckAt) || e.satisfies(want))
}

func (e *entry) answer(want func(*sigzero.PublicKey) bool) ([]*sigzero.PublicKey, error) {
	if e.err != nil && !e.satisfies(want) {
		return nil, e.err
	}
	return e.keys, nil
}

// next returns the entry that follows e, which may be nil, after a lookup.
func (e *entry) next(found lookupResult, why purpose, anchors fingerprint, now time.Time) *entry {
	hasKeys := e.isFresh(anchors, now) && len(e.keys) > 0
	if hasKeys && !found.certain {
		// Whoever can drop or forge a reply must not be able to take keys away.
		kept := *e
		kept.err = found.err
		if why == recheck {
			kept.recheckAt = now.Add(retryInterval)
		}
		return &kept
	}
	n := &entry{anchors: anchors, keys: found.keys, err: found.err}
	if e.isKnown() {
		n.renewals = e.renewals
	} else if len(n.keys) > 0 {
		n.renewals = newRenewals(now)
	}
	life := found.expires.Sub(now)
	switch {
	case len(n.keys) > 0:
		life = min(life, maxKeyLifetime)
		n.expires, n.refreshAt = now.Add(life), now.Add(life-life/4)
	case found.err != nil, n.isKnown() && !found.certain:
		n.expires = now.Add(retryInterval)
	default:
		n.expires = now.Add(min(life, maxAbsenceLifetime))
	}
	if hasKeys && why == recheck && slices.EqualFunc(e.keys, n.keys, (*sigzero.PublicKey).Equal) {
		n.recheckAt = now.Add(retryInterval)
	}
	return n
}
