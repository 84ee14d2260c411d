package listener

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/sig0proxy/sig0proxy/internal/state/budget"
	"github.com/sig0proxy/sig0proxy/proxy"
)

// weights is what a connection counts as, against the limit. It follows the size of
// the buffers that a client can make it keep for as long as it is open.
var weights = [...]int{proxy.TCP: 1, proxy.TLS: 2, proxy.HTTPS: 4, proxy.QUIC: 4}

const (
	// maxWeight is the most of those. A source that has no more is never cut off for another.
	maxWeight = 4
	// heldPerConnection, times the limit, is the most that slow senders and readers
	// can make us keep.
	heldPerConnection = 16 << 10
	// minHeld is the least that this may be. All the HTTP requests that we admit may
	// come, or be answered, in one instant, and no client is slow for that.
	minHeld = maxWebRequests * (streamSize + 8<<10)
)

// A connTable holds the open connections of all listeners. When it runs out of places
// or of memory, those that have been still for longest make room, so that they cannot
// shut out a new client. A source that has most of the places gives them up first.
type connTable struct {
	held    atomic.Int64
	maxHeld int64

	mu                  sync.Mutex
	limit, weight       int
	maxSockets, sockets int
	// byNetwork is the weight of each source.
	byNetwork map[netip.Prefix]int
	open      map[*seat]struct{}
	closed    bool
	shed      uint64
}

func (t *connTable) init(limit, maxSockets int, maxHeld int64) {
	t.maxSockets, t.byNetwork = cmp.Or(maxSockets, limit), map[netip.Prefix]int{}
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
	case t.weight+t.weightOf(s) > t.limit, t.sockets+s.sockets() > t.maxSockets:
		t.shed++
		loser = t.loserTo(s)
		t.delete(loser)
		return false, loser
	}
	t.open[s] = struct{}{}
	t.count(s, 1)
	return true, nil
}

// loserTo returns the connection that has to make room for s, if any. One with requests in
// progress goes only if its source has over three quarters of the table, and s is another's.
func (t *connTable) loserTo(s *seat) *seat {
	forWeight := t.weight+t.weightOf(s) > t.limit
	helps := func(other *seat) bool { return forWeight || other.sockets() > 0 }
	for network, weight := range t.byNetwork {
		if 4*weight <= 3*t.weight {
			continue
		}
		its := func(other *seat) bool { return other.network == network && helps(other) }
		loser := t.stillest(func(other *seat) bool { return its(other) && other.idle() })
		if loser == nil && network != s.network && weight > maxWeight {
			loser = t.stillest(its)
		}
		if loser != nil || network == s.network {
			return loser
		}
	}
	return t.stillest(func(other *seat) bool { return helps(other) && other.idle() })
}

// evictIdleSocket frees a descriptor, if a connection can do without its own.
func (t *connTable) evictIdleSocket() bool {
	t.mu.Lock()
	loser := t.stillest(func(s *seat) bool { return s.sockets() > 0 && s.idle() })
	t.mu.Unlock()
	if loser != nil {
		t.countShed()
		loser.occupant.evict()
	}
	return loser != nil
}

// reassign counts s for the client that its load balancer has named.
func (t *connTable) reassign(s *seat, client proxy.Source) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if _, open := t.open[s]; open {
		t.count(s, -1)
		s.network = budget.NetworkOf(client.Addr.Addr())
		t.count(s, 1)
	}
}

// count adds s to the totals, or with a sign of -1 takes it out.
func (t *connTable) count(s *seat, sign int) {
	weight := sign * t.weightOf(s)
	t.weight, t.sockets = t.weight+weight, t.sockets+sign*s.sockets()
	if t.byNetwork[s.network] += weight; t.byNetwork[s.network] == 0 {
		delete(t.byNetwork, s.network)
	}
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
		t.count(s, -1)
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
