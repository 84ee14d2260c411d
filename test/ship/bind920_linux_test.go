package ship

import (
	"fmt"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// A sig0Site is a primary that verifies SIG(0) itself. Only the gateway's keys may update it.
type sig0Site struct {
	site
	// client is trusted by the gateway, and unknown to the primary.
	client testpeer.Credential
}

func newSIG0Site(t *testing.T, algorithm string) *sig0Site {
	t.Helper()
	s := &sig0Site{client: testpeer.NewCredential("client.hosts."+zone, wire.SIG0), site: site{
		tsig:       testpeer.NewTSIGKey("gateway", "hmac-sha256"),
		gatewayKey: testpeer.NewKeyPair(t, "gateway."+zone, algorithm),
		laptopKey:  testpeer.NewKeyPair(t, laptop, algorithm),
	}}
	s.primary = testpeer.BIND920(t, testpeer.Authority{Keys: []testpeer.TSIGKey{s.tsig}, Zones: []testpeer.Zone{{
		Name: zone, Records: s.gatewayKey.Record + s.laptopKey.Record,
		Options: fmt.Sprintf("update-policy { grant %s zonesub ANY; grant gateway.%s zonesub ANY; };", s.tsig.Name, zone),
	}}})
	return s
}

// gateway starts a proxy, whose flags say how it signs for the primary.
func (s *sig0Site) gateway(t *testing.T, flags ...string) netip.AddrPort {
	t.Helper()
	addr := testpeer.FreeAddr(t)
	trusted := testpeer.WriteFile(t, t.TempDir(), "trusted.key", s.laptopKey.Record+s.client.Key.Public().String())
	cmd := exec.Command(built(t, "bin/sig0proxy"), slices.Concat([]string{
		"--listen", addr.String(), "--upstream", s.primary.Addr.String(), "--trusted-keys", trusted,
		"--policy", "grant *.hosts.example.test self . A AAAA;",
	}, flags)...)
	cmd.Env = []string{}
	testpeer.StartProxy(t, cmd)
	return addr
}

func (s *sig0Site) wantClientAddresses(t *testing.T, want ...string) {
	t.Helper()
	got := strings.Fields(testpeer.MustDig(t, s.primary.Addr, "+short", s.client.Name, "A"))
	if !slices.Equal(slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(want))) {
		t.Fatalf("the zone has %v, want %v", got, want)
	}
}

func (s *sig0Site) change(verb, address string) []byte {
	return testpeer.Update(zone, fmt.Sprintf("%s %s 60 A %s", verb, s.client.Name, address))
}

func TestGatewayBeforeBIND920(t *testing.T) {
	for _, c := range []struct{ scheme, algorithm string }{
		{"sig0", "ED25519"}, {"sig0", "ECDSAP256SHA256"}, {"sig0", "RSASHA256"}, {"tsig", "ED25519"},
	} {
		t.Run(c.scheme+" "+c.algorithm, func(t *testing.T) {
			s := newSIG0Site(t, c.algorithm)
			flags := []string{"--upstream-sign", c.scheme, "--host-key", s.gatewayKey.Private}
			if c.scheme == "tsig" {
				flags = append(flags, "--upstream-tsig-key", s.tsig.File(t))
			}
			gateway := s.gateway(t, flags...)

			// The laptop's own signature is not enough, so what lands has the gateway's.
			s.wantRefused(t, s.primary.Addr, laptop, "A", newAddress, "-k", s.laptopKey.Private)
			s.wantGateway(t, gateway)

			client := testpeer.Dial(t, "udp", gateway)
			client.Expect(s.client.Forge(s.change("add", newAddress)), "NOTAUTH")
			s.wantClientAddresses(t)

			// BIND itself would apply the replay.
			add := s.client.Sign(s.change("add", newAddress))
			client.Expect(add, "NOERROR")
			s.wantClientAddresses(t, newAddress)
			client.Expect(s.client.Sign(s.change("delete", newAddress)), "NOERROR")
			client.Expect(add, "NOERROR")
			s.wantClientAddresses(t)
		})
	}
}

// It is the gateway's key that opens the zone, and not its name or address.
func TestBIND920RefusesAnotherKeyOfTheGatewaysName(t *testing.T) {
	s := newSIG0Site(t, "ED25519")
	other := testpeer.NewKeyPair(t, "gateway."+zone, "ED25519")
	gateway := s.gateway(t, "--upstream-sign", "sig0", "--host-key", other.Private)
	reply := testpeer.Dial(t, "udp", gateway).Send(s.client.Sign(s.change("add", newAddress))).Receive()
	if wire.Rcode(reply) == dns.RcodeSuccess {
		t.Error("the client got NOERROR")
	}
	s.wantClientAddresses(t)
}

// The manual says that exempting the gateway from BIND's quota is enough for this.
func TestBIND920TakesConcurrentUpdates(t *testing.T) {
	s := newSIG0Site(t, "ED25519")
	gateway := s.gateway(t, "--upstream-sign", "sig0", "--host-key", s.gatewayKey.Private)
	var (
		wg        sync.WaitGroup
		addresses []string
	)
	for i := range 20 {
		address := fmt.Sprint("203.0.113.", i+1)
		addresses = append(addresses, address)
		wg.Go(func() {
			if _, err := testpeer.Exchange("tcp", gateway, s.client.Sign(s.change("add", address))); err != nil {
				t.Error(err)
			}
		})
	}
	wg.Wait()
	s.wantClientAddresses(t, addresses...)
}
