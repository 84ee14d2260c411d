package renew

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/command/client"
)

// Addresses returns the addresses that the host has now.
type Addresses func(context.Context) ([]netip.Addr, error)

// Fixed always returns the same addresses.
func Fixed(addresses ...netip.Addr) Addresses {
	return func(context.Context) ([]netip.Addr, error) { return addresses, nil }
}

// Facing returns the address from which this machine reaches a host.
func Facing(host string) Addresses {
	return func(ctx context.Context) ([]netip.Addr, error) {
		// Connecting a UDP socket chooses a route, and sends nothing.
		conn, err := new(net.Dialer).DialContext(ctx, "udp", net.JoinHostPort(host, "53"))
		if err != nil {
			return nil, fmt.Errorf("%w: %w", client.ErrNoReply, err)
		}
		defer conn.Close()
		return ReachedFrom(conn.LocalAddr().(*net.UDPAddr).AddrPort().Addr())
	}
}

// ReachedFrom returns the address from which the server is reached, if others could use it.
func ReachedFrom(addr netip.Addr) ([]netip.Addr, error) {
	if addr = addr.Unmap(); !addr.IsGlobalUnicast() {
		return nil, fmt.Errorf("this host reaches the server from %s, which other hosts cannot use; give --address", addr)
	}
	return []netip.Addr{addr}, nil
}

// AddressRecord returns the A or AAAA record of an address.
func AddressRecord(name string, ttl time.Duration, addr netip.Addr) dns.RR {
	header := dns.RR_Header{Name: name, Rrtype: dns.TypeA, Class: dns.ClassINET, Ttl: Seconds(ttl)}
	if addr.Is4() {
		return &dns.A{Hdr: header, A: addr.AsSlice()}
	}
	header.Rrtype = dns.TypeAAAA
	return &dns.AAAA{Hdr: header, AAAA: addr.AsSlice()}
}
