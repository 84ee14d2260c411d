package listener

import (
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/state/budget"
	"github.com/sig0proxy/sig0proxy/proxy"
)

// A seat is a connection's place in the table, and what it keeps alive.
type seat struct {
	table     *connTable
	occupant  occupant
	transport proxy.Transport
	// network is its client's. It is guarded by the table's lock.
	network netip.Prefix

	requests atomic.Int32 // in progress
	// activeAt is when a request last came in whole or was answered, or a write ended.
	activeAt atomic.Int64

	mu     sync.Mutex // Guards held, and the setting of closed.
	held   int64
	closed atomic.Bool
}

// An occupant is a connection as the table sees it. None of its methods blocks.
type occupant interface {
	// wrapUp has it take no more requests, and end once it has answered the others.
	wrapUp()
	// evict ends it at once, and abort also drops what the client has not read. Both
	// vacate its seat.
	evict()
	abort()
}

// take enters s in the table, if there is room.
func (s *seat) take(table *connTable, by occupant, from proxy.Source) bool {
	s.table, s.occupant, s.transport, s.network = table, by, from.Transport, budget.NetworkOf(from.Addr.Addr())
	s.touch()
	return table.add(s)
}

// vacate leaves s in the table while requests are in progress, since they keep its
// buffers alive.
func (s *seat) vacate() {
	if s.writeOff(); s.requests.Load() == 0 {
		s.table.remove(s)
	}
}

// hold notes that so many more bytes, or fewer, wait on the client's pleasure. If all
// connections together hold too much, some are closed, and this may be one of them.
func (s *seat) hold(bytes int) {
	if bytes == 0 {
		return
	}
	s.mu.Lock()
	over := false
	if !s.closed.Load() {
		s.held += int64(bytes)
		over = s.table.held.Add(int64(bytes)) > s.table.maxHeld
	}
	s.mu.Unlock()
	if over && bytes > 0 {
		s.table.relieve()
	}
}

func (s *seat) holding() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.held
}

// writeOff takes s out of the total for good.
func (s *seat) writeOff() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.table.held.Add(-s.held)
	s.held = 0
	s.closed.Store(true)
}

func (s *seat) idle() bool { return s.requests.Load() == 0 }

// sockets is how many descriptors it takes.
func (s *seat) sockets() int {
	if s.transport == proxy.QUIC {
		return 0
	}
	return 1
}

func (s *seat) beginRequest() { s.requests.Add(1) }

func (s *seat) endRequest() (left int32) {
	s.touch()
	if left = s.requests.Add(-1); left == 0 && s.closed.Load() {
		s.table.remove(s)
	}
	return left
}

// started is the zero of activeAt. The time since then takes one reading of the clock, and
// the time of day two.
var started = time.Now()

func (s *seat) touch() { s.activeAt.Store(int64(time.Since(started))) }

func (s *seat) idleSince() time.Time {
	if s.requests.Load() > 0 {
		return time.Now()
	}
	return started.Add(time.Duration(s.activeAt.Load()))
}
