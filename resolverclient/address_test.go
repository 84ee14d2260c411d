package resolverclient

import (
	"strings"
	"testing"
	"unicode/utf8"
)

var (
	goodAddresses = map[string]string{
		"192.0.2.1":                 "192.0.2.1:53",
		"udp://192.0.2.1:5353":      "192.0.2.1:5353",
		"2001:db8::1":               "[2001:db8::1]:53",
		"[2001:db8::1]":             "[2001:db8::1]:53",
		"fe80::1%eth0":              "[fe80::1%eth0]:53",
		"TCP://[::1]:54/":           "tcp://[::1]:54",
		"tls://dns.test":            "tls://dns.test:853",
		"QUIC://dns.test":           "quic://dns.test:853",
		"https://dns.test":          "https://dns.test:443/dns-query",
		"https://[::1]:8443/a/b?c=": "https://[::1]:8443/a/b?c=",
	}
	badAddresses = map[string]string{
		"":                        "neither",
		"192.0.2":                 "neither",
		"dns!.test":               "neither",
		"::1%[a":                  "neither",
		"sctp://dns.test":         "unknown scheme",
		"quic://dns.test:53":      "port 53",
		"192.0.2.1:0":             "port",
		"192.0.2.1:65536":         "port",
		"192.0.2.1@853":           "host:port",
		"tls://dns.test/path":     "only https://",
		"192.0.2.1 192.0.2.2":     "commas",
		"https://dns.test/\xff":   "not ASCII",
		"https://dns.test/%zz":    "escape",
		"https://u:secret@a.test": "cannot contain",
	}
)

func TestParseAddress(t *testing.T) {
	for text, want := range goodAddresses {
		if a, err := ParseAddress(text); err != nil || a.String() != want {
			t.Errorf("%q is %s, %v; want %s", text, a, err, want)
		}
	}
	for text, want := range badAddresses {
		if a, err := ParseAddress(text); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("%q is %s, %v; want an error with %q", text, a, err, want)
		}
	}
}

func FuzzParseAddress(f *testing.F) {
	for _, seeds := range []map[string]string{goodAddresses, badAddresses} {
		for text := range seeds {
			f.Add(text)
		}
	}
	f.Fuzz(func(t *testing.T, text string) {
		a, err := ParseAddress(text)
		if err != nil {
			return
		}
		// It becomes a metric's label, which must be UTF-8.
		if again, err := ParseAddress(a.String()); again != a || !utf8.ValidString(a.String()) {
			t.Errorf("%q is %q, which is %q, %v", text, a, again, err)
		}
	})
}
