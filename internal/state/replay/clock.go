package replay

import (
	"errors"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/base/remedy"
)

// Signature windows are checked against the wall clock, which can step either way. So a store keeps a
// mark until the steady clock also says that it has expired. It also records the seconds whose marks
// it has dropped. If the clock steps back to such a second, a signature that ends in it is refused.

const (
	// longestLife is more than any signature's window.
	longestLife = 2 * time.Hour
	// recheck is the longest wait before the wall clock is read again.
	recheck = time.Minute
	// usualLife is how long after signing most clients' marks expire.
	usualLife = 5*time.Minute + time.Second + linger
)

// ErrForgotten means that the store cannot tell a signature from a replay.
var ErrForgotten = remedy.With(
	errors.New("the clock has gone back, and the replay store has already dropped the marks for this time"),
	"correct the clock; if it is correct already, signed updates fail until it passes the latest time that it showed before")

// An instant is a reading of two clocks, in milliseconds.
type instant struct {
	// wall is Unix time, and steady never steps.
	wall, steady int64
}

var started = time.Now()

func systemClock() instant {
	now := time.Now()
	return instant{wall: now.UnixMilli(), steady: now.Sub(started).Milliseconds()}
}

// deadline returns the steady time at which the wall clock should show expiry, but not more
// than limit from now.
func (now instant) deadline(expiry int64, limit time.Duration) int64 {
	return now.steady + min(expiry-now.wall, limit.Milliseconds())
}

// usualExpiry is the expiry of a usual signature that is made now.
func (now instant) usualExpiry() int64 {
	return Mark{Until: time.Unix(now.wall/1000, 0).Add(usualLife - linger)}.expiry()
}

// isLocal tells a local mark by its expiry, which is all that the file has.
func isLocal(expiry int64) bool { return expiry%1000 != 0 }

// storedSecond is the second in which the file's record of a mark expires.
func storedSecond(expiry int64) int64 { return (expiry + margin.Milliseconds()) / 1000 }
