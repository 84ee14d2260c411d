package replay

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/state/storeerr"
)

// MaxOutcome is the size of the largest outcome.
const MaxOutcome = 512

const (
	// linger keeps a mark through the last second of its window, and for one more
	// in which a request verified at that moment can reach the store.
	linger = 2 * time.Second
	// margin keeps it longer still while its update is in flight, and for replicas
	// whose clocks are behind.
	margin = 30 * time.Second
)

// After any error from Begin, the update must not be forwarded.
var (
	ErrFull        = storeerr.ErrFull
	ErrUnavailable = storeerr.ErrUnavailable
	// ErrInFlight means that the update's first copy has no outcome: the context ended first, or that
	// copy's process was killed. It may have been applied, so the update is never sent again.
	ErrInFlight = errors.New("the same update is still in flight")
	// ErrExpired means that a window ended between verifying and Begin, so that the
	// store may have forgotten the mark.
	ErrExpired = errors.New("the signature expired before the update could be sent")
	// ErrAmbiguous means that only shared marks were known: the update is another
	// signer's, or a part of a co-signed one that has been split.
	ErrAmbiguous = errors.New("another key signed the same update in the same second")

	errNoMarks = errors.New("an update needs at least one mark")
)

// A Mark stands for one signature.
type Mark struct {
	// Digest is a hash of the data that the signature covers.
	Digest [32]byte
	// Until is the end of the signature's window.
	Until time.Time
	// Shared says that Digest covers only what the co-signers of an update have in
	// common, so that knowing it does not make an update a repeat.
	Shared bool
	// Local says that there is no signature, and that Until comes from our own clock.
	Local bool
}

// expiry returns when the mark may be forgotten, in Unix milliseconds. Windows
// are judged by the wall clock, so marks must be too. Only a signature's is a whole second.
func (m Mark) expiry() int64 {
	expiry := m.Until.Add(linger).UnixMilli()
	if m.Local {
		return expiry | 1
	}
	return (expiry + 999) / 1000 * 1000
}

// A Store remembers marks and the outcomes of their updates.
type Store interface {
	// Begin remembers all marks atomically. If none was known it returns a Pending, and
	// the caller forwards the update.
	//
	// If an unshared mark was known, the update is a repeat. Its new marks are joined
	// to the first one's outcome, which Begin waits for and returns with a nil Pending.
	// If the first is released meanwhile, Begin starts over.
	//
	// If the marks may have been known before a step of the clock, Begin returns
	// ErrForgotten or ErrInFlight.
	//
	// After an error, none of the new marks remains once the store works again.
	//
	// If only shared marks were known, Begin remembers no unshared one, and returns
	// ErrAmbiguous. A shared mark lives as long as the longest window it was seen with.
	Begin(ctx context.Context, marks []Mark) (pending Pending, outcome []byte, err error)
	// Touch returns the live trace that all the names have, or else the zero Trace. In the same step
	// it sets their trace to mine until the given time, but a trace of the same Datagram stays. A zero
	// mine clears them, which needs no room.
	Touch(ctx context.Context, names [][32]byte, mine Trace, until time.Time) (last Trace, err error)
}

// A Pending is an update that is marked and may be forwarded, but has no outcome yet. The first call of
// either method is final, even if it fails: the store then retries by itself. Both work with a context
// that has ended.
type Pending interface {
	// Finish records the outcome: 1 to MaxOutcome bytes that mean nothing to the store.
	Finish(ctx context.Context, outcome []byte) error
	// Release forgets an update that is known not to have been sent.
	Release(ctx context.Context) error
}

// distinct checks marks, and returns each digest once, with its latest window.
func distinct(marks []Mark, now int64) ([]Mark, error) {
	if len(marks) == 0 {
		return nil, errNoMarks
	}
	kept := make([]Mark, 0, len(marks))
	for _, m := range marks {
		switch i := slices.IndexFunc(kept, func(k Mark) bool { return k.Digest == m.Digest }); {
		case m.expiry() <= now:
			return nil, ErrExpired
		case i < 0:
			kept = append(kept, m)
		case m.Until.After(kept[i].Until):
			kept[i] = m
		}
	}
	return kept, nil
}

// A completer is a store's side of a [Pending]. Only its first successful call has any effect.
type completer interface {
	record(ctx context.Context, outcome []byte) error
	forget(ctx context.Context) error
}

// pendingUpdate enforces the rules of [Pending] for every store.
type pendingUpdate struct {
	completer          completer
	finished, released bool
}

func (c *pendingUpdate) Finish(ctx context.Context, outcome []byte) error {
	if c.released {
		return errors.New("the update was released")
	}
	c.finished = true
	if len(outcome) == 0 || len(outcome) > MaxOutcome {
		return fmt.Errorf("an outcome has 1 to %d bytes, not %d", MaxOutcome, len(outcome))
	}
	return c.completer.record(ctx, outcome)
}

func (c *pendingUpdate) Release(ctx context.Context) error {
	if c.finished || c.released {
		return nil
	}
	c.released = true
	return c.completer.forget(ctx)
}
