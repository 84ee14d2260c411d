package client

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/sig0proxy/sig0proxy/resolverclient"
)

// A Transport is a way to reach a server.
type Transport uint8

// The transports. UDP turns to TCP where it must.
const (
	UDP Transport = iota
	TCP
	TLS
	HTTPS
	QUIC
)

var (
	schemes      = []string{UDP: "udp", TCP: "tcp", TLS: "tls", HTTPS: "https", QUIC: "quic"}
	defaultPorts = []uint16{UDP: 53, TCP: 53, TLS: 853, HTTPS: 443, QUIC: 853}
	hostPattern  = regexp.MustCompile(`^[\w.-]+$`)
)

const defaultPath = "/dns-query"

// String returns the transport's name as a URL spells it.
func (t Transport) String() string { return schemes[t] }

// Encrypted reports whether the server has a certificate.
func (t Transport) Encrypted() bool { return t >= TLS }

// A Server is where requests go.
type Server struct {
	Transport Transport
	// Host is an IP address or a name.
	Host string
	// Port, and Path for HTTPS, default to the transport's usual ones.
	Port uint16
	Path string
}

// ParseServer reads host[:port], which may follow udp://, tcp://, tls://, quic:// or
// https://. The last may have a path.
func ParseServer(text string) (Server, error) {
	var s Server
	rest := text
	if scheme, after, ok := strings.Cut(text, "://"); ok {
		i := slices.Index(schemes, strings.ToLower(scheme))
		if i < 0 {
			return s, fmt.Errorf("the server %q begins with none of udp://, tcp://, tls://, https:// and quic://", text)
		}
		s.Transport, rest = Transport(i), after
	}
	if i := strings.IndexByte(rest, '/'); i >= 0 && s.Transport == HTTPS {
		rest, s.Path = rest[:i], rest[i:]
	}
	s.Host = strings.TrimSuffix(strings.TrimPrefix(rest, "["), "]")
	if host, port, err := net.SplitHostPort(rest); err == nil {
		if s.Port, err = ParsePort(port); err != nil {
			return s, fmt.Errorf("the server %q: %w", text, err)
		}
		s.Host = host
	}
	if _, err := netip.ParseAddr(s.Host); err != nil && !hostPattern.MatchString(s.Host) {
		return s, fmt.Errorf("the server %q is not HOST or HOST:PORT", text)
	}
	return s, nil
}

// ParsePort reads a port number.
func ParsePort(text string) (uint16, error) {
	port, err := strconv.ParseUint(text, 10, 16)
	if err != nil || port == 0 {
		return 0, fmt.Errorf("%q is not a port from 1 to 65535", text)
	}
	return uint16(port), nil
}

func (s Server) address() string {
	return net.JoinHostPort(s.Host, strconv.Itoa(int(cmp.Or(s.Port, defaultPorts[s.Transport]))))
}

// String returns the server as a URL.
func (s Server) String() string {
	text := s.Transport.String() + "://" + s.address()
	if s.Transport == HTTPS {
		text += cmp.Or(s.Path, defaultPath)
	}
	return text
}

func (s Server) upstream() (resolverclient.Address, error) {
	if s.Transport != HTTPS {
		return resolverclient.ParseAddress(s.String())
	}
	u, err := url.Parse(s.String())
	if err != nil {
		return resolverclient.Address{}, err
	}
	u.Fragment = "-" // It is never sent, and keeps the path "/" from being read as the default.
	return resolverclient.ParseAddress(u.String())
}
