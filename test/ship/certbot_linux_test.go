package ship

import (
	"crypto/tls"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// The text of docs/guides/clients.md runs as it stands. Pebble reads the challenges from BIND itself.
func TestCertbotGetsAndRenewsACertificate(t *testing.T) {
	s := newSite(t, primaryHost)
	guide := testpeer.FollowClientGuide(t, built(t, "bin/sig0proxy"), testpeer.ReadFile(t, checkout, "docs/guides/clients.md"), "## certbot", s.primary.Addr, s.tsig)
	directory, caFile := testpeer.Pebble(t, s.primary.Addr)
	guide.Wrap("certbot", fmt.Sprintf(`REQUESTS_CA_BUNDLE='%s' exec "$program" "$@" --server %s `+
		`--config-dir etc --work-dir lib --logs-dir log --dns-rfc2136-propagation-seconds 0`, caFile, directory))
	issued := func() (serial string) {
		t.Helper()
		live := filepath.Join(guide.Dir, "etc/live/www."+zone)
		certificate := testpeer.Must(tls.LoadX509KeyPair(live+"/cert.pem", live+"/privkey.pem")).Leaf
		if names := slices.Sorted(slices.Values(certificate.DNSNames)); !slices.Equal(names, []string{"*.www." + zone, "www." + zone}) {
			t.Errorf("the certificate is for %q", names)
		}
		if left := testpeer.MustDig(t, s.primary.Addr, "+short", "_acme-challenge.www."+zone, "TXT"); left != "" {
			t.Errorf("a challenge is left in the zone: %s", left)
		}
		return certificate.SerialNumber.String()
	}

	order := testpeer.Fences(guide.Text, "sh")[0]
	guide.MustRun(order)
	first := issued()
	guide.MustRun("certbot renew --force-renewal --no-random-sleep-on-renew")
	if issued() == first {
		t.Error("the certificate was not renewed")
	}

	out, err := guide.Run(strings.ReplaceAll(order, "www.", "mail."))
	if testpeer.Contains(t, out, "REFUSED"); err == nil {
		t.Error("it got a certificate for a name that was not granted")
	}
	// Each of the two orders added and deleted two challenges.
	testpeer.Contains(t, testpeer.MustDig(t, s.primary.Addr, "+short", zone, "SOA"), "hostmaster.example.test. 9 ")
}
