package listener

import (
	"encoding/binary"
	"errors"
	"io"
	"net/netip"
	"strings"

	"github.com/sig0proxy/sig0proxy/proxy"
)

// The PROXY protocol, version 2, as HAProxy's proxy-protocol.txt defines it.
const (
	proxySignature  = "\r\n\r\n\x00\r\nQUIT\n"
	proxyFixedSize  = 16
	maxProxyPayload = 4096 // Addresses, and room for the extensions that we skip.

	commandLocal = 0x20
	commandProxy = 0x21

	familyIPv4    = 1
	familyIPv6    = 2
	familyUnix    = 3
	protoStream   = 1
	protoDatagram = 2
)

// addressBlocks is the size of the addresses and ports of each family that is defined.
var addressBlocks = [...]int{familyIPv4: 12, familyIPv6: 36, familyUnix: 216}

var errProxyHeader = errors.New("no valid PROXY protocol v2 header")

// proxyHeaderSize reads the header's full size from its fixed part.
func proxyHeaderSize(b []byte) (int, error) {
	if len(b) < proxyFixedSize || !strings.HasPrefix(string(b[:proxyFixedSize]), proxySignature) {
		return 0, errProxyHeader
	}
	size := int(binary.BigEndian.Uint16(b[14:]))
	if size > maxProxyPayload || b[12] != commandLocal && b[12] != commandProxy {
		return 0, errProxyHeader
	}
	return proxyFixedSize + size, nil
}

// parseProxyHeader returns the client that a load balancer speaks for, and what
// follows the header.
func parseProxyHeader(b []byte, balancer proxy.Source) (client proxy.Source, rest []byte, err error) {
	size, err := proxyHeaderSize(b)
	if err != nil || size > len(b) {
		return proxy.Source{}, nil, errProxyHeader
	}
	payload, rest := b[proxyFixedSize:size], b[size:]
	family, proto := b[13]>>4, b[13]&0xF
	if b[12] == commandLocal {
		return balancer, rest, nil // Its own traffic, such as a health check.
	}
	if int(family) >= len(addressBlocks) || proto > protoDatagram || len(payload) < addressBlocks[family] {
		return proxy.Source{}, nil, errProxyHeader
	}
	client = balancer
	if family != familyIPv4 && family != familyIPv6 { // A client without an IP address, as on a Unix socket.
		client.Proven = balancer.Proven && proto != protoDatagram
		return client, rest, nil
	}
	addrSize := (addressBlocks[family] - 4) / 2
	addr, _ := netip.AddrFromSlice(payload[:addrSize])
	client.Proven = balancer.Proven && proto == protoStream
	// Another machine's loopback is not ours, and must not be trusted like ours.
	if !addr.Unmap().IsLoopback() || balancer.Addr.Addr().IsLoopback() {
		client.Addr = normalize(netip.AddrPortFrom(addr, binary.BigEndian.Uint16(payload[2*addrSize:])))
	}
	return client, rest, nil
}

// readProxyHeader reads the header from a stream, and not a byte more.
func readProxyHeader(r io.Reader, balancer proxy.Source) (proxy.Source, error) {
	header := make([]byte, proxyFixedSize)
	if _, err := io.ReadFull(r, header); err != nil {
		return proxy.Source{}, err
	}
	size, err := proxyHeaderSize(header)
	if err != nil {
		return proxy.Source{}, err
	}
	header = append(header, make([]byte, size-proxyFixedSize)...)
	if _, err := io.ReadFull(r, header[proxyFixedSize:]); err != nil {
		return proxy.Source{}, err
	}
	client, _, err := parseProxyHeader(header, balancer)
	return client, err
}
