package policy

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// inFolder changes to a new directory that contains files.
func inFolder(t *testing.T, files map[string]string) {
	t.Helper()
	t.Chdir(t.TempDir())
	for name, text := range files {
		if err := os.MkdirAll(filepath.Dir(name), 0o700); err != nil {
			t.Fatal(err)
		}
		testpeer.WriteFile(t, ".", name, text)
	}
}

func TestIncludesMeanWhatTheyDoToBIND(t *testing.T) {
	inFolder(t, map[string]string{
		"named.conf":   `include "views.conf";`,
		"views.conf":   `view v { include "zones/*.conf"; };`,
		"zones/a.conf": `zone "example.test" CLASS1 { type primary; file "a"; include "rules.conf"; };`,
		"zones/b.conf": `zone "other.test" { type primary; file "b"; update-policy { grant k zonesub WKS A6; }; };`,
		"rules.conf":   "update-policy {\ndeny * name vault.example.test ANY; grant k zonesub; };",
	})
	// With -p, BIND prints what it has read as one text.
	for _, text := range []string{`include "named.conf";`, testpeer.MustRun(t, "", "named-checkconf", "-p", "named.conf")} {
		check(t, text+"grant bare zonesub;", nil, []scenario{
			{"k", "del a A", "granted"},
			{"bare", "del a A", "granted"},
			{"bare", "del vault A", "denied: a deny rule"},
			{"k", "other.test: del a WKS", "granted"},
			{"k", "other.test: del a A", "denied"},
		})
	}
	check(t, `include "views.conf";`, nil, []scenario{{"k", "del vault A", "denied: rules.conf:2:"}})
}

func TestIncludedFilesAreListed(t *testing.T) {
	inFolder(t, map[string]string{
		"etc/policy":       `view v { include "zones/*"; include "absent"; };`,
		"etc/zones/a.conf": `zone a { include "rules.conf"; };`,
		"etc/rules.conf":   "",
	})
	want := []string{filepath.Join("etc", "zones", "a.conf"), filepath.Join("etc", "rules.conf"), filepath.Join("etc", "absent")}
	if got := IncludedBy(filepath.Join("etc", "policy")); !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestDifferencesFromBINDAreReported(t *testing.T) {
	inFolder(t, map[string]string{
		"local":   "update-policy local;",
		"half":    "update-policy { grant k zonesub; deny k tcp-self .; };",
		"stray":   "deny k zonesub;",
		"circle":  `include "circle";`,
		"address": "update-policy { grant 127.0.0.1 zonesub; };",
		"keys":    `key k { algorithm hmac-sha256; secret "c2VjcmV0"; };`,
		"zones":   "zone a { update-policy { }; };",
	})
	const absent = `zone a { include "absent"; };`
	for text, want := range map[string]string{
		absent:                                   "warning: f:1: the include cannot be used (open absent",
		absent + "grant k subdomain b;":          "warning: f:1: the include cannot be used",
		absent + "grant k transfer a;":           "warning: f:1: the include cannot be used",
		absent + "\ngrant k zonesub;":            "error: could not limit the grant at f:2",
		absent + "grant k name x.a;":             "error: could not limit",
		absent + "grant k self .;":               "error: could not limit",
		"view v { include x; }; grant k name b":  "error: could not limit",
		`include "absent";`:                      "error: f:1: open absent",
		`include ".";`:                           "error: not a regular file",
		`include "circle";`:                      "error: circle:1: the includes form a loop",
		`zone a { include "circle"; };`:          "warning: form a loop",
		`zone a { include "local"; };`:           "warning: local:1: \"update-policy local\"",
		`zone a { include "half"; };`:            "warning: half:1:",
		`zone a { include "address"; };`:         "warning: address:1: to BIND, 127.0.0.1 is the name of a key",
		`zone a { file "f" include "half"; };`:   `error: ";" is missing`,
		"zone a { in-view v; }; grant k name a.": "error: in-view refers to",

		`zone a { include "absent"; update-policy { }; }; grant k zonesub;`:                   "warning: cannot be used",
		`zone a { include "stray"; update-policy { grant k zonesub; }; };`:                    "error: stray:1: here a rule must be inside",
		`zone a { update-policy { grant k zonesub; }; include "half"; };`:                     "error: already",
		`view v { include "keys"; }; grant k zonesub;`:                                        "",
		`view v { include "zones"; }; view w { zone a { in-view v; }; }; grant k zonesub;`:    "",
		`view v { include "zones"; }; view w { include "zones"; };`:                           "warning: already",
		"view v { match-clients { any; }; zone a { allow-update { none; }; }; };":             "",
		"view v { match-clients { 10.0.0.0/8; }; };":                                          "warning: apply to every client",
		"zone a { allow-query { localhost; }; };":                                             "warning: allow-query is ignored",
		"zone a { allow-update { key k; }; }; zone b { allow-update { key k; }; };":           "warning: (and 1 more like it)",
		"zone a { update-policy { grant ::1 zonesub; }; };":                                   `warning: write ::1/128 for unsigned requests from that address, or "::1."`,
		"zone a { update-policy { grant ::1/128 zonesub; grant ::1. zonesub; }; };":           "",
		"zone a { update-policy { grant k zonesub AXFR MAILB; }; };":                          "warning: AXFR is not a type",
		"grant 127.0.0.1 zonesub; grant k subdomain wallet; deny k name doa.test KEYDATA DOA": "",
	} {
		p, err := Parse("f", text)
		got := fmt.Sprint("error: ", err)
		if err == nil {
			got = "warning: " + strings.Join(p.Warnings(), "\n")
		}
		kind, part, _ := strings.Cut(want, ": ")
		if !strings.HasPrefix(got, kind) || !strings.Contains(got, part) || want == "" && got != "warning: " {
			t.Errorf("%s\n got %s\nwant %s", text, got, want)
		}
	}
	check(t, `zone example.test { include "half"; };`, nil, []scenario{{"k", "del a A", "denied"}})
}

func TestAnAddressInABlock(t *testing.T) {
	check(t, `zone example.test { update-policy {
		deny 127.0.0.2 zonesub; grant 127.0.0.1 zonesub; grant 127.0.0.0/8 zonesub; grant * zonesub A; grant k zonesub AXFR;
	}; };`, nil, []scenario{
		{"tcp:127.0.0.1", "del a TXT", "granted"},
		{"127.0.0.1", "del a TXT", "denied"},
		{"tcp:127.0.0.2", "del a A", "denied: a deny rule"},
		{"127.0.0.2", "del a A", "denied: a deny rule"},
		{"k", "del a TXT", "denied"},
	})
}

func TestEveryTypeOfBINDCanBeListed(t *testing.T) {
	types := testpeer.MustRun(t, "", "named-rrchecker", "-T") + " KEYDATA OPT TKEY TSIG IXFR AXFR MAILA MAILB TYPE0"
	text := `zone "a" { type primary; file "a"; update-policy { grant k zonesub ` + types + "; }; };"
	testpeer.MustRun(t, "", "named-checkconf", testpeer.WriteFile(t, t.TempDir(), "named.conf", text))
	mustParse(t, text)
}
