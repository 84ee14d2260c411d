package listener

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"strings"

	"github.com/sig0proxy/sig0proxy/internal/format/doq"
)

// An Endpoint is an address to listen on.
type Endpoint struct {
	// Scheme is "tcp", "tls", "https" or "quic", or empty for both UDP and TCP.
	Scheme string
	// Addr may have port 0, for any.
	Addr netip.AddrPort
	// Path is for HTTPS.
	Path string
}

var defaultPorts = map[string]string{"": "53", "tcp": "53", "tls": "853", "https": "443", "quic": "853"}

// ParseEndpoint reads [scheme://]host[:port][/path]. The host is an IP address,
// "localhost", or empty for every address.
func ParseEndpoint(s string) (Endpoint, error) {
	scheme, rest, found := strings.Cut(s, "://")
	scheme = strings.ToLower(scheme)
	if !found {
		scheme, rest = "", s
	}
	if defaultPorts[scheme] == "" {
		return Endpoint{}, fmt.Errorf("unknown scheme in %q; use host:port, tcp://, tls://, https:// or quic://", s)
	}
	hostPort, path, _ := strings.Cut(rest, "/")
	host, port, err := net.SplitHostPort(hostPort)
	if err != nil {
		host, port = strings.Trim(hostPort, "[]"), defaultPorts[scheme]
	}
	if host == "localhost" {
		host = "127.0.0.1"
	}
	addr, err := netip.ParseAddrPort(net.JoinHostPort(cmp.Or(host, "::"), port))
	if err != nil || hostPort == "" || strings.ContainsAny(host, "[]") {
		return Endpoint{}, fmt.Errorf("%q is not an IP address and port; write it as 127.0.0.1:53, [::1]:53 or :53", s)
	}
	e := Endpoint{Scheme: scheme, Addr: normalize(addr)}
	if addr.Addr().Zone() != "" {
		e.Addr = addr
	}
	if scheme == "quic" && addr.Port() == 53 {
		return Endpoint{}, fmt.Errorf("%q: %w", s, doq.ErrPort53)
	}
	if scheme == "https" {
		e.Path = "/" + cmp.Or(path, "dns-query")
	} else if path != "" {
		return Endpoint{}, fmt.Errorf("%q: only https:// takes a path", s)
	}
	return e, nil
}

// String returns the form that ParseEndpoint reads.
func (e Endpoint) String() string {
	if e.Scheme == "" {
		return e.Addr.String()
	}
	return e.Scheme + "://" + e.Addr.String() + e.Path
}

// Encrypted reports whether the endpoint needs a certificate.
func (e Endpoint) Encrypted() bool { return e.Scheme != "" && e.Scheme != "tcp" }

// family returns the suffix of the network's name. "[::]" takes IPv4 as well, unless
// another endpoint has an IPv4 address on that port.
func (e Endpoint) family(all []Endpoint) string {
	if e.Addr.Addr().Is4() {
		return "4"
	}
	for _, other := range all {
		if other.Addr.Addr().Is4() && other.Addr.Port() == e.Addr.Port() && (other.Scheme == "quic") == (e.Scheme == "quic") {
			return "6"
		}
	}
	return ""
}

// normalize returns an address in the form that settings and policies are matched against.
func normalize(addr netip.AddrPort) netip.AddrPort {
	return netip.AddrPortFrom(addr.Addr().Unmap().WithZone(""), addr.Port())
}
