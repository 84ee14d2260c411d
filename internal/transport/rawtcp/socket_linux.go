//go:build !portable

package rawtcp

import (
	"net"
	"net/netip"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// A socket is an accepted connection. It begins as a bare descriptor, which a [Poller] can
// watch, and is given to the runtime when first it has to wait or has a deadline.
type socket struct {
	local  net.Addr // that of its listener, even if a wildcard
	remote netip.AddrPort

	// mu is held during each call on fd, so that its number cannot pass to another socket.
	mu     sync.Mutex
	fd     int   // or closed
	opened *conn // It owns fd, once it is set.

	loop    *loop // nil once the watch is to end
	watcher Watcher
	// receiving means that the watcher is at work, and cannot be resumed yet.
	receiving bool
}

const closed = -1

// A fileConn is a socket as the runtime has it.
type fileConn struct {
	*os.File
	socket *socket
}

func (f fileConn) LocalAddr() net.Addr  { return f.socket.LocalAddr() }
func (f fileConn) RemoteAddr() net.Addr { return f.socket.RemoteAddr() }

func (s *socket) LocalAddr() net.Addr  { return s.local }
func (s *socket) RemoteAddr() net.Addr { return net.TCPAddrFromAddrPort(s.remote) }

// with calls use, which must not block, on the socket as a connection of the runtime's.
func (s *socket) with(use func(*conn) error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.fd == closed {
		return net.ErrClosed
	}
	if s.opened == nil {
		s.endWatch()
		file := os.NewFile(uintptr(s.fd), "tcp")
		raw, _ := file.SyscallConn() // It fails only for a nil file.
		s.opened = newConn(fileConn{file, s}, raw)
	}
	return use(s.opened)
}

// wait is with for a call that may block.
func (s *socket) wait(call func(*conn, []byte) (int, error), b []byte) (int, error) {
	if err := s.with(func(*conn) error { return nil }); err != nil {
		return 0, err
	}
	return call(s.opened, b)
}

func (s *socket) Read(b []byte) (int, error)  { return s.wait((*conn).Read, b) }
func (s *socket) Write(b []byte) (int, error) { return s.wait((*conn).Write, b) }

func (s *socket) SetDeadline(t time.Time) error {
	return s.with(func(c *conn) error { return c.SetDeadline(t) })
}

func (s *socket) SetReadDeadline(t time.Time) error {
	return s.with(func(c *conn) error { return c.SetReadDeadline(t) })
}

func (s *socket) SetWriteDeadline(t time.Time) error {
	return s.with(func(c *conn) error { return c.SetWriteDeadline(t) })
}

// control makes a system call that does not block.
func (s *socket) control(call func(fd int) error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.fd == closed {
		return net.ErrClosed
	}
	return call(s.fd)
}

func (s *socket) TryWrite(b []byte) int {
	t := transfer{buf: b}
	_ = s.control(func(fd int) error { t.send(uintptr(fd)); return nil })
	return t.n
}

func (s *socket) SetLinger(seconds int) error {
	return s.control(func(fd int) error {
		return unix.SetsockoptLinger(fd, unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{Onoff: 1, Linger: int32(seconds)})
	})
}

func (s *socket) CloseWrite() error {
	return s.control(func(fd int) error { return unix.Shutdown(fd, unix.SHUT_WR) })
}

func (s *socket) Close() error {
	return s.control(func(fd int) error {
		s.endWatch()
		if s.fd = closed; s.opened != nil {
			return s.opened.Close()
		}
		_, _, _ = unix.RawSyscall(unix.SYS_CLOSE, uintptr(fd), 0, 0) // It is closed whatever that returns.
		return nil
	})
}
