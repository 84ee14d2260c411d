//go:build !portable

package rawtcp

import (
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

type conn struct {
	net.Conn
	raw     syscall.RawConn
	in, out transfer
	// These are methods of in and out, bound once so that passing them does not allocate.
	receive, send func(fd uintptr) (done bool)
	trySend       func(fd uintptr)
}

// A transfer is a read or a write in progress.
type transfer struct {
	sync.Mutex
	buf   []byte
	n     int
	errno unix.Errno
}

// Wrap returns a [Conn] for a TCP connection, and any other as it is.
func Wrap(plain net.Conn) net.Conn {
	tcp, ok := plain.(*net.TCPConn)
	if !ok {
		return plain
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return plain
	}
	c := &conn{Conn: tcp, raw: raw}
	c.receive, c.send, c.trySend = c.in.receive, c.out.send, func(fd uintptr) { c.out.send(fd) }
	return c
}

func (c *conn) Read(b []byte) (int, error) {
	if len(b) == 0 {
		return 0, nil
	}
	c.in.begin(b)
	defer c.in.end()
	if err := c.raw.Read(c.receive); err != nil || c.in.errno != 0 {
		return 0, c.failure("read", err, c.in.errno)
	}
	if c.in.n == 0 {
		return 0, io.EOF
	}
	return c.in.n, nil
}

func (c *conn) Write(b []byte) (int, error) {
	c.out.begin(b)
	defer c.out.end()
	if err := c.raw.Write(c.send); err != nil || c.out.errno != 0 {
		return c.out.n, c.failure("write", err, c.out.errno)
	}
	return c.out.n, nil
}

func (c *conn) TryWrite(b []byte) int {
	c.out.begin(b)
	defer c.out.end()
	_ = c.raw.Control(c.trySend) // Unlike raw.Write, it ignores the last write's deadline.
	return c.out.n
}

func (c *conn) Acknowledge() { _ = c.raw.Control(acknowledge) } // It fails only when closed.

func acknowledge(fd uintptr) {
	// With an even value, Linux acknowledges now but still delays later acknowledgements.
	once := int32(2)
	_, _, _ = unix.RawSyscall6(unix.SYS_SETSOCKOPT, fd, unix.IPPROTO_TCP, unix.TCP_QUICKACK, uintptr(unsafe.Pointer(&once)), unsafe.Sizeof(once), 0) //nolint:gosec // The kernel's interface is pointers.
}

// failure returns the error that package net would.
func (c *conn) failure(op string, err error, errno unix.Errno) error {
	if err == nil {
		err = os.NewSyscallError(op, errno)
	} else if raw, ok := errors.AsType[*net.OpError](err); ok {
		err = raw.Err
	}
	return &net.OpError{Op: op, Net: "tcp", Source: c.LocalAddr(), Addr: c.RemoteAddr(), Err: err}
}

func (t *transfer) begin(buf []byte) {
	t.Lock()
	t.buf, t.n, t.errno = buf, 0, 0
}

func (t *transfer) end() {
	t.buf = nil
	t.Unlock()
}

func (t *transfer) receive(fd uintptr) (done bool) { return t.call(unix.SYS_RECVFROM, fd, 0) }

func (t *transfer) send(fd uintptr) (done bool) {
	for t.n < len(t.buf) && t.errno == 0 {
		if !t.call(unix.SYS_SENDTO, fd, unix.MSG_NOSIGNAL) {
			return false
		}
	}
	return true
}

// call moves what it can of the rest of buf. It reports whether the socket was ready.
func (t *transfer) call(trap, fd, flags uintptr) (ready bool) {
	for rest := t.buf[t.n:]; ; {
		n, _, errno := unix.RawSyscall6(trap, fd, uintptr(unsafe.Pointer(&rest[0])), uintptr(len(rest)), flags, 0, 0) //nolint:gosec // The kernel's interface is pointers.
		switch errno {
		case unix.EINTR:
			continue
		case unix.EAGAIN:
			return false
		case 0:
			t.n += int(n)
		}
		t.errno = errno
		return true
	}
}
