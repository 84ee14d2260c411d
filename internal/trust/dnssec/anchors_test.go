package dnssec

import (
	"os"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func parse(t *testing.T, texts ...string) (anchors, error) {
	t.Helper()
	var records []dns.RR
	for _, text := range texts {
		records = append(records, record(t, text))
	}
	return parseAnchors(records)
}

func TestRootAnchorsAreInDebiansList(t *testing.T) {
	published, err := os.ReadFile("/usr/share/dns/root.ds")
	if err != nil {
		testpeer.Missing(t, "dns-root-data")
	}
	for _, rr := range RootAnchors() {
		if data := strings.TrimPrefix(rr.String(), rr.Header().String()); !strings.Contains(string(published), data) {
			t.Errorf("%s is not among\n%s", data, published)
		}
	}
}

func TestBadAnchors(t *testing.T) {
	for text, want := range map[string]string{
		"test. A 127.0.0.1":                           "not a DS or DNSKEY",
		"test. DS 1 13 2 ABCD":                        "not 64 hexadecimal digits",
		"test. DS 1 13 1 " + strings.Repeat("AB", 20): "no trust anchor for test. is usable",
		"test. DS 1 5 2 " + strings.Repeat("AB", 32):  "no trust anchor for test. is usable",
		"test. DNSKEY 385 3 15 AAAA":                  "no trust anchor for test. is usable",
		"test. DNSKEY 257 3 15 !":                     "base64",
	} {
		if _, err := parse(t, text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}

func TestFingerprint(t *testing.T) {
	a, b := newSigner(t, "test.", "a"), newSigner(t, "test.", "b")
	fingerprint := func(texts ...string) [32]byte {
		anchors, err := parse(t, texts...)
		if err != nil {
			t.Fatal(err)
		}
		return anchors.fingerprint()
	}
	both := fingerprint(a.ds(), b.ds())
	if both != fingerprint(b.key.String(), strings.ToUpper(a.ds()), a.ds(), a.key.ToDS(dns.SHA1).String()) {
		t.Error("the same anchors, written otherwise, have another fingerprint")
	}
	if both == fingerprint(a.ds()) || both == fingerprint(a.ds(), "other."+b.ds()) {
		t.Error("other anchors have the same fingerprint")
	}
}
