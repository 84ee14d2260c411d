//go:build !portable

package rawtcp

import (
	"math/rand/v2"
	"net"
	"runtime"
	"sync"
)

const maxLoops = 32

// A Poller reads many connections with one goroutine for each core. With a goroutine each,
// their stacks and buffers would crowd the processor's cache. The zero Poller is ready.
type Poller struct {
	mu      sync.Mutex
	loops   []*loop
	running sync.WaitGroup
}

// Watch passes w what arrives on conn, until w has had enough, or conn is read, written
// to other than by TryWrite, given a deadline or closed. A connection that cannot be watched is
// resumed at once.
func (p *Poller) Watch(conn net.Conn, w Watcher) {
	if s, ok := conn.(*socket); !ok || !s.watch(p.pick(), w) {
		w.Resume()
	}
}

// Close waits for the Poller's goroutines. Every watch must have ended, and none may follow.
func (p *Poller) Close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, l := range p.loops {
		l.stop()
	}
	p.running.Wait()
}

// pick returns a loop, which is a new one until there are enough, or nil if none can be made.
func (p *Poller) pick() *loop {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.loops) >= min(runtime.GOMAXPROCS(0), maxLoops) {
		return p.loops[rand.IntN(len(p.loops))] //nolint:gosec // It is no secret.
	}
	l, err := newLoop()
	if err != nil {
		return nil
	}
	p.loops = append(p.loops, l)
	p.running.Go(l.run)
	return l
}

func (s *socket) watch(l *loop, w Watcher) (watched bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if watched = l != nil && s.fd != closed && s.opened == nil && l.add(s); watched {
		s.loop, s.watcher = l, w
	}
	return watched
}

// poll passes the watcher, if there still is one, what has arrived, and returns its size.
func (s *socket) poll(buf []byte) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	t := transfer{buf: buf}
	if s.loop == nil || !t.receive(uintptr(s.fd)) {
		return 0
	}
	s.receiving = true
	s.mu.Unlock()
	more := s.watcher.Received(buf[:t.n])
	s.mu.Lock()
	if s.receiving = false; !more || t.n == 0 || s.loop == nil {
		s.endWatch()
	}
	return t.n
}

// endWatch needs s.mu.
func (s *socket) endWatch() {
	if s.loop != nil {
		s.loop.remove(s)
		s.loop = nil
	}
	if s.watcher != nil && !s.receiving {
		s.watcher.Resume()
		s.watcher = nil
	}
}
