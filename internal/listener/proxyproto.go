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

	familyIPv4  = 1
	familyIPv6  = 2
	protoStream = 1
)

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
	if b[12] == commandLocal || family != familyIPv4 && family != familyIPv6 {
		return balancer, rest, nil // Its own traffic, such as a health check.
	}
	addrSize := 4
	if family == familyIPv6 {
		addrSize = 16
	}
	if len(payload) < 2*addrSize+4 {
		return proxy.Source{}, nil, errProxyHeader
	}
	addr, _ := netip.AddrFromSlice(payload[:addrSize])
	client = balancer
	client.Proven = balancer.Proven && proto == protoStream
	// Another machine's loopback is not ours, and must not get the trust of ours.
	if !addr.Unmap().IsLoopback() || balancer.Addr.Addr().IsLoopback() {
		client.Addr = plain(netip.AddrPortFrom(addr, binary.BigEndian.Uint16(payload[2*addrSize:])))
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
