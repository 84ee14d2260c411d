//go:build !portable

package rawtcp

import (
	"math/rand/v2"
	"net"
	"os"
	"runtime"
	"sync"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	maxLoops = 32
	// maxEvents is how many sockets a loop reads before other goroutines get a turn.
	maxEvents = 128
	// maxReceived is the most that a Watcher is given at a time.
	maxReceived = 4096
)

// A Poller reads many connections with one goroutine for each core. With a goroutine each,
// their stacks and buffers would crowd the processor's cache. The zero Poller is ready.
type Poller struct {
	start   sync.Once
	loops   []*loop
	running sync.WaitGroup
}

// A loop is an epoll instance, which the runtime's own watches in turn.
type loop struct {
	file *os.File
	fd   int

	mu      sync.Mutex
	sockets map[int32]*socket
}

// Watch passes w what arrives on conn, until w has had enough, or conn is read, written
// to other than by TryWrite, given a deadline or closed. A connection that cannot be watched is
// resumed at once.
func (p *Poller) Watch(conn net.Conn, w Watcher) {
	s, ok := conn.(*socket)
	if !ok {
		w.Resume()
		return
	}
	p.start.Do(p.startLoops)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.fd != closed && s.opened == nil && len(p.loops) > 0 {
		if l := p.loops[rand.IntN(len(p.loops))]; l.add(s) { //nolint:gosec // It is no secret.
			s.loop, s.watcher = l, w
			return
		}
	}
	w.Resume()
}

// Close waits for the Poller's goroutines. Every watch must have ended, and none may follow.
func (p *Poller) Close() {
	p.start.Do(func() {})
	for _, l := range p.loops {
		_ = l.file.Close() // It fails only when closed.
	}
	p.running.Wait()
}

// startLoops starts as many as the system allows.
func (p *Poller) startLoops() {
	for range min(runtime.GOMAXPROCS(0), maxLoops) {
		fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
		if err != nil {
			return
		}
		// The runtime watches only a file that does not block, and takes a deadline only for one that it watches.
		_ = unix.SetNonblock(fd, true)
		l := &loop{file: os.NewFile(uintptr(fd), "epoll"), fd: fd, sockets: map[int32]*socket{}}
		if l.file.SetDeadline(time.Time{}) != nil {
			_ = l.file.Close()
			return
		}
		p.loops = append(p.loops, l)
		p.running.Go(l.run)
	}
}

func (l *loop) add(s *socket) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if unix.EpollCtl(l.fd, unix.EPOLL_CTL_ADD, s.fd, &unix.EpollEvent{Events: unix.EPOLLIN, Fd: int32(s.fd)}) != nil {
		return false
	}
	l.sockets[int32(s.fd)] = s
	return true
}

func (l *loop) remove(s *socket) {
	l.mu.Lock()
	defer l.mu.Unlock()
	_ = unix.EpollCtl(l.fd, unix.EPOLL_CTL_DEL, s.fd, nil) // It fails only for one that was not added.
	delete(l.sockets, int32(s.fd))
}

func (l *loop) run() {
	var ready []*socket
	buf := make([]byte, maxReceived)
	raw, _ := l.file.SyscallConn()           // It fails only for a nil file.
	_ = raw.Read(func(uintptr) (done bool) { // It ends at Close.
		// The runtime is told only of what is new, so the instance has to be emptied.
		for ready = l.ready(ready[:0]); len(ready) > 0; ready = l.ready(ready[:0]) {
			for _, s := range ready {
				s.poll(buf)
			}
			clear(ready)
			runtime.Gosched()
		}
		return false
	})
}

// ready appends the sockets that have something to read.
func (l *loop) ready(sockets []*socket) []*socket {
	var events [maxEvents]unix.EpollEvent
	n, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, uintptr(l.fd), uintptr(unsafe.Pointer(&events)), maxEvents, 0, 0, 0) //nolint:gosec // The kernel's interface is pointers.
	if errno != 0 {                                                                                                            // Without a wait, not even a signal can fail it.
		return sockets
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, e := range events[:n] {
		if s := l.sockets[e.Fd]; s != nil {
			sockets = append(sockets, s)
		}
	}
	return sockets
}

// poll passes the watcher, if there still is one, what has arrived.
func (s *socket) poll(buf []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	t := transfer{buf: buf}
	if s.loop == nil || !t.receive(uintptr(s.fd)) {
		return
	}
	s.receiving = true
	s.mu.Unlock()
	more := s.watcher.Received(buf[:t.n])
	s.mu.Lock()
	if s.receiving = false; !more || t.n == 0 || s.loop == nil {
		s.endWatch()
	}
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
