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
var weights = [...]int{proxy.TCP: 1, proxy.TLS: 2, proxy.HTTPS: 4}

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
	open          map[*conn]struct{}
	closed        bool
	shed          uint64
}

func (t *connTable) init(limit int, maxHeld int64) {
	t.limit, t.open = limit, map[*conn]struct{}{}
	t.maxHeld = cmp.Or(maxHeld, max(minHeld, int64(limit)*heldPerConnection))
}

func (t *connTable) weightOf(c *conn) int { return min(weights[c.source.Transport], t.limit) }

// add enters c, unless the table is full of connections with requests in progress.
func (t *connTable) add(c *conn) (entered bool) {
	for {
		entered, loser := t.enterOrEvict(c)
		if loser == nil {
			return entered
		}
		_ = loser.Close() // It is owed nothing.
	}
}

func (t *connTable) enterOrEvict(c *conn) (entered bool, loser *conn) {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch {
	case t.closed:
		return false, nil
	case t.weight+t.weightOf(c) > t.limit:
		t.shed++
		loser = t.stillest(func(other *conn) bool { return other.requests.Load() == 0 })
		t.delete(loser)
		return false, loser
	}
	t.open[c] = struct{}{}
	t.weight += t.weightOf(c)
	return true, nil
}

// relieve closes connections that hold more than their share, until the rest fit.
func (t *connTable) relieve() {
	for loser := t.evictHolder(); loser != nil; loser = t.evictHolder() {
		loser.abort()
	}
}

func (t *connTable) evictHolder() *conn {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.held.Load() <= t.maxHeld || len(t.open) == 0 {
		return nil
	}
	share := t.maxHeld / int64(len(t.open))
	loser := t.stillest(func(c *conn) bool { return c.holding() > share })
	if loser != nil {
		loser.writeOff()
		t.shed++
	}
	return loser
}

// stillest returns the eligible connection that has been still for longest, if any.
func (t *connTable) stillest(eligible func(*conn) bool) (loser *conn) {
	for c := range t.open {
		if (loser == nil || c.activeAt.Load() < loser.activeAt.Load()) && eligible(c) {
			loser = c
		}
	}
	return loser
}

func (t *connTable) remove(c *conn) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.delete(c)
}

func (t *connTable) delete(c *conn) {
	if _, open := t.open[c]; open {
		delete(t.open, c)
		t.weight -= t.weightOf(c)
	}
}

// close admits no more connections, and returns those that are open.
func (t *connTable) close() []*conn {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.closed = true
	return slices.Collect(maps.Keys(t.open))
}

func (t *connTable) stats() (open int, shed uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.open), t.shed
}
