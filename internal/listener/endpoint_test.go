package listener

import (
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

var (
	goodEndpoints = map[string]string{
		"127.0.0.1":             "127.0.0.1:53",
		"localhost:5300":        "127.0.0.1:5300",
		":53":                   "[::]:53",
		"::1":                   "[::1]:53",
		"[::ffff:192.0.2.1]:0":  "192.0.2.1:0",
		"[fe80::1%eth0]:53":     "[fe80::1%eth0]:53",
		"TCP://[::1]":           "tcp://[::1]:53",
		"tls://0.0.0.0":         "tls://0.0.0.0:853",
		"quic://[::1]":          "quic://[::1]:853",
		"https://:8443":         "https://[::]:8443/dns-query",
		"https://127.0.0.1/a/b": "https://127.0.0.1:443/a/b",
	}
	badEndpoints = map[string]string{
		"":                  "not an IP address",
		"5300":              "not an IP address",
		"dns.test:53":       "not an IP address",
		"127.0.0.1:65536":   "not an IP address",
		"::1%[a":            "not an IP address",
		"sctp://[::1]":      "unknown scheme",
		"quic://[::1]:53":   "port 53",
		"tls://127.0.0.1/a": "only https://",
	}
)

func TestParseEndpoint(t *testing.T) {
	for text, want := range goodEndpoints {
		if e, err := ParseEndpoint(text); err != nil || e.String() != want {
			t.Errorf("%q is %s, %v; want %s", text, e, err, want)
		}
	}
	for text, want := range badEndpoints {
		if e, err := ParseEndpoint(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q is %s, %v; want an error with %q", text, e, err, want)
		}
	}
}

func FuzzParseEndpoint(f *testing.F) {
	for _, seeds := range []map[string]string{goodEndpoints, badEndpoints} {
		for text := range seeds {
			f.Add(text)
		}
	}
	f.Fuzz(func(t *testing.T, text string) {
		e, err := ParseEndpoint(text)
		if err != nil {
			return
		}
		if again, err := ParseEndpoint(e.String()); again != e {
			t.Errorf("%q is %q, which is %q, %v", text, e, again, err)
		}
	})
}

func TestWildcardLeavesIPv4ToAnotherEndpoint(t *testing.T) {
	any6, any4, elsewhere := testpeer.Must(ParseEndpoint(":53")), testpeer.Must(ParseEndpoint("0.0.0.0:53")), testpeer.Must(ParseEndpoint("0.0.0.0:54"))
	got := [...]string{any6.family([]Endpoint{any6, elsewhere}), any6.family([]Endpoint{any6, any4}), any4.family([]Endpoint{any6, any4})}
	if got != [...]string{"", "6", "4"} {
		t.Errorf("%q", got)
	}
}
