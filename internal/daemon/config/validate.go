package config

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/listener"
	"github.com/sig0proxy/sig0proxy/internal/upstream/route"
	"github.com/sig0proxy/sig0proxy/resolverclient"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

const maxClockSkew = 5 * time.Minute

// A Fault is an error in one setting, or in the file that it names.
type Fault struct {
	// Setting is without the prefix.
	Setting string
	Err     error
}

func (f Fault) Error() string { return Prefix + f.Setting + ": " + f.Err.Error() }
func (f Fault) Unwrap() error { return f.Err }

// faultIf returns a Fault if wrong is true.
func faultIf(wrong bool, setting, text string) error {
	if !wrong {
		return nil
	}
	return Fault{setting, errors.New(text)}
}

// AllRoutes returns the default route, and then the others.
func (s *Settings) AllRoutes() []Route {
	return append([]Route{{Upstream: s.Upstream}}, s.Routes...)
}

// AllZones returns the route's zones: the root, if it names none.
func (r Route) AllZones() []wire.Name {
	if len(r.Zones) == 0 {
		return []wire.Name{wire.Root}
	}
	return r.Zones
}

// Kind returns the requests that the route takes.
func (r Route) Kind() route.Kind {
	return map[string]route.Kind{"queries": route.Queries, "privileged": route.Privileged, "notify": route.Notifies}[r.Only]
}

var schemes = map[string]wire.Scheme{"tsig": wire.TSIG, "sig0": wire.SIG0, "sigzero": wire.SIGZERO}

// Scheme returns the scheme of our signatures on requests.
func (u Upstream) Scheme() wire.Scheme {
	if u.Sign == "" && u.TSIGKey != "" {
		return wire.TSIG
	}
	if u.Sign == "" && u.TokenFile != "" {
		return wire.SIGZERO
	}
	return schemes[u.Sign]
}

// UnsignedReplyScheme returns the scheme of replies to unsigned requests.
func (s *Settings) UnsignedReplyScheme() wire.Scheme { return schemes[s.SignReplies] }

// Verifier returns the rules for accepting SIG Zeros.
func (s *Settings) Verifier() sigzero.Verifier {
	return sigzero.Verifier{Algorithms: s.Algorithms, ClockSkew: s.ClockSkew, Type: s.SIGZEROType}
}

func (s *Settings) validate() error {
	const needsHostKey = `it needs HOST_KEY; "sig0proxy keygen" makes one`
	encrypted := slices.ContainsFunc(s.Listen, listener.Endpoint.Encrypted)
	_, _, httpErr := net.SplitHostPort(s.HTTPListen)
	metaType := s.SIGZEROType >= 129 && s.SIGZEROType <= 248 || s.SIGZEROType >= 65280 && s.SIGZEROType <= 65534
	return cmp.Or(
		faultIf(len(s.Listen) == 0, "LISTEN", "no address; give one such as 127.0.0.1:5300"),
		s.validateRoutes(),
		faultIf(s.ServeExpired > 0 && s.CacheSize == 0, "SERVE_EXPIRED", "it needs a cache; set CACHE_SIZE"),
		faultIf(s.Policy != "" && s.PolicyFile != "", "POLICY", "POLICY_FILE is set too; keep one of them"),
		faultIf(s.UnsignedReplyScheme() != wire.Unsigned && s.HostKey == "", "SIGN_REPLIES", needsHostKey),
		faultIf(s.HostKeyName != "" && s.HostKey == "", "HOST_KEY_NAME", needsHostKey),
		s.checkHostKeyName(),
		faultIf(s.TLSCert != "" && s.TLSKey == "", "TLS_CERT", "it needs TLS_KEY, the file of its private key"),
		faultIf(s.TLSKey != "" && s.TLSCert == "", "TLS_KEY", "it needs TLS_CERT, the file of its certificate"),
		faultIf(encrypted && s.TLSCert == "" && s.HostKey == "", "LISTEN", "TLS needs a certificate; set TLS_CERT and TLS_KEY, or HOST_KEY"),
		validateTLS(s.KeyResolver, s.KeyResolverCAFile, s.KeyResolverServerName, "KEY_RESOLVER"),
		faultIf(s.HTTPListen != "" && httpErr != nil, "HTTP_LISTEN", "not host:port; write it as 127.0.0.1:8080 or :8080"),
		faultIf(len(s.Algorithms) == 0, "ALGORITHMS", "the list is empty; leave it unset for the default"),
		faultIf(s.ClockSkew > maxClockSkew, "CLOCK_SKEW", "more than 5m; correct the clocks instead"),
		faultIf(!metaType, "SIGZERO_TYPE", "that number may belong to another type; use 129 to 248, or 65280 to 65534"),
		s.validateIssuers(),
		faultIf(len(s.Issuers) > 0 && !encrypted, "LISTEN", "tokens come only over tls://, https:// or quic://; add such an address"),
		s.validateStore(),
		s.validateLeases(),
		s.checkReservedNames(),
	)
}

