package integration

import (
	"crypto/tls"
	"fmt"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// startPebble starts an ACME server that asks only resolver. It returns the URL of its
// directory, and the file of the authority that vouches for that.
func startPebble(t *testing.T, resolver *testpeer.Server) (directory, caFile string) {
	t.Helper()
	ca, addr := testpeer.NewCA(t), testpeer.FreeAddr(t)
	certificate := ca.Issue(t, addr.Addr().String())
	config := fmt.Sprintf(`{"pebble": {"listenAddress": %q, "certificate": %q, "privateKey": %q}}`, addr, certificate.File, certificate.KeyFile)
	cmd := exec.Command(testpeer.Path(t, "pebble"),
		"-config", testpeer.WriteFile(t, t.TempDir(), "pebble.json", config), "-dnsserver", resolver.Addr.String())
	// By default it sleeps and fails at random, to try its clients.
	cmd.Env = []string{"PEBBLE_VA_NOSLEEP=1", "PEBBLE_WFE_NONCEREJECT=0", "PEBBLE_AUTHZREUSE=0"}
	testpeer.Start(t, cmd).Await(t, "its port to open", func() bool {
		conn, err := tls.Dial("tcp", addr.String(), &tls.Config{RootCAs: ca.Pool})
		return err == nil && conn.Close() == nil
	})
	return "https://" + addr.String() + "/dir", ca.File
}

// lego finds the zone by asking for SOAs, replaces the TXT set in one update, and deletes
// its record afterwards. Pebble reads the challenge from BIND itself.
func TestLegoGetsACertificate(t *testing.T) {
	t.Parallel()
	server, key := bind.serve(t), testpeer.NewTSIGKey("lego.", "hmac-sha256")
	proxy := startGateway(t, server.Addr, settings{
		"TSIG_KEYS": key.File(t), "POLICY": "grant lego name _acme-challenge.www.example.test TXT;",
	})
	directory, caFile := startPebble(t, server)
	dir := t.TempDir()
	order := func(name string) (string, error) {
		return testpeer.Run(t, "", "env", "-i", "LEGO_CA_CERTIFICATES="+caFile,
			"RFC2136_NAMESERVER="+proxy.Addr.String(), "RFC2136_DNS_TIMEOUT=60", "RFC2136_POLLING_INTERVAL=0",
			"RFC2136_TSIG_KEY="+key.Name, "RFC2136_TSIG_ALGORITHM="+dns.HmacSHA256, "RFC2136_TSIG_SECRET="+key.Secret,
			testpeer.Path(t, "lego"), "--server", directory, "--path", dir, "--accept-tos", "--email", "hostmaster@example.test",
			// These two keep it from the machine's resolver, and from port 53 of the zone's servers.
			"--dns", "rfc2136", "--dns.resolvers", proxy.Addr.String(), "--dns.disable-cp",
			"--domains", name, "run")
	}

	if out, err := order("www.example.test"); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	issued := filepath.Join(dir, "certificates", "www.example.test")
	if names := testpeer.Must(tls.LoadX509KeyPair(issued+".crt", issued+".key")).Leaf.DNSNames; !slices.Equal(names, []string{"www.example.test"}) {
		t.Errorf("the certificate is for %q", names)
	}
	holds(t, server, "_acme-challenge.www", dns.TypeTXT)

	out, err := order("mail.example.test")
	if testpeer.Contains(t, out, "REFUSED"); err == nil {
		t.Error("it got a certificate for a name that was not granted")
	}
	if serial := serialOf(t, server); serial != 3 {
		t.Errorf("the serial is %d, want 3 after one add and one delete", serial)
	}
}
