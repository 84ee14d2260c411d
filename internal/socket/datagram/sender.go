package datagram

import (
	"runtime"
	"sync"

	"github.com/sig0proxy/sig0proxy/internal/base/panics"
)

// Beyond these limits a Sender drops datagrams, as a full socket buffer would.
const (
	maxQueuedPackets = 8192
	maxQueuedBytes   = 2 << 20
)

// A Sender writes datagrams from a goroutine of its own. Whatever is queued while
// it is busy or not yet scheduled leaves in one system call, so batches form
// under load and nothing waits for a timer. A batch may leave in any order.
type Sender struct {
	mu      sync.Mutex
	filling queue
	closed  bool
	wake    chan struct{}
	done    chan struct{}
}

type queue struct {
	data    []byte
	packets []packet
}

type packet struct {
	conn       *Conn
	to         Peer
	start, end int
}

// NewSender starts a Sender, which Close stops. A panic that guard recovers loses one batch.
func NewSender(guard panics.Guard) *Sender {
	s := &Sender{wake: make(chan struct{}, 1), done: make(chan struct{})}
	go s.run(guard)
	return s
}

// Send queues a copy of msg, and never blocks. On a dialled Conn, to is the zero
// Peer. It reports whether there was room.
func (s *Sender) Send(c *Conn, msg []byte, to Peer) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	q := &s.filling
	if s.closed || len(q.packets) == maxQueuedPackets || len(q.data)+len(msg) > maxQueuedBytes {
		return false
	}
	q.packets = append(q.packets, packet{c, to, len(q.data), len(q.data) + len(msg)})
	q.data = append(q.data, msg...)
	if len(q.packets) == 1 {
		s.wake <- struct{}{} // The last signal was taken before the queue was emptied.
	}
	return true
}

// Idle reports whether the next Send begins a batch.
func (s *Sender) Idle() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.filling.packets) == 0
}

// Close writes what is queued and stops the Sender.
func (s *Sender) Close() {
	s.mu.Lock()
	if !s.closed {
		s.closed = true
		close(s.wake)
	}
	s.mu.Unlock()
	<-s.done
}

func (s *Sender) run(guard panics.Guard) {
	defer close(s.done)
	var q queue
	w := newWriter()
	for range s.wake {
		runtime.Gosched() // Whoever else is ready to run may add to the batch.
		s.mu.Lock()
		q, s.filling = s.filling, queue{q.data[:0], q.packets[:0]}
		s.mu.Unlock()
		for rest := q.packets; len(rest) > 0; {
			n := 1
			for n < len(rest) && rest[n].conn == rest[0].conn {
				n++
			}
			_ = guard.Do(func() { w.write(rest[0].conn, q.data, rest[:n]) }) // A datagram may be lost.
			rest = rest[n:]
		}
		clear(q.packets)
	}
}
