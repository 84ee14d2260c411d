package listener

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/sig0proxy/sig0proxy/internal/base/budget"
	"github.com/sig0proxy/sig0proxy/proxy"
)

// weights says how many times a connection counts against the limit. A transport weighs more
// if a client can make its connections keep larger buffers.
var weights = [...]int{proxy.TCP: 1, proxy.TLS: 2, proxy.HTTPS: 4, proxy.QUIC: 4}

const (
	// maxWeight is the largest weight. A source that has no more keeps its busy connections.
	maxWeight = 4
	// bufferedPerConnection, times the limit, is the most bytes that we buffer for slow clients.
	bufferedPerConnection = 16 << 10
	// minBuffered is the lower bound on that. It has room for all the HTTP requests that we
	// admit, because they may arrive or be answered at once without any client being slow.
	minBuffered = maxHTTPRequests * (streamSize + 8<<10)
)

// A connTable has the open connections of all listeners. When it runs out of slots or
// memory, it closes the least recently active, so that they cannot keep a new client out.
// A source that has most of the slots loses its connections first.
type connTable struct {
	buffered    atomic.Int64
	maxBuffered int64

	mu                  sync.Mutex
	limit, weight       int
	maxSockets, sockets int
	// byNetwork is the weight of each source.
	byNetwork map[netip.Prefix]int
	open      map[*slot]struct{}
	closed    bool
	shed      uint64
}

func (t *connTable) init(limit, maxSockets int, maxBuffered int64) {
	t.maxSockets, t.byNetwork = cmp.Or(maxSockets, limit), map[netip.Prefix]int{}
	t.limit, t.open = limit, map[*slot]struct{}{}
	t.maxBuffered = cmp.Or(maxBuffered, max(minBuffered, int64(limit)*bufferedPerConnection))
}

func (t *connTable) weightOf(s *slot) int { return min(weights[s.transport], t.limit) }

// add puts s in the table, unless that is full of connections with requests in progress.
func (t *connTable) add(s *slot) (added bool) {
	for {
		added, victim := t.tryAdd(s)
		if victim == nil {
			return added
		}
		victim.connection.evict()
	}
}

func (t *connTable) tryAdd(s *slot) (added bool, victim *slot) {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch {
	case t.closed:
		return false, nil
	case t.weight+t.weightOf(s) > t.limit, t.sockets+s.sockets() > t.maxSockets:
		t.shed++
		victim = t.victimFor(s)
		t.delete(victim)
		return false, victim
	}
	t.open[s] = struct{}{}
	t.count(s, 1)
	return true, nil
}

// victimFor returns the connection to close for s, if any. One with requests in progress is
// chosen only if its source has over three quarters of the table, and s is from another source.
func (t *connTable) victimFor(s *slot) *slot {
	forWeight := t.weight+t.weightOf(s) > t.limit
	helps := func(other *slot) bool { return forWeight || other.sockets() > 0 }
	for network, weight := range t.byNetwork {
		if 4*weight <= 3*t.weight {
			continue
		}
		fromNetwork := func(other *slot) bool { return other.network == network && helps(other) }
		victim := t.leastRecentlyActive(func(other *slot) bool { return fromNetwork(other) && other.idle() })
		if victim == nil && network != s.network && weight > maxWeight {
			victim = t.leastRecentlyActive(fromNetwork)
		}
		if victim != nil || network == s.network {
			return victim
		}
	}
	return t.leastRecentlyActive(func(other *slot) bool { return helps(other) && other.idle() })
}

// evictIdleSocket closes an idle connection, if there is one, to free its descriptor.
func (t *connTable) evictIdleSocket() bool {
	t.mu.Lock()
	victim := t.leastRecentlyActive(func(s *slot) bool { return s.sockets() > 0 && s.idle() })
	t.mu.Unlock()
	if victim != nil {
		t.countShed()
		victim.connection.evict()
	}
	return victim != nil
}

// reassign counts s for the client that its load balancer has named.
func (t *connTable) reassign(s *slot, client proxy.Source) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if _, open := t.open[s]; open {
		t.count(s, -1)
		s.network = budget.NetworkOf(client.Addr.Addr())
		t.count(s, 1)
	}
}

// count adds s to the totals, or with a sign of -1 takes it out.
func (t *connTable) count(s *slot, sign int) {
	weight := sign * t.weightOf(s)
	t.weight, t.sockets = t.weight+weight, t.sockets+sign*s.sockets()
	t.byNetwork[s.network] += weight
	if t.byNetwork[s.network] == 0 {
		delete(t.byNetwork, s.network)
	}
}

// enforceBufferLimit closes connections that buffer more than their share, until the rest fit.
func (t *connTable) enforceBufferLimit() {
	for victim := t.victimForMemory(); victim != nil; victim = t.victimForMemory() {
		victim.connection.abort()
	}
}

// victimForMemory returns a connection to close, and stops counting its bytes, if too many are buffered.
func (t *connTable) victimForMemory() *slot {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.buffered.Load() <= t.maxBuffered || len(t.open) == 0 {
		return nil
	}
	share := t.maxBuffered / int64(len(t.open))
	victim := t.leastRecentlyActive(func(s *slot) bool { return s.bufferedBytes() > share })
	if victim != nil {
		victim.markClosed()
		t.shed++
	}
	return victim
}

// leastRecentlyActive returns the eligible connection that has been inactive for longest, if any.
func (t *connTable) leastRecentlyActive(eligible func(*slot) bool) (victim *slot) {
	for s := range t.open {
		if (victim == nil || s.activeAt.Load() < victim.activeAt.Load()) && eligible(s) {
			victim = s
		}
	}
	return victim
}

func (t *connTable) remove(s *slot) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.delete(s)
}

func (t *connTable) delete(s *slot) {
	if _, open := t.open[s]; open {
		delete(t.open, s)
		t.count(s, -1)
	}
}

// close admits no more connections, and returns those that are open.
func (t *connTable) close() []*slot {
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
