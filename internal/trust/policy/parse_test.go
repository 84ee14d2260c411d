package policy

import (
	"errors"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/format/textfile"
)

const pasted = `// From named.conf.
view "inside" IN {
	match-clients { key pass; 10.0.0.0/8; };
	zone "example.test" in {
		type primary;
		file "/var/lib/bind/example.test";
		allow-update { key other; };
		also-notify { 192.0.2.1 port 5300; };
		update-policy {
			GRANT "dhcp-key" ZoneSub A   /* leases */
				DHCID;
		};
	};
	zone "static.test" { type primary; file "static"; };
};
view chaos CHAOS { zone "example.test" { update-policy { grant other zonesub; }; }; };
zone "0/25.2.0.192.in-addr.arpa" { update-policy { grant 0/25.key. zonesub PTR } }
`

func TestPastedBlocks(t *testing.T) {
	check(t, pasted, nil, []scenario{
		{"dhcp-key", "del a A; del a DHCID", "granted: policy:10: GRANT dhcp-key ZoneSub A DHCID"},
		{"dhcp-key", "static.test: del a A", "denied"},
		{"other", "del a A", "denied"},
	})
	if n := mustParse(t, pasted).Len(); n != 3 {
		t.Errorf("%d rules, want 3", n)
	}
}

// Each mistake is on the first line of its text.
var mistakes = map[string]string{
	"allow k zonesub;":                     "expected grant, deny, pass, register, claim, zone or view",
	"hmac-sha256:k:c2VjcmV0":               "expected grant, deny, pass, register, claim, zone or view",
	`key k { secret "c2VjcmV0"; };`:        "leave out the rest of named.conf",
	"{ };":                                 "expected grant",
	"grant k;":                             "expected grant IDENTITY RULETYPE",
	"grant k subdomian a.test;":            `"subdomian" is not a rule type`,
	"grant * tcp-self . PTR;":              `"tcp-self" is not implemented`,
	"grant EXAMPLE.TEST krb5-self . A;":    `"krb5-self" is not implemented`,
	"grant EXAMPLE.TEST ms-subdomain . A;": `"ms-subdomain" is not implemented`,
	`grant "local:/run/s" external * A;`:   `"external" is not implemented`,
	"grant k zonesub A(5);":                "record-count limits",
	"grant k zonesub A,AAAA;":              "not a record type",
	"grant k zonesub TYPE65536;":           "not a record type",
	"grant k zonesub example.test A;":      "not a record type",
	"grant k zonesub AXFR;":                "rule type transfer",
	"grant k zonesub A\ndeny k zonesub;":   `";" is missing`,
	"grant k zonesub\nzone a { };":         `";" is missing`,
	"grant k zonesub { A; };":              "takes no {",
	"grant k name;":                        "needs a name",
	"deny k subdomain ANY;":                "needs a name",
	"grant k name a..test;":                "not a domain name",
	"grant k name @;":                      "in full",
	"grant k wildcard a.test;":             `begins with "*."`,
	"grant k self A;":                      `needs "." or the identity`,
	"grant k selfsub;":                     `needs "." or the identity`,
	"grant k self other.test A;":           `needs "." or the identity`,
	"deny “k” zonesub;":                    "stray character",
	"deny 'k' zonesub;":                    "stray character",
	"deny k name bücher.test;":             "xn--",
	"deny k name a.test\u200b;":            `\u200b`,
	"deny a,b zonesub;":                    "stray character",
	`deny "" zonesub;`:                     "not a",
	"deny 10.0.0.256 zonesub;":             "not an address",
	"deny 10/8 zonesub;":                   "not an address",
	"deny 10.0.*.* zonesub;":               "not an address",
	"deny 10.0.0.0/33 zonesub;":            "not an address",
	"deny 10.0.0.1-10.0.0.9 zonesub;":      "not an address",
	"deny !10.0.0.1 zonesub;":              "not an address",
	"deny fe80::1%eth0 zonesub;":           "not an address",
	"grant 10.1.2.3/8 zonesub;":            "write 10.0.0.0/8 or 10.1.2.3",
	"grant ::1 self .;":                    "not a network",
	"grant ::1 keyscope;":                  "not a network",
	"deny * keyscope;":                     "can only grant",
	"grant k acme;":                        "one domain",
	"grant k acme TXT;":                    "one domain",
	"grant k acme a.test TXT;":             "no record types",
	"grant k acme *.a.test;":               "write a.test.",
	"deny k acme _acme-challenge.a.test;":  "write a.test.",
	"grant k transfer;":                    "one zone",
	"grant k notify a.test b.test;":        "one zone",
	"pass k .;":                            "not an address",
	"pass ::1;":                            "expected pass NETWORK ZONE",
	"pass ::1 *;":                          "write .",

	"update-policy { grant k zonesub; };":                      "needs its zone",
	"zone a.test;":                                             `expected zone "name"`,
	"zone { };":                                                `expected zone "name"`,
	"zone a..test { };":                                        "not a domain name",
	"zone a.test ANY { };":                                     "not a class",
	"zone a { update-policy local; };":                         "session key",
	"zone a { update-policy; };":                               "expected update-policy {",
	"zone a { update-policy { type primary; }; };":             "expected grant, deny or pass",
	"zone a { deny k zonesub; };":                              "must be inside",
	"zone a { update_policy { deny k zonesub; }; };":           "must be inside",
	"zone a { file f update-policy { deny k zonesub; }; };":    "must be inside",
	"view v { update-policy { deny k zonesub; }; };":           "must be inside",
	"zone a { update-policy {} }; zone A { update-policy {} }": "already",
}

func TestMistakesStopWithTheirLine(t *testing.T) {
	for text, want := range mistakes {
		p, err := Parse("f", "grant ok zonesub;\n\n"+text)
		if p != nil || err == nil {
			t.Errorf("%q was accepted", text)
		} else if got := err.Error(); !strings.HasPrefix(got, "f:3: ") || !strings.Contains(got, want) || strings.Contains(got, "c2VjcmV0") {
			t.Errorf("%q:\n got %s\nwant f:3: ...%s", text, got, want)
		}
	}
}

func TestDocumentedPoliciesParse(t *testing.T) {
	pages, _ := filepath.Glob("../../../docs/*/*.md")
	fenced := regexp.MustCompile("(?ms)^[ \t]*```policy\n(.*?)^[ \t]*```")
	examples := 0
	for _, page := range append(pages, "../../../README.md") {
		text, err := textfile.Read(page)
		if err != nil && !errors.Is(err, os.ErrNotExist) {
			t.Fatal(err)
		}
		for _, at := range fenced.FindAllStringSubmatchIndex(text, -1) {
			examples++
			linesBefore := strings.Repeat("\n", strings.Count(text[:at[2]], "\n"))
			if _, err := Parse(page, linesBefore+text[at[2]:at[3]]); err != nil {
				t.Error(err)
			}
		}
	}
	if examples == 0 {
		t.Error("found no examples")
	}
}
