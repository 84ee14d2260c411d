package resolverclient

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/sig0proxy/sig0proxy/internal/format/doq"
)

type protocol uint8

const (
	overUDP protocol = iota // and TCP, for messages that need a stream
	overTCP
	overTLS
	overHTTPS
	overQUIC
)

var schemes = map[string]struct {
	protocol protocol
	port     string
}{
	"": {overUDP, "53"}, "udp": {overUDP, "53"}, "tcp": {overTCP, "53"},
	"tls": {overTLS, "853"}, "https": {overHTTPS, "443"}, "quic": {overQUIC, "853"},
}

// An Address says where an upstream is and how to talk to it.
type Address struct {
	protocol protocol
	host     string
	port     uint16
	path     string
}

// ParseAddress reads host[:port], which is UDP and TCP, or a URL with the scheme
// tcp, tls, https or quic. The host is an IP address or a name.
func ParseAddress(s string) (Address, error) {
	if strings.ContainsFunc(s, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return Address{}, fmt.Errorf("%q has a space or a character that is not ASCII; separate addresses with commas", s)
	}
	name, rest, found := strings.Cut(s, "://")
	if !found {
		name, rest = "", s
	}
	scheme, ok := schemes[strings.ToLower(name)]
	if !ok {
		return Address{}, fmt.Errorf("unknown scheme %q; use host[:port], tcp://, tls://, https:// or quic://", name)
	}
	hostPort, path, _ := strings.Cut(rest, "/")
	if strings.Contains(hostPort, "@") {
		return Address{}, errors.New(`an address cannot contain "@"; write a port as host:port`)
	}
	host, port, err := net.SplitHostPort(hostPort)
	if err != nil {
		host, port = strings.TrimSuffix(strings.TrimPrefix(hostPort, "["), "]"), scheme.port
	}
	number, err := strconv.ParseUint(port, 10, 16)
	if err != nil || number == 0 {
		return Address{}, fmt.Errorf("%q: the port is not a number from 1 to 65535", s)
	}
	if !validHost(host) {
		return Address{}, fmt.Errorf("%q: the host is neither an IP address nor a name", s)
	}
	a := Address{protocol: scheme.protocol, host: host, port: uint16(number)}
	if a.IsQUIC() && a.port == 53 {
		return Address{}, fmt.Errorf("%q: %w", s, doq.ErrPort53)
	}
	if a.protocol == overHTTPS {
		a.path = "/" + cmp.Or(path, "dns-query")
		if _, err = url.Parse(a.String()); err != nil {
			return Address{}, err
		}
		return a, nil
	}
	if path != "" {
		return Address{}, fmt.Errorf("%q: only https:// takes a path", s)
	}
	return a, nil
}

func validHost(host string) bool {
	if _, err := netip.ParseAddr(host); err == nil {
		return !strings.ContainsAny(host, "[]") // An IPv6 zone may contain any character.
	}
	const digits = ".0123456789"
	return strings.Trim(host, digits) != "" &&
		strings.Trim(strings.ToLower(host), digits+"abcdefghijklmnopqrstuvwxyz-_") == ""
}

// String returns the address in full, in the form that ParseAddress reads.
func (a Address) String() string {
	return [...]string{"", "tcp://", "tls://", "https://", "quic://"}[a.protocol] + a.HostPort() + a.path
}

// HostPort returns the address without its scheme and path.
func (a Address) HostPort() string { return net.JoinHostPort(a.host, strconv.Itoa(int(a.port))) }

// IsTLS reports whether the scheme is tls.
func (a Address) IsTLS() bool { return a.protocol == overTLS }

// IsQUIC reports whether the scheme is quic.
func (a Address) IsQUIC() bool { return a.protocol == overQUIC }

// IsEncrypted reports whether the scheme is tls, https or quic.
func (a Address) IsEncrypted() bool { return a.protocol >= overTLS }

// lookUp returns the host's IP addresses, in order.
func (a Address) lookUp(ctx context.Context) ([]netip.Addr, error) {
	addr, err := netip.ParseAddr(a.host)
	addrs := []netip.Addr{addr}
	if err != nil {
		addrs, err = net.DefaultResolver.LookupNetIP(ctx, "ip", a.host)
	}
	for i := range addrs {
		addrs[i] = addrs[i].Unmap()
	}
	slices.SortFunc(addrs, netip.Addr.Compare)
	return addrs, err
}
