package listener

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/sig0proxy/sig0proxy/proxy"
)

// weights is what a connection counts as, against the limit. It follows the size of
// the buffers that a client can make it keep for as long as it is open.
var weights = [...]int{proxy.TCP: 1, proxy.TLS: 2, proxy.HTTPS: 4, proxy.QUIC: 4}

const (
	// heldPerConnection, times the limit, is the most that slow senders and readers
	// can make us keep.
	heldPerConnection = 16 << 10
	// minHeld is the least that this may be. All the HTTP requests that we admit may
	// come, or be answered, in one instant, and no client is slow for that.
	minHeld = maxWebRequests * (streamSize + 8<<10)
)

// A connTable holds the open connections of all listeners. When it runs out of places
// or of memory, those that have been still for longest make room, so that they cannot
// shut out a new client.
type connTable struct {
	held    atomic.Int64
	maxHeld int64

	mu            sync.Mutex
	limit, weight int
	open          map[*seat]struct{}
	closed        bool
	shed          uint64
}

func (t *connTable) init(limit int, maxHeld int64) {
	t.limit, t.open = limit, map[*seat]struct{}{}
	t.maxHeld = cmp.Or(maxHeld, max(minHeld, int64(limit)*heldPerConnection))
}

func (t *connTable) weightOf(s *seat) int { return min(weights[s.transport], t.limit) }

// add enters s, unless the table is full of connections with requests in progress.
func (t *connTable) add(s *seat) (entered bool) {
	for {
		entered, loser := t.enterOrEvict(s)
		if loser == nil {
			return entered
		}
		loser.occupant.evict()
	}
}

func (t *connTable) enterOrEvict(s *seat) (entered bool, loser *seat) {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch {
	case t.closed:
		return false, nil
	case t.weight+t.weightOf(s) > t.limit:
		t.shed++
		loser = t.stillest(func(other *seat) bool { return other.requests.Load() == 0 })
		t.delete(loser)
		return false, loser
	}
	t.open[s] = struct{}{}
	t.weight += t.weightOf(s)
	return true, nil
}

// relieve closes connections that hold more than their share, until the rest fit.
func (t *connTable) relieve() {
	for loser := t.evictHolder(); loser != nil; loser = t.evictHolder() {
		loser.occupant.abort()
	}
}

func (t *connTable) evictHolder() *seat {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.held.Load() <= t.maxHeld || len(t.open) == 0 {
		return nil
	}
	share := t.maxHeld / int64(len(t.open))
	loser := t.stillest(func(s *seat) bool { return s.holding() > share })
	if loser != nil {
		loser.writeOff()
		t.shed++
	}
	return loser
}

// stillest returns the eligible connection that has been still for longest, if any.
func (t *connTable) stillest(eligible func(*seat) bool) (loser *seat) {
	for s := range t.open {
		if (loser == nil || s.activeAt.Load() < loser.activeAt.Load()) && eligible(s) {
			loser = s
		}
	}
	return loser
}

func (t *connTable) remove(s *seat) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.delete(s)
}

func (t *connTable) delete(s *seat) {
	if _, open := t.open[s]; open {
		delete(t.open, s)
		t.weight -= t.weightOf(s)
	}
}

// close admits no more connections, and returns those that are open.
func (t *connTable) close() []*seat {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.closed = true
	return slices.Collect(maps.Keys(t.open))
}

func (t *connTable) countShed() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.shed++
}

func (t *connTable) stats() (open int, shed uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.open), t.shed
}
