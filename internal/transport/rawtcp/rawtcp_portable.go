//go:build !linux || portable

package rawtcp

import (
	"context"
	"net"
)

// Wrap returns conn.
func Wrap(conn net.Conn) net.Conn { return conn }

// Listen is config.Listen.
func Listen(config net.ListenConfig, network, address string) (net.Listener, error) {
	return config.Listen(context.Background(), network, address)
}

// A Poller watches nothing here.
type Poller struct{}

// Watch ends at once.
func (*Poller) Watch(_ net.Conn, w Watcher) { w.Resume() }

// Close does nothing.
func (*Poller) Close() {}
