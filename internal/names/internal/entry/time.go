package entry

import (
	"cmp"
	"time"
)

// A Time is in Unix milliseconds. Replicas share times, so they are the wall clock's.
type Time int64

// Never is the end of what has no lease, and the zero of other times.
const Never Time = 0

// At converts a time.
func At(t time.Time) Time { return Time(t.UnixMilli()) }

// Add returns the time d later.
func (t Time) Add(d time.Duration) Time { return t + Time(d.Milliseconds()) }

// Reached reports whether t has come by now.
func (t Time) Reached(now Time) bool { return t != Never && t <= now }

// Time returns the zero time for Never.
func (t Time) Time() time.Time {
	if t == Never {
		return time.Time{}
	}
	return time.UnixMilli(int64(t))
}

// Earlier returns the first of two ends.
func Earlier(a, b Time) Time { return cmp.Or(min(a, b), a, b) }

// Later returns the last of two ends.
func Later(a, b Time) Time {
	if a == Never || b == Never {
		return Never
	}
	return max(a, b)
}
