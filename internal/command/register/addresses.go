package register

import (
	"context"
	"fmt"
	"net"
	"net/netip"

	"github.com/sig0proxy/sig0proxy/internal/command/client"
)

// Fixed is a [Requester]'s Addresses that always returns the same ones.
func Fixed(addresses ...netip.Addr) func(context.Context) ([]netip.Addr, error) {
	return func(context.Context) ([]netip.Addr, error) { return addresses, nil }
}

// Facing is a [Requester]'s Addresses that returns the address from which this machine reaches a host.
func Facing(host string) func(context.Context) ([]netip.Addr, error) {
	return func(ctx context.Context) ([]netip.Addr, error) {
		// Connecting a UDP socket chooses a route, and sends nothing.
		conn, err := new(net.Dialer).DialContext(ctx, "udp", net.JoinHostPort(host, "53"))
		if err != nil {
			return nil, fmt.Errorf("%w: %w", client.ErrNoReply, err)
		}
		defer conn.Close()
		addr := conn.LocalAddr().(*net.UDPAddr).AddrPort().Addr().Unmap()
		if !addr.IsGlobalUnicast() {
			return nil, fmt.Errorf("the server is reached from %s, which is of no use to others; give --address", addr)
		}
		return []netip.Addr{addr}, nil
	}
}
