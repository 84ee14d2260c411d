package keyfile

import (
	"fmt"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

var recordSpellings = []string{
	hostRecord + "\n",
	"host.example.test KEY 512 3 15 " + material,
	"HOST.Example.TEST. 3600 in key 512 3 ed25519 " + material,
	"host.example.test.\tIN\t1h30m\tKEY\t512 3 15 " + material[:20] + " " + material[20:] + " ; comment",
	"// comment\nhost.example.test. KEY ( 512 3 15 ; comment\n" + material[:20] + "\n" + material[20:] + ") # comment\n",
	"$TTL 60\n$ORIGIN example.test.\nhost KEY 512 3 15 " + material,
	"$origin host.example.test\n@ KEY 512 3 15 " + material,
	"host.example.test. TXT \"a ; ( b\"\n\t60 IN KEY 512 3 15 " + material,
	"other.test. A 192.0.2.1\n" + hostRecord + "\n" + hostRecord,
	`\104ost.example.test. KEY 512 3 15 ` + material,
}

func TestPublicKeySpellings(t *testing.T) {
	for _, spelling := range recordSpellings {
		for saving, text := range savings(spelling) {
			if keys, err := ReadPublicKeys(write(t, "f", text)); err != nil || len(keys) != 1 || keys[0].String() != hostRecord {
				t.Errorf("%s of %q: got %v, %v", saving, spelling, keys, err)
			}
		}
	}
}

func TestOwnersThatLookLikeOtherFields(t *testing.T) {
	for _, owner := range []string{"ns", "key", "a", "1h"} {
		keys, err := parsePublicKeys("f", "$ORIGIN test.\nfirst A 192.0.2.1\n"+owner+" IN KEY 512 3 15 "+material+"\n")
		if err != nil || keys[0].Name() != owner+".test." {
			t.Errorf("%s: got %v, %v", owner, keys, err)
		}
	}
}

func TestNoKeysIsNoError(t *testing.T) {
	if keys, err := ReadPublicKeys(t.TempDir(), write(t, "f", ""), write(t, "f", "; "+hostRecord)); len(keys) != 0 || err != nil {
		t.Errorf("got %v, %v", keys, err)
	}
}

func TestPublicKeyFaults(t *testing.T) {
	const data = " KEY 512 3 15 " + material
	for text, want := range map[string]string{
		"\n\nh. DNSKEY 256 3 15 " + material:           "f:3: this is a DNSKEY",
		"$INCLUDE other":                               "f:1: the only directives",
		"$GENERATE 1-9 h$" + data:                      "f:1: the only directives",
		"512 3 15 " + material:                         "f:1: the record has no name",
		"IN" + data:                                    "f:1: the record has no name",
		"@" + data:                                     `f:1: "@" needs an $ORIGIN`,
		"$ORIGIN test.\nh.test" + data:                 "f:2: the name ends in the $ORIGIN",
		"“h.test”" + data:                              "f:1: the name has a quote",
		`\#h.test` + data:                              "f:1: the name begins with",
		"h..test" + data:                               "f:1: the name is not a domain name",
		"h. KYE 512 3 15 " + material:                  "f:1: not a record",
		"h. KEY 512 3 15":                              "f:1: the record is cut short",
		"h. KEY 65536 3 15 " + material:                "f:1: the flags field is not a number",
		"h. KEY 512 3 99 " + material:                  "f:1: unsupported algorithm 99",
		"h. KEY 512 3 16 " + material:                  "f:1: the key has 32 bytes, not 57",
		"h. KEY 512 3 15 " + material[:30]:             "f:1: the key is not base64",
		"\nh. KEY (512 3 15\n" + material:              `f:2: "(" is never closed`,
		hostRecord + " )":                              `f:1: ")" closes nothing`,
		hostRecord + "\n" + material:                   "f:2: not a record",
		";; NODATA\ntest. SOA ns. mail. 1 1 1 1 1":     "f:2: there are records here, but no KEY",
		"h. TXT x\n  new.test. KYE 1 3 15 " + material: "f:2: not a record",
	} {
		keys, err := ReadPublicKeys(write(t, "good", hostRecord), write(t, "f", text))
		wantError(t, err, want)
		if keys != nil {
			t.Errorf("%q: keys came with the error", text)
		}
	}
}

func TestAnchors(t *testing.T) {
	want := testpeer.Must(dns.NewRR(strings.ToLower(rootDS)))
	for _, spelling := range []string{rootDS, ". 60 ds 20326 RSASHA256 2 (\n" + strings.ToLower(rootDS[18:50]+"\n"+rootDS[50:]) + " )\n"} {
		for saving, text := range savings(spelling) {
			if got, err := ReadAnchors(write(t, "f", text)); err != nil || len(got) != 1 || !dns.IsDuplicate(got[0], want) {
				t.Errorf("%s of %q: got %v, %v", saving, spelling, got, err)
			}
		}
	}
	for text, want := range map[string]string{
		"; nothing":                      "f: there is no DS or DNSKEY",
		rootDS[:len(rootDS)-2]:           "f:1: the digest has 31 bytes, but SHA-256 has 32",
		rootDS + "x":                     "f:1: the digest is not hexadecimal",
		". DS 1 8":                       "f:1: the record is cut short",
		". DS x 8 2 00":                  "f:1: the key tag is not a number",
		"t. DNSKEY 512 3 15 " + material: "f:1: this DNSKEY is not a zone key",
	} {
		_, err := ReadAnchors(write(t, "f", text))
		wantError(t, err, want)
	}
}

func TestOutputOfDigAndKdig(t *testing.T) {
	pair := testpeer.NewKeyPair(t, "host.example.test", "RSASHA256")
	want := testpeer.Must(sigzero.ParsePublicKey(pair.Record))
	server := testpeer.BIND(t, testpeer.Authority{Zones: []testpeer.Zone{{
		Name: "example.test", Records: pair.Record + "\n@ DNSKEY 257 3 15 " + material,
	}}, Options: "minimal-responses no;"})
	for _, program := range []string{"dig", "kdig"} {
		for _, style := range []string{"+nomultiline", "+multiline", "+nottl", "+noclass"} {
			ask := func(name, rrtype string) string {
				return write(t, "f", testpeer.MustRun(t, "", program, "@127.0.0.1", "-p", server.Port(), style, name, rrtype))
			}
			if keys, err := ReadPublicKeys(ask("host.example.test", "KEY")); err != nil || len(keys) != 1 || !keys[0].Equal(want) {
				t.Errorf("%s %s: got %v, %v", program, style, keys, err)
			}
			if got, err := ReadAnchors(ask("example.test", "DNSKEY")); err != nil || len(got) != 1 || got[0].(*dns.DNSKEY).PublicKey != material {
				t.Errorf("%s %s: got %v, %v", program, style, got, err)
			}
		}
	}
}

func FuzzPublicKeys(f *testing.F) {
	for _, text := range recordSpellings {
		f.Add(text)
	}
	f.Add(testpeer.Must(sigzero.GenerateKey("h", sigzero.FlagsHost, sigzero.MLDSA44)).Public().String())
	f.Fuzz(func(t *testing.T, text string) {
		keys, _ := parsePublicKeys("f", text)
		for _, key := range keys {
			if again, err := parsePublicKeys("f", key.String()); err != nil || len(again) != 1 || !again[0].Equal(key) {
				t.Errorf("%s reads back as %v, %v", key, again, err)
			}
		}
	})
}

func FuzzAnchors(f *testing.F) {
	f.Add(rootDS)
	f.Add("test. DNSKEY ( 257 3 15\n" + material + " )")
	f.Fuzz(func(t *testing.T, text string) {
		anchors, err := parseAnchors("f", text)
		if (err == nil) == (len(anchors) == 0) {
			t.Fatalf("got %v, %v", anchors, err)
		}
		for _, rr := range anchors {
			if again, err := parseAnchors("f", fmt.Sprintln(rr)); err != nil || !dns.IsDuplicate(again[0], rr) {
				t.Errorf("%s reads back as %v, %v", rr, again, err)
			}
		}
	})
}
