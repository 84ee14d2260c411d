//go:build !portable

package rawtcp

import (
	"context"
	"encoding/binary"
	"net"
	"net/netip"
	"os"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// inherited are the options that package net sets on each connection. Linux copies them from
// the listening socket.
var inherited = []struct{ level, name, value int }{
	{unix.IPPROTO_TCP, unix.TCP_NODELAY, 1},
	{unix.SOL_SOCKET, unix.SO_KEEPALIVE, 1},
	{unix.IPPROTO_TCP, unix.TCP_KEEPIDLE, 15},
	{unix.IPPROTO_TCP, unix.TCP_KEEPINTVL, 15},
	{unix.IPPROTO_TCP, unix.TCP_KEEPCNT, 9},
}

// A listener has its socket as a file, because that of package net cannot be waited on.
type listener struct {
	*os.File
	raw  syscall.RawConn
	addr net.Addr
}

// Listen is config.Listen. On Linux, what it accepts is a [Conn] that a [Poller] can watch,
// with the SetLinger and CloseWrite of a [net.TCPConn].
func Listen(config net.ListenConfig, network, address string) (net.Listener, error) {
	control := config.Control
	config.Control = func(network, address string, raw syscall.RawConn) error {
		err := raw.Control(func(fd uintptr) {
			for _, o := range inherited {
				_ = unix.SetsockoptInt(int(fd), o.level, o.name, o.value) // Package net does without them too.
			}
		})
		if err != nil || control == nil {
			return err
		}
		return control(network, address, raw)
	}
	l, err := config.Listen(context.Background(), network, address)
	if err != nil {
		return nil, err
	}
	defer l.Close()
	file, err := l.(*net.TCPListener).File()
	if err != nil {
		return nil, err
	}
	raw, _ := file.SyscallConn() // It fails only for a nil file.
	return &listener{file, raw, l.Addr()}, nil
}

func (l *listener) Addr() net.Addr { return l.addr }

//nolint:gosec // The kernel's interface is pointers.
func (l *listener) Accept() (net.Conn, error) {
	var (
		name  [unix.SizeofSockaddrInet6]byte
		fd    uintptr
		errno unix.Errno
	)
	err := l.raw.Read(func(listening uintptr) (done bool) {
		for errno = unix.EINTR; errno == unix.EINTR || errno == unix.ECONNABORTED; {
			size := uint32(len(name))
			fd, _, errno = unix.RawSyscall6(unix.SYS_ACCEPT4, listening, uintptr(unsafe.Pointer(&name)), uintptr(unsafe.Pointer(&size)),
				unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0, 0)
		}
		return errno != unix.EAGAIN
	})
	if err != nil || errno != 0 {
		return nil, &net.OpError{Op: "accept", Net: "tcp", Addr: l.addr, Err: cause("accept4", err, errno)}
	}
	return &socket{fd: int(fd), local: l.addr, remote: parseName(name[:])}, nil
}

// parseName decodes a sockaddr_in or a sockaddr_in6, but for its zone.
func parseName(name []byte) netip.AddrPort {
	port := binary.BigEndian.Uint16(name[2:])
	if binary.NativeEndian.Uint16(name) == unix.AF_INET {
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte(name[4:])), port)
	}
	return netip.AddrPortFrom(netip.AddrFrom16([16]byte(name[8:])), port)
}
