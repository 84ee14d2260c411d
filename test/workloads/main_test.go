// Package workloads tests workloads' tokens in the built binary, with issuers on loopback.
package workloads

import (
	"crypto/tls"
	"net"
	"net/netip"
	"os"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestMain(m *testing.M) {
	testpeer.Overlap(4)
	os.Exit(testpeer.Main(m))
}

type settings = testpeer.Settings

const (
	zone     = "example.test."
	template = "{serviceaccount}.{namespace}.prod.example.test"
	webName  = "web.shop.prod.example.test."
	ownNames = "grant *.prod.example.test selfsub . A AAAA TXT;"
)

var (
	web = testpeer.ServiceAccount("shop", "web")
	// patient keeps a loaded machine from failing a test, and has changed files read soon.
	patient = settings{"UPSTREAM_TIMEOUT": "30s", "UPDATE_TIMEOUT": "30s", "RELOAD_INTERVAL": "50ms", "LOG_LEVEL": "debug"}
)

// A gateway trusts an issuer, and listens in every way.
type gateway struct {
	*testpeer.Server
	issuer   *testpeer.Issuer
	settings settings
	// secure has the address of each encrypted scheme.
	secure  map[string]netip.AddrPort
	metrics string
}

func newGateway(t *testing.T, upstream netip.AddrPort, more ...settings) *gateway {
	t.Helper()
	return startGateway(t, testpeer.NewIssuer(t), upstream, more...)
}

func startGateway(t *testing.T, issuer *testpeer.Issuer, upstream netip.AddrPort, more ...settings) *gateway {
	t.Helper()
	g := &gateway{issuer: issuer, secure: map[string]netip.AddrPort{}, metrics: testpeer.FreeAddr(t).String()}
	listen, certificate := testpeer.FreeAddr(t).String(), issuer.CA.Issue(t, "127.0.0.1")
	for _, scheme := range []string{"tls", "https", "quic"} {
		g.secure[scheme] = testpeer.FreeAddr(t)
		listen += "," + g.url(scheme)
	}
	g.settings = testpeer.Merged(patient, issuer.TrustedBy(settings{
		"LISTEN": listen, "TLS_CERT": certificate.File, "TLS_KEY": certificate.KeyFile, "HTTP_LISTEN": g.metrics,
		"UPSTREAM": upstream.String(), "POLICY": ownNames,
	}, template), testpeer.Merged(more...))
	g.Server = testpeer.Proxy(t, g.settings)
	return g
}

func (g *gateway) url(scheme string) string { return scheme + "://" + g.secure[scheme].String() }

// sidecar returns the settings of one that has only a token.
func (g *gateway) sidecar(scheme, tokenFile string) settings {
	return testpeer.Merged(patient, settings{
		"UPSTREAM": g.url(scheme), "UPSTREAM_CA_FILE": g.issuer.CA.File, "UPSTREAM_TOKEN_FILE": tokenFile,
		"POLICY": "grant 127.0.0.0/8 zonesub; grant 127.0.0.0/8 transfer example.test;",
	})
}

func (g *gateway) dial(t *testing.T) testpeer.Line {
	t.Helper()
	return g.dialFrom(t, "127.0.0.1")
}

func (g *gateway) dialFrom(t *testing.T, source string) testpeer.Line {
	t.Helper()
	dialer := &net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(source)}}
	return testpeer.NewLine(t, testpeer.Must(tls.DialWithDialer(dialer, "tcp", g.secure["tls"].String(), &tls.Config{RootCAs: g.issuer.CA.Pool})))
}

// bearing signs a request with a new key, under a name that proves nothing.
func bearing(token string, request []byte) []byte {
	return testpeer.NewCredential("admin.example.test", wire.SIGZERO).SignWithToken(request, token)
}

func addText(name string) []byte { return testpeer.Update(zone, "add "+name+" 60 TXT hello") }

// startBIND returns a primary, and the settings that let a gateway update it.
func startBIND(t *testing.T, records string) (*testpeer.Server, settings) {
	t.Helper()
	key := testpeer.NewTSIGKey("gateway.", "hmac-sha256")
	bind := testpeer.BIND(t, testpeer.Authority{Zones: []testpeer.Zone{{Name: zone, Records: records}}, Keys: []testpeer.TSIGKey{key}})
	return bind, settings{"UPSTREAM_TSIG_KEY": key.File(t)}
}

func count(server netip.AddrPort, name string, qtype uint16) int {
	return len(testpeer.Unpack(testpeer.Must(testpeer.Exchange("tcp", server, testpeer.Query(name, qtype)))).Answer)
}

func agree(p *testpeer.Packet) { p.Send(testpeer.Reply(p.Bytes, dns.RcodeSuccess)) }

// expectNoToken looks for each part of the tokens.
func expectNoToken(t *testing.T, where, text string, tokens ...string) {
	t.Helper()
	for _, token := range tokens {
		for part := range strings.SplitSeq(token, ".") {
			if len(part) > 20 && strings.Contains(text, part[len(part)-20:]) {
				t.Errorf("there is part of a token in %s", where)
			}
		}
	}
}

func run(t *testing.T, s settings, stdin string, args ...string) (string, error) {
	t.Helper()
	cmd := s.Command(t, args...)
	cmd.Stdin = strings.NewReader(stdin)
	out, err := cmd.CombinedOutput()
	return string(out), err
}
