//go:build !portable

package datagram

import (
	"errors"
	"net"

	"golang.org/x/sys/unix"
)

// Adopt takes over a socket that is already bound. It closes it on failure.
func Adopt(udp *net.UDPConn) (*Conn, error) {
	c, err := newConn(udp, nil)
	if err != nil {
		return nil, err
	}
	wildcard := udp.LocalAddr().(*net.UDPAddr).IP.IsUnspecified()
	controlErr := c.socket.raw.Control(func(fd uintptr) {
		family := "udp6"
		if domain, _ := unix.GetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_DOMAIN); domain == unix.AF_INET {
			family = "udp4"
		}
		err = setOptions(int(fd), family, false, wildcard)
	})
	if err := errors.Join(controlErr, err); err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}
