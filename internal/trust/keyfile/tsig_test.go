package keyfile

import (
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/format/tsig"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

var tsigSpellings = []string{
	bindTSIG, knotTSIG, tripleTSIG, bindTSIG + bindTSIG,
	"KEY K.Example.Test. { SECRET \"" + secret + "\"; Algorithm \"HMAC-SHA256\" }",
	"/* a\nb */ key \"k.example.test\" // c\n{ algorithm hmac-sha256; secret \"" + secret[:8] + "\n" + secret[8:] + "\"; };",
	"options { default-key \"k\"; };\n" + bindTSIG,
	"# " + tripleTSIG + knotTSIG,
	"server:\n  listen: ::1@53\n" + knotTSIG + "    comment: x\nacl:\n  - id: a\n    key: k.example.test\n",
	"key: # keys\n- id: \"k.example.test.\"\n  secret: '" + secret + "' # c\n  algorithm: hmac-sha256\n",
	"// { old }\n\"HMAC-SHA256:k.example.test.:" + secret + "\"",
}

func TestTSIGKeySpellings(t *testing.T) {
	want := testpeer.Must(tsig.NewKey("k.example.test", "hmac-sha256", []byte("secret-secret-secret-secret\xff\xff")))
	for _, spelling := range tsigSpellings {
		for saving, text := range savings(spelling) {
			if got, err := ReadTSIGKey(write(t, "f", text)); err != nil || !got.Equal(want) {
				t.Errorf("%s of %q: got %v, %v", saving, spelling, got, err)
			}
		}
	}
}

func TestTSIGKeyFaults(t *testing.T) {
	other := strings.NewReplacer("k.example", "other.example")
	for text, want := range map[string]string{
		"# none":                                                 "f: there is no TSIG key",
		bindTSIG + other.Replace(bindTSIG):                       "f: there are 2 TSIG keys",
		knotTSIG + other.Replace(knotTSIG):                       "f: there are 2 TSIG keys",
		tripleTSIG + "hmac-sha256:K.example.test.:AAAA":          "f:2: a different key has the same name",
		"k.example.test:" + secret:                               "f:1: expected ALGORITHM:NAME:SECRET",
		secret + ":k:AAAA":                                       "f:1: the algorithm is not",
		"hmac-sha256:" + secret + ":k.example.test":              "f:1: the secret is not base64",
		strings.Replace(bindTSIG, "256;", "256", 1):              "f:2: expected: key",
		strings.Replace(bindTSIG, "256;", "256-128;", 1):         "f:1: the algorithm is not",
		strings.Replace(bindTSIG, "=", "", 1):                    "f:1: the secret is not base64",
		strings.Replace(bindTSIG, "};", "", 1):                   `f:1: "{" is never closed`,
		bindTSIG + "kye" + other.Replace(bindTSIG[3:]):           "f:5: expected: key",
		bindTSIG + "hmac-sha1:other:AAAA":                        "f:5: expected: key",
		bindTSIG + "include \"more.key\";":                       "f:5: include is not followed",
		"key k { algorithm hmac-sha256; };":                      "f:1: a TSIG key needs",
		"key “k” { algorithm hmac-sha1; secret AAAA; };":         "f:1: the name has a quote",
		"options { };":                                           "f:1: expected: key",
		knotTSIG + "    secret: AAAA":                            `f:5: expected "- id: NAME"`,
		knotTSIG + "kye:" + other.Replace(knotTSIG[4:]):          `f:8: expected "- id: NAME"`,
		"key:\n  - id: k\n    algorithm: hmac-sha1\n    secret:": "f:2: a TSIG key needs",
	} {
		_, err := ReadTSIGKey(write(t, "f", text))
		wantError(t, err, want)
	}
	first := write(t, "first", bindTSIG)
	_, err := ReadTSIGKeys(first, write(t, "second", "\nhmac-sha1:k.example.test:"+secret))
	wantError(t, err, "second:2: a different key has the same name, at "+first+":1")
}

func TestTSIGKeysOfRealTools(t *testing.T) {
	dir := t.TempDir()
	want := map[string]string{"ddns": "hmac-sha256"}
	testpeer.WriteFile(t, dir, "ddns", testpeer.MustRun(t, "", "ddns-confgen", "-k", "ddns", "-z", "example.test"))
	for _, hash := range []string{"md5", "sha1", "sha224", "sha256", "sha384", "sha512"} {
		want["bind-"+hash], want["knot-"+hash] = "hmac-"+hash, "hmac-"+hash
		testpeer.WriteFile(t, dir, "bind-"+hash, testpeer.MustRun(t, "", "tsig-keygen", "-a", "hmac-"+hash, "bind-"+hash))
		knot := testpeer.MustRun(t, "", "keymgr", "-t", "knot-"+hash, "hmac-"+hash)
		testpeer.WriteFile(t, dir, "knot-"+hash, knot)
		comment, _, _ := strings.Cut(knot, "\n") // It is the same key, for kdig -y.
		testpeer.WriteFile(t, dir, "triple-"+hash, strings.TrimPrefix(comment, "# "))
	}
	ring, err := ReadTSIGKeys(dir)
	if err != nil || len(ring) != len(want) {
		t.Fatalf("got %v, %v", ring, err)
	}
	for name, algorithm := range want {
		if key := ring[wire.MustName(name)]; key == nil || key.Algorithm() != algorithm {
			t.Errorf("%s: got %v", name, key)
		}
	}
}

func FuzzTSIGKeys(f *testing.F) {
	for _, text := range tsigSpellings {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if err := (tsigSet{}).add("f", text); err != nil {
			wantError(t, err, "f:")
		}
	})
}
