package names

import (
	"sync"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/names/internal/entry"
)

const (
	// smallestStep is the least change of the wall clock that is doubted.
	smallestStep = time.Second
	// doubtTime is how long a step must last before it is believed.
	doubtTime = time.Minute
	// clientSkew is how far a client's clock is usually allowed to be from ours.
	clientSkew = 5 * time.Minute
)

// A clock follows the wall clock, but goes on as before for a while when that steps. Otherwise a
// moment's wrong time would end every lease, or lock a name for as long as the step is.
type clock struct {
	wall func() time.Time
	// wentBack gets a value when a step back has been believed.
	wentBack chan struct{}

	mu sync.Mutex
	// believed is the wall time at the last reading that was believed, and at is its monotonic time.
	believed entry.Time
	at       time.Time
	// doubtedSince is zero unless the two clocks disagree.
	doubtedSince time.Time
}

func newClock(wall func() time.Time) *clock {
	if wall == nil {
		wall = time.Now
	}
	return &clock{wall: wall, wentBack: make(chan struct{}, 1), believed: entry.At(wall()), at: time.Now()}
}

// read returns the time, and when a lease begins that is granted now. dated says that the client's
// signature bears the wall clock out, as it does when a machine wakes from sleep.
func (c *clock) read(dated bool) (now, leaseStart entry.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	wall, at := entry.At(c.wall()), time.Now()
	now = c.believed.Add(at.Sub(c.at))
	step := wall.Time().Sub(now.Time())
	if step.Abs() >= smallestStep && c.doubtedSince.IsZero() {
		c.doubtedSince = at
	}
	switch {
	case step.Abs() < smallestStep:
	case at.Sub(c.doubtedSince) < doubtTime && dated && step.Abs() > clientSkew:
		return now, max(now, wall)
	case at.Sub(c.doubtedSince) < doubtTime:
		return now, now
	case step < 0:
		select {
		case c.wentBack <- struct{}{}:
		default:
		}
	}
	c.believed, c.at, c.doubtedSince = wall, at, time.Time{}
	return wall, wall
}

func (c *clock) now() entry.Time {
	now, _ := c.read(false)
	return now
}
