//go:build !linux || portable

package rawtcp

import "net"

// Wrap returns conn.
func Wrap(conn net.Conn) net.Conn { return conn }

// Listener returns l.
func Listener(l *net.TCPListener) (net.Listener, error) { return l, nil }

// A Poller watches nothing here.
type Poller struct{}

// Watch ends at once.
func (*Poller) Watch(_ net.Conn, w Watcher) { w.Resume() }

// Close does nothing.
func (*Poller) Close() {}
