//go:build !portable

package rawtcp

import (
	"errors"
	"os"
	"sync"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// maxEvents is how many sockets a loop reads before other goroutines get a turn.
	maxEvents = 128
	// maxReceived is the most that a Watcher is given at a time.
	maxReceived = 4096
)

// A loop is an epoll instance, which the runtime's own watches in turn.
type loop struct {
	file *os.File
	fd   int
	// bell is an eventfd in the instance. The runtime wakes the loop only for what is new, so
	// the loop rings when it has left something unread.
	bell int

	mu      sync.Mutex
	sockets map[int32]*socket
}

func newLoop() (*loop, error) {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, err
	}
	// The runtime watches only a file that does not block, and takes a deadline only for one that it watches.
	_ = unix.SetNonblock(fd, true)
	l := &loop{file: os.NewFile(uintptr(fd), "epoll"), fd: fd, sockets: map[int32]*socket{}}
	if l.bell, err = unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK); err != nil {
		return nil, errors.Join(err, l.file.Close())
	}
	if err := errors.Join(l.file.SetDeadline(time.Time{}), l.register(l.bell, unix.EPOLLIN|unix.EPOLLET)); err != nil {
		return nil, errors.Join(err, l.file.Close(), unix.Close(l.bell))
	}
	return l, nil
}

func (l *loop) register(fd int, events uint32) error {
	return unix.EpollCtl(l.fd, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: events, Fd: int32(fd)})
}

func (l *loop) add(s *socket) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.register(s.fd, unix.EPOLLIN|unix.EPOLLRDHUP) != nil {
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

// run waits for the runtime after each batch, even if more is ready. A goroutine that only
// yields would keep the runtime from looking at its other sockets.
func (l *loop) run() {
	defer unix.Close(l.bell)
	sockets, buf := make([]*socket, 0, maxEvents), make([]byte, maxReceived)
	raw, _ := l.file.SyscallConn() // It fails only for a nil file.
	_ = raw.Read(func(uintptr) (done bool) {
		ready, unfinished := l.ready(sockets)
		for _, s := range ready {
			unfinished = s.poll(buf) == len(buf) || unfinished
		}
		if clear(ready); unfinished {
			l.ring()
		}
		return false
	})
}

// stop makes run return.
func (l *loop) stop() { _ = l.file.Close() } // It fails only when closed.

func (l *loop) ring() {
	one := uint64(1)
	_, _, _ = unix.RawSyscall(unix.SYS_WRITE, uintptr(l.bell), uintptr(unsafe.Pointer(&one)), unsafe.Sizeof(one)) //nolint:gosec // The kernel's interface is pointers.
}

// ready appends the sockets that have something to read. It reports whether there may be
// others, or one has its end waiting too.
func (l *loop) ready(sockets []*socket) (_ []*socket, unfinished bool) {
	var events [maxEvents]unix.EpollEvent
	n, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, uintptr(l.fd), uintptr(unsafe.Pointer(&events)), maxEvents, 0, 0, 0) //nolint:gosec // As above.
	if errno != 0 {
		return sockets, errno == unix.EINTR
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, e := range events[:n] {
		if s := l.sockets[e.Fd]; s != nil {
			sockets, unfinished = append(sockets, s), unfinished || e.Events != unix.EPOLLIN
		}
	}
	return sockets, unfinished || n == maxEvents
}
