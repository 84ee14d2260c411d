package integration

import (
	"crypto/tls"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// These tests run the text of docs/guides/clients.md. certbot is slow, so its test is in test/ship.
func followClientGuide(t *testing.T, heading string, server *testpeer.Server) testpeer.ClientGuide {
	t.Helper()
	return testpeer.FollowClientGuide(t, testpeer.Binary(t), testpeer.ReadFile(t, "../../docs/guides/clients.md"), heading, server.Addr, gateway.TSIG)
}

func TestAnyClientWithATSIGKey(t *testing.T) {
	t.Parallel()
	testpeer.Path(t, "nsupdate")
	server := bind.serve(t)
	guide := followClientGuide(t, "## Any client", server)
	guide.MustRun(testpeer.Fences(guide.Text, "sh")[0])

	line, change := tcp(t, guide.Gateway), testpeer.Update(zone, "add home A 192.0.2.66")
	line.Expect(guide.Client.Sign(testpeer.Update(zone, "add home TXT x")), "REFUSED")
	line.Expect(mallory.In(wire.TSIG).Sign(change), "REFUSED BADKEY")
	line.Expect(testpeer.NewCredential(guide.Client.Name, wire.TSIG).Sign(change), "NOTAUTH BADSIG")
	line.Expect(guide.Client.Skewed(time.Hour).Sign(change), "NOTAUTH BADTIME")
	holds(t, server, "home", dns.TypeA, "192.0.2.7")
	holds(t, server, "home", dns.TypeTXT)
}

// lego finds the zone by asking for SOAs, replaces the TXT set in one update, and deletes
// its record afterwards. Pebble reads the challenge from BIND itself.
func TestLegoGetsACertificate(t *testing.T) {
	t.Parallel()
	server := bind.serve(t, "_acme-challenge.www TXT stale")
	guide := followClientGuide(t, "## lego", server)
	directory, caFile := testpeer.Pebble(t, server.Addr)
	// The last two flags keep it from the machine's resolver, and from port 53 of the zone's servers.
	guide.Wrap("lego", fmt.Sprintf(`LEGO_CA_CERTIFICATES='%s' RFC2136_DNS_TIMEOUT=60 RFC2136_POLLING_INTERVAL=0 `+
		`exec "$program" --server %s --dns.resolvers %s --dns.disable-cp "$@"`, caFile, directory, guide.Gateway.Addr))
	order := testpeer.Fences(guide.Text, "sh")[0]

	guide.MustRun(order)
	issued := filepath.Join(guide.Dir, ".lego", "certificates", "www.example.test")
	if names := testpeer.Must(tls.LoadX509KeyPair(issued+".crt", issued+".key")).Leaf.DNSNames; !slices.Equal(names, []string{"www.example.test"}) {
		t.Errorf("the certificate is for %q", names)
	}
	holds(t, server, "_acme-challenge.www", dns.TypeTXT)

	out, err := guide.Run(strings.ReplaceAll(order, "www.", "mail."))
	if testpeer.Contains(t, out, "REFUSED"); err == nil {
		t.Error("it got a certificate for a name that was not granted")
	}
	if serial := serialOf(t, server); serial != 3 {
		t.Errorf("the serial is %d, want 3 after one add and one delete", serial)
	}
}

func TestKeaLeasesAndReleases(t *testing.T) {
	const reverse, host, pointer = "2.0.192.in-addr.arpa.", "pc.lan." + zone, "7.2.0.192.in-addr.arpa."
	testpeer.Each(t, []authority{bind, knot, {name: "PowerDNS", start: testpeer.PowerDNS}}, func(t *testing.T, a authority) {
		server := a.start(t, testpeer.Authority{Keys: []testpeer.TSIGKey{gateway.TSIG}, Zones: []testpeer.Zone{{Name: zone}, {Name: reverse}}})
		guide := followClientGuide(t, "## Kea", server)
		kea := testpeer.StartKeaDDNS(t, guide.Localize(testpeer.Fences(guide.Text, "json")[0]))

		if !kea.Lease(t, host, "192.0.2.7") {
			t.Fatal("the lease failed")
		}
		holds(t, server, "pc.lan", dns.TypeA, "192.0.2.7")
		if names := dataOf(tcp(t, server).Expect(testpeer.Query(pointer, dns.TypePTR), "NOERROR")); !slices.Equal(names, []string{host}) {
			t.Errorf("the address points to %q", names)
		}
		if !kea.Release(t, host, "192.0.2.7") {
			t.Fatal("the release failed")
		}
		tcp(t, server).Expect(testpeer.Query(host, dns.TypeDHCID), "NXDOMAIN")
		tcp(t, server).Expect(testpeer.Query(pointer, dns.TypePTR), "NXDOMAIN")

		if kea.Lease(t, "www."+zone, "192.0.2.66") {
			t.Error("a host got a name outside Kea's domain")
		}
		holds(t, server, "www", dns.TypeA)

		// As under BIND's own policy, the DHCID stays with a record that is not Kea's, and
		// so the client can have its name again.
		kea.Lease(t, host, "192.0.2.7")
		tcp(t, server).Expect(gateway.Sign(testpeer.Update(zone, "add pc.lan TXT mine")), "NOERROR")
		if kea.Release(t, host, "192.0.2.7") {
			t.Error("the release succeeded, though the name is still there")
		}
		holds(t, server, "pc.lan", dns.TypeA)
		holds(t, server, "pc.lan", dns.TypeTXT, `"mine"`)
		kea.Lease(t, host, "192.0.2.8")
		holds(t, server, "pc.lan", dns.TypeA, "192.0.2.8")
	})
}