func (s *Settings) validateRoutes() error {
	type routeKey struct {
		zone wire.Name
		kind route.Kind
	}
	taken := map[routeKey]string{}
	for _, r := range s.AllRoutes() {
		if err := s.validateRoute(r); err != nil {
			return err
		}
		for _, zone := range r.AllZones() {
			if other, ok := taken[routeKey{zone, r.Kind()}]; ok {
				return Fault{r.Prefix + "ZONES", fmt.Errorf("%s goes to %sUPSTREAM already; give other zones, or set %sONLY", zone, other, r.Prefix)}
			}
			taken[routeKey{zone, r.Kind()}] = r.Prefix
		}
	}
	return nil
}

func (s *Settings) validateRoute(r Route) error {
	name := r.Prefix + "UPSTREAM"
	if i := slices.IndexFunc(r.Addresses, s.listensOn); i >= 0 {
		return Fault{name, fmt.Errorf("forwarding loop: %s is this proxy's own LISTEN address; name the server behind it", r.Addresses[i])}
	}
	return cmp.Or(
		faultIf(len(r.Addresses) == 0, name, "it is required; give the server to forward to, such as 192.0.2.53"),
		faultIf(r.Scheme() == wire.TSIG && r.TSIGKey == "", name+"_SIGN", "tsig needs "+name+"_TSIG_KEY"),
		faultIf(r.Scheme().PublicKey() && s.HostKey == "" && r.TokenFile == "", name+"_SIGN", r.Sign+` needs HOST_KEY; "sig0proxy keygen" makes one`),
		faultIf(r.SignQueries && r.Scheme() == wire.Unsigned, name+"_SIGN_QUERIES", "there is nothing to sign with; set "+name+"_SIGN"),
		r.validateToken(),
		validateTLS(r.Addresses, r.CAFile, r.ServerName, name),
	)
}

// validateTLS keeps an operator from believing that a plain hop is checked.
func validateTLS(addresses Addresses, caFile, serverName, setting string) error {
	text := setting + " is not encrypted; write it with tls://, https:// or quic://"
	plain := !slices.ContainsFunc(addresses, resolverclient.Address.IsEncrypted)
	return cmp.Or(
		faultIf(plain && caFile != "", setting+"_CA_FILE", text),
		faultIf(plain && serverName != "", setting+"_SERVER_NAME", text),
	)
}

// listensOn finds the loops that show in the settings alone. Probes find the rest.
func (s *Settings) listensOn(upstream resolverclient.Address) bool {
	to, err := netip.ParseAddrPort(upstream.HostPort())
	return err == nil && slices.ContainsFunc(s.Listen, func(e listener.Endpoint) bool {
		own := e.Addr.Addr()
		wildcard := own.IsUnspecified() && to.Addr().IsLoopback() && (own.Is6() || to.Addr().Is4())
		return e.Addr.Port() == to.Port() && (e.Scheme == "quic") == upstream.IsQUIC() && (own == to.Addr() || wildcard)
	})
}
