// Package holders tests the built binary with keys in OpenSSH's agent, in SoftHSM behind
// that, and in swtpm.
package holders

import (
	"net/http"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

type settings = testpeer.Settings

const (
	zone      = "example.test."
	hostName  = "host." + zone
	waitLimit = "30s"
)

var (
	gateway = testpeer.NewCredential("gateway."+zone, wire.TSIG)
	alice   = testpeer.NewCredential("alice."+zone, wire.SIGZERO)
)

func TestMain(m *testing.M) {
	testpeer.Overlap(4)
	os.Exit(testpeer.Main(m))
}

// A heldKey is hostName's key, as keygen has described it.
type heldKey struct {
	*testpeer.Holder
	// value is for HOST_KEY or --key, and public is the file of the KEY record.
	value, public string
}

// A kind is a way to hold a key.
type kind struct {
	holder    string
	algorithm sigzero.Algorithm
}

func (k kind) String() string { return k.holder + "-" + k.algorithm.String() }

var (
	inAgent   = kind{"agent", sigzero.ED25519}
	inSoftHSM = kind{"softhsm", sigzero.ECDSAP256SHA256}
	inTPM     = kind{"swtpm", sigzero.ECDSAP256SHA256}
	rsaAgent  = kind{"agent", sigzero.RSASHA256}
)

func (k kind) hold(t *testing.T) heldKey {
	t.Helper()
	if k.holder == "swtpm" {
		return keygen(t, testpeer.TPM(t), "--tpm")
	}
	agent, key := testpeer.Agent(t), newKey(k.algorithm)
	if k.holder == "softhsm" {
		agent.AddToken(t, key.Signer())
	} else {
		agent.Add(t, key.Signer(), "")
	}
	return keygen(t, agent, "--agent")
}

func newKey(algorithm sigzero.Algorithm) *sigzero.PrivateKey {
	return testpeer.Must(sigzero.GenerateKey(hostName, sigzero.FlagsHost, algorithm))
}

func keygen(t *testing.T, holder *testpeer.Holder, args ...string) heldKey {
	t.Helper()
	out := run(t, holder.Settings(), 0, "", append([]string{"keygen", hostName, "--dir", t.TempDir()}, args...)...)
	paths := regexp.MustCompile(`private key: (.*)\npublic key:  (.*)`).FindStringSubmatch(out)
	return heldKey{holder, paths[1], paths[2]}
}

func (k heldKey) asHost() settings {
	return testpeer.Merged(k.Settings(), settings{"HOST_KEY": k.value, "HOST_KEY_NAME": hostName})
}

// run returns all that a command printed, if it ends with this exit code.
func run(t *testing.T, s settings, code int, stdin string, args ...string) string {
	t.Helper()
	cmd := s.Command(t, args...)
	cmd.Stdin = strings.NewReader(stdin)
	p := testpeer.Start(t, cmd)
	if got := p.Wait(); got != code {
		t.Fatalf("%v ended with %d, want %d", args, got, code)
	}
	return p.Log()
}

// A daemon is a proxy with its probes and metrics.
type daemon struct {
	*testpeer.Server
	web string
}

func start(t *testing.T, upstream netip.AddrPort, more ...settings) daemon {
	t.Helper()
	web := testpeer.FreeAddr(t).String()
	return daemon{testpeer.Proxy(t, testpeer.Merged(settings{
		"UPSTREAM": upstream.String(), "HTTP_LISTEN": web, "RELOAD_INTERVAL": "50ms",
		"UPSTREAM_TIMEOUT": waitLimit, "UPDATE_TIMEOUT": waitLimit, "HOST_KEY_TIMEOUT": waitLimit,
	}, testpeer.Merged(more...))), web}
}

func (d daemon) expect(t *testing.T, request []byte, status string) []byte {
	t.Helper()
	return testpeer.Dial(t, "tcp", d.Addr).Expect(request, status)
}

func (d daemon) awaitMetric(t *testing.T, series string, done func(float64) bool) {
	t.Helper()
	d.Await(t, series+" to change", func() bool {
		value, ok := testpeer.Must(testpeer.Scrape(d.web))["sig0proxy_"+series]
		return ok && done(value)
	})
}

// awaitSigner waits for the metric, which readiness must agree with.
func (d daemon) awaitSigner(t *testing.T, up bool) {
	t.Helper()
	d.awaitMetric(t, "signer_up", func(value float64) bool { return (value == 1) == up })
	if status, body := testpeer.Get(d.web, "/readyz"); (status == http.StatusOK) != up {
		t.Errorf("/readyz: %d %s", status, body)
	}
}

func startBIND(t *testing.T) *testpeer.Server {
	t.Helper()
	return testpeer.BIND(t, testpeer.Authority{Keys: []testpeer.TSIGKey{gateway.TSIG}, Zones: []testpeer.Zone{{Name: zone}}})
}

// startGateway lets the key in a file change and transfer the zone.
func startGateway(t *testing.T, bind *testpeer.Server, trusted string, more ...settings) daemon {
	t.Helper()
	return start(t, bind.Addr, gateway.AsSigner(t), settings{
		"TRUSTED_KEYS": trusted, "POLICY": "grant *.example.test zonesub ANY; grant *.example.test transfer *;",
	}, testpeer.Merged(more...))
}

// asSidecar has the host key sign the updates that come from loopback.
var asSidecar = settings{"UPSTREAM_SIGN": "sig0", "POLICY": "grant 127.0.0.0/8 zonesub;"}

func adding(label string) []byte { return testpeer.Update(zone, "add "+label+" 60 A 192.0.2.1") }

func has(t *testing.T, bind *testpeer.Server, label string) bool {
	t.Helper()
	reply := testpeer.Dial(t, "tcp", bind.Addr).Send(testpeer.Query(label+"."+zone, dns.TypeA)).Receive()
	return len(testpeer.Unpack(reply).Answer) > 0
}

func updatesAt(relay *testpeer.Relay) []testpeer.Packet {
	return slices.DeleteFunc(relay.Requests(), func(p testpeer.Packet) bool { return wire.Opcode(p.Bytes) != dns.OpcodeUpdate })
}
