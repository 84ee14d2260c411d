package listener

import (
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/base/budget"
	"github.com/sig0proxy/sig0proxy/proxy"
)

// A slot is a connection's entry in the table. It counts the connection's requests and buffered bytes.
type slot struct {
	table      *connTable
	connection connection
	transport  proxy.Transport
	// network is that of the client. It is guarded by the table's lock.
	network netip.Prefix

	requests atomic.Int32 // in progress
	// activeAt is when a request last came in whole or was answered, or a write ended.
	activeAt atomic.Int64

	mu       sync.Mutex // Guards buffered, and the setting of closed.
	buffered int64
	closed   atomic.Bool
}

// A connection is what the table needs from the owner of a slot. None of its methods blocks.
type connection interface {
	// shutDown stops it from taking requests. It closes when those in progress are answered.
	shutDown()
	// evict closes it at once. abort also drops what the client has not read. Both
	// release its slot.
	evict()
	abort()
}

// acquire adds s to the table, if there is room.
func (s *slot) acquire(table *connTable, owner connection, from proxy.Source) bool {
	s.table, s.connection, s.transport, s.network = table, owner, from.Transport, budget.NetworkOf(from.Addr.Addr())
	s.touch()
	return table.add(s)
}

// release removes s from the table. If requests are in progress, the last of them does
// that, because they still use the connection's buffers.
func (s *slot) release() {
	s.markClosed()
	if s.requests.Load() == 0 {
		s.table.remove(s)
	}
}

// addBuffered adds to the bytes that are buffered for this client, or subtracts from them. If all
// connections together have too many, some are closed, and this may be one of them.
func (s *slot) addBuffered(bytes int) {
	if bytes == 0 {
		return
	}
	s.mu.Lock()
	over := false
	if !s.closed.Load() {
		s.buffered += int64(bytes)
		over = s.table.buffered.Add(int64(bytes)) > s.table.maxBuffered
	}
	s.mu.Unlock()
	if over && bytes > 0 {
		s.table.enforceBufferLimit()
	}
}

func (s *slot) bufferedBytes() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.buffered
}

// markClosed marks s as closed, and takes its bytes out of the table's total.
func (s *slot) markClosed() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.table.buffered.Add(-s.buffered)
	s.buffered = 0
	s.closed.Store(true)
}

func (s *slot) idle() bool { return s.requests.Load() == 0 }

// sockets is how many descriptors it takes.
func (s *slot) sockets() int {
	if s.transport == proxy.QUIC {
		return 0
	}
	return 1
}

func (s *slot) beginRequest() { s.requests.Add(1) }

func (s *slot) endRequest() (left int32) {
	s.touch()
	if left = s.requests.Add(-1); left == 0 && s.closed.Load() {
		s.table.remove(s)
	}
	return left
}

// started is the zero of activeAt. time.Since reads one clock, where time.Now reads two.
var started = time.Now()

func (s *slot) touch() { s.activeAt.Store(int64(time.Since(started))) }

func (s *slot) idleSince() time.Time {
	if s.requests.Load() > 0 {
		return time.Now()
	}
	return started.Add(time.Duration(s.activeAt.Load()))
}
