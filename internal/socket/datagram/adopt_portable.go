//go:build !linux || portable

package datagram

import "net"

// Adopt takes over a socket that is already bound. If that is to a wildcard, the system
// chooses the address that replies come from.
func Adopt(udp *net.UDPConn) (*Conn, error) { return newConn(udp, nil) }
