//go:build !portable

package datagram

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"runtime"
	"syscall"

	"golang.org/x/sys/unix"
)

// maxSockets bounds the sockets that share one listening address.
const maxSockets = 32

type socket struct {
	raw syscall.RawConn
	// segments is set if the kernel knows UDP_SEGMENT. An older one would ignore it,
	// and send one long datagram.
	segments bool
	// toLoopback is set if the socket is connected to such an address.
	toLoopback bool
}

func newSocket(udp *net.UDPConn) (s socket, err error) {
	if s.raw, err = udp.SyscallConn(); err != nil {
		return s, err
	}
	if peer, connected := udp.RemoteAddr().(*net.UDPAddr); connected {
		s.toLoopback = peer.IP.IsLoopback()
	}
	err = s.raw.Control(func(fd uintptr) {
		_, err := unix.GetsockoptInt(int(fd), unix.SOL_UDP, unix.UDP_SEGMENT)
		s.segments = err == nil
	})
	return s, err
}

// Listen opens the sockets that serve addr on network "udp", "udp4" or "udp6":
// one for each core, among which the kernel spreads the clients.
func Listen(network string, addr netip.AddrPort) ([]*Conn, error) {
	count := min(runtime.GOMAXPROCS(0), maxSockets)
	config := net.ListenConfig{Control: func(family, _ string, raw syscall.RawConn) error {
		var err error
		return errors.Join(raw.Control(func(fd uintptr) {
			err = setOptions(int(fd), family, count > 1, addr.Addr().IsUnspecified())
		}), err)
	}}
	var conns []*Conn
	for range count {
		udp, err := config.ListenPacket(context.Background(), network, addr.String())
		var c *Conn
		if err == nil {
			c, err = newConn(udp.(*net.UDPConn), nil)
		}
		if err != nil {
			closeAll(conns)
			return nil, err
		}
		conns = append(conns, c)
	}
	return conns, nil
}

func setOptions(fd int, family string, shared, wildcard bool) error {
	if shared {
		if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEPORT, 1); err != nil {
			return err
		}
	}
	// A wildcard socket has to learn which address was asked, to answer from it.
	switch {
	case !wildcard:
		return nil
	case family == "udp4":
		return unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_PKTINFO, 1)
	}
	return unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO, 1)
}
