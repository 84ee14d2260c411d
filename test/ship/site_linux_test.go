package ship

import (
	"fmt"
	"net/netip"
	"os/exec"
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const (
	zone       = "example.test"
	laptop     = "laptop.hosts." + zone
	webAddress = "203.0.113.80"
	newAddress = "203.0.113.7"
)

// A site is a BIND primary that knows only TSIG, and the keys of those around it.
type site struct {
	primary *testpeer.Server
	tsig    testpeer.TSIGKey
	// The KEYs of these are in the zone.
	gatewayKey, laptopKey, sidecarKey testpeer.KeyPair
}

func newSite(t *testing.T, host string) *site {
	t.Helper()
	s := &site{
		tsig:       testpeer.NewTSIGKey("gateway", "hmac-sha256"),
		gatewayKey: testpeer.NewKeyPair(t, "gateway."+zone, "ED25519"),
		laptopKey:  testpeer.NewKeyPair(t, laptop, "ED25519"),
		sidecarKey: testpeer.NewKeyPair(t, "k8s."+zone, "ED25519"),
	}
	records := s.gatewayKey.Record + s.laptopKey.Record + s.sidecarKey.Record + "www A " + webAddress
	s.primary = testpeer.BIND(t, testpeer.Authority{
		Addr: at(host, 53), Keys: []testpeer.TSIGKey{s.tsig}, Zones: []testpeer.Zone{{Name: zone, Records: records}},
	})
	return s
}

// startGateway starts the gateway that sidecars talk to. It takes nothing unsigned.
func (s *site) startGateway(t *testing.T) {
	t.Helper()
	cmd := exec.Command(built(t, "bin/sig0proxy"),
		"--listen", gatewayHost, "--upstream", s.primary.Addr.String(), "--upstream-tsig-key", s.tsig.File(t),
		"--host-key", s.gatewayKey.Private, "--key-zones", zone, "--require-signed",
		"--policy", "grant k8s.example.test selfsub . A AAAA CNAME TXT; grant k8s.example.test transfer example.test;")
	cmd.Env = []string{}
	testpeer.StartProxy(t, cmd)
}

// wantGateway checks a proxy with the policy "grant *.hosts.example.test self . A AAAA".
func (s *site) wantGateway(t *testing.T, proxy netip.AddrPort) {
	t.Helper()
	s.wantRefused(t, proxy, laptop, "A", newAddress)
	s.wantRefused(t, proxy, "other.hosts."+zone, "A", newAddress, "-k", s.laptopKey.Private)
	s.wantApplied(t, proxy, laptop, "A", newAddress, "-k", s.laptopKey.Private)
}

// wantRemembered checks, under that policy, that an update which is captured before a
// restart cannot be applied again after it.
func (s *site) wantRemembered(t *testing.T, proxy netip.AddrPort, restart func()) {
	t.Helper()
	const address = "2001:db8::7"
	tap := testpeer.NewRelay(t, proxy)
	s.wantApplied(t, tap.Addr, laptop, "AAAA", address, "-k", s.laptopKey.Private)
	if out := testpeer.Nsupdate(t, proxy, "zone "+zone+"\ndelete "+laptop+" AAAA", "-k", s.laptopKey.Private); out != "" {
		t.Fatal(out)
	}
	restart()

	reply := testpeer.Dial(t, "tcp", proxy).Send(tap.Requests()[0].Bytes).Receive()
	if status, got := testpeer.Status(reply), testpeer.MustDig(t, s.primary.Addr, "+short", laptop, "AAAA"); status != "NOERROR" || got != "" {
		t.Errorf("the replay got %s, and the zone has %q; want the first outcome, and nothing", status, got)
	}
}

func (s *site) wantApplied(t *testing.T, proxy netip.AddrPort, name, rrtype, data string, flags ...string) {
	t.Helper()
	if out := addRecord(t, proxy, name, rrtype, data, flags); out != "" {
		t.Fatalf("adding %s %s: %s", name, rrtype, out)
	}
	testpeer.Contains(t, testpeer.MustDig(t, s.primary.Addr, "+short", name, rrtype), data)
}

func (s *site) wantRefused(t *testing.T, proxy netip.AddrPort, name, rrtype, data string, flags ...string) {
	t.Helper()
	out := addRecord(t, proxy, name, rrtype, data, flags)
	testpeer.Contains(t, out, "REFUSED")
	if got := testpeer.MustDig(t, s.primary.Addr, "+short", name, rrtype); strings.Contains(got, data) {
		t.Fatalf("the zone has %s %s %s, which was refused", name, rrtype, got)
	}
}

func addRecord(t *testing.T, server netip.AddrPort, name, rrtype, data string, flags []string) string {
	t.Helper()
	return testpeer.Nsupdate(t, server, fmt.Sprintf("zone %s\nadd %s 60 %s %s", zone, name, rrtype, data), flags...)
}
