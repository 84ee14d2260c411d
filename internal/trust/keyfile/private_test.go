package keyfile

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

var algorithms = []sigzero.Algorithm{
	sigzero.RSASHA256, sigzero.RSASHA512, sigzero.ECDSAP256SHA256, sigzero.ECDSAP384SHA384, sigzero.ED25519, sigzero.ED448,
}

// writePair returns the base name of the two files.
func writePair(t *testing.T, private, public string) string {
	t.Helper()
	path := write(t, "host.private", private)
	testpeer.WriteFile(t, filepath.Dir(path), "host.key", public)
	return strings.TrimSuffix(path, privateSuffix)
}

func TestPrivateKeySpellings(t *testing.T) {
	for _, private := range []string{privateText, "; comment\nprivatekey:" + seed + "\nALGORITHM : ed25519\n"} {
		for saving, text := range savings(private) {
			base := writePair(t, text, savings(hostRecord + "\n")[saving])
			for _, suffix := range []string{".private", ".key", ".", ""} {
				if key, err := ReadPrivateKey(base+suffix, "HOST.example.test"); err != nil || key.Public().String() != hostRecord {
					t.Errorf("%s, by way of %q: got %v, %v", saving, suffix, key, err)
				}
			}
		}
	}
	for saving, text := range savings(pemText) {
		if key, err := ReadPrivateKey(write(t, "tls.key", text), "host.example.test"); err != nil || key.Public().String() != hostRecord {
			t.Errorf("%s of PEM: got %v, %v", saving, key, err)
		}
	}
}

func TestPrivateKeyFaults(t *testing.T) {
	change := func(old, with string) string { return strings.Replace(privateText, old, with, 1) }
	for _, c := range []struct{ private, public, name, want string }{
		{change("AAEC", "BAEC"), hostRecord, "", "host.private does not match"},
		{privateText, "", "", "host.private does not match"},
		{privateText, hostRecord, "other.test", "the key is named host.example.test., not other.test."},
		{privateText, hostRecord + "\nb." + hostRecord, "", "several names or flags"},
		{privateText, "h. KEY 33280 3 15 " + material, "", "forbid authentication"},
		{privateText, "h. DNSKEY 256 3 15 " + material, "", "host.key:1: this is a DNSKEY"},
		{privateText + privateText, hostRecord, "", "host.private:5: this field is on line 1 too"},
		{change("Key: ", "Key:\n"), hostRecord, "", "host.private:4: expected \"Field: value\""},
		{change(seed, seed[:30]), hostRecord, "", "host.private:3: the PrivateKey is not base64"},
		{change(seed, seed[:32]), hostRecord, "", "host.private:3: the PrivateKey is too short"},
		{change(seed, "AAAA"+seed), hostRecord, "", "host.private:3: the PrivateKey is too long"},
		{change("PrivateKey", "Label"), hostRecord, "", `no "PrivateKey:" line`},
		{change("15 (ED25519)", "5 (RSASHA1)"), hostRecord, "", "host.private:2: unsupported algorithm RSASHA1"},
		{change("15 (ED25519)", "157 (HMAC_MD5)"), hostRecord, "", "TSIG secret in an old format"},
		{change("15 (ED25519)", seed), hostRecord, "", "host.private:2: the algorithm is not a number"},
		{"Algorithm: 13\nPrivateKey: AAAA", hostRecord, "", "out of range"},
		{"Algorithm: 8\nModulus: AQAB\nPublicExponent: AQAB\nPrivateExponent: AQAB\nPrime1: AQAB\nPrime2: AQAB", hostRecord, "", "do not make an RSA key"},
		{"", hostRecord, "", "not a private key"},
		{pemText + pemText, "", "h", "more than one private key"},
		{pemText[:70], "", "h", "no whole"},
		{strings.Replace(pemText, "MC4C", "MC5C", 1), "", "h", "damaged"},
		{pemText, "", "a..b", "not a domain name"},
	} {
		_, err := ReadPrivateKey(writePair(t, c.private, c.public)+privateSuffix, c.name)
		wantError(t, err, c.want)
	}
	_, err := ReadPrivateKey(write(t, "host.private", privateText), "")
	wantError(t, err, "needs its public half beside it")
	_, err = ReadPrivateKey(write(t, "host.key", hostRecord), "")
	wantError(t, err, "host.private is not beside it")
	if _, err := ReadPrivateKey(write(t, "f", pemText), ""); !errors.Is(err, ErrNeedName) {
		t.Errorf("PEM without a name: got %v", err)
	}
}

func TestECDSAKeyWithoutItsLeadingZeros(t *testing.T) {
	want := testpeer.Must(ecdsa.ParseRawPrivateKey(elliptic.P256(), append(make([]byte, 29), 1, 0, 1)))
	if got, _, err := parseBINDKey("f", "Algorithm: 13\nPrivateKey: AQAB\n"); err != nil || !want.Equal(got) {
		t.Errorf("got another key, or %v", err)
	}
}

func TestReadEitherKey(t *testing.T) {
	for _, text := range []string{bindTSIG, knotTSIG, tripleTSIG} {
		if private, shared, err := ReadEitherKey(write(t, "tsig.key", text), ""); private != nil || shared == nil {
			t.Errorf("%q: got %v, %v, %v", text, private, shared, err)
		}
	}
	if private, shared, err := ReadEitherKey(writePair(t, privateText, hostRecord), ""); private == nil || shared != nil {
		t.Errorf("got %v, %v, %v", private, shared, err)
	}
}

func TestKeysOfDNSSECKeygen(t *testing.T) {
	for _, algorithm := range algorithms {
		pair := testpeer.NewKeyPair(t, `*.a/B\.c_d.example.test`, algorithm.String())
		key, err := ReadPrivateKey(pair.Private, "")
		if err != nil {
			t.Fatal(err)
		}
		path := testpeer.Must(WriteKeyPair(t.TempDir(), key))
		if filepath.Base(path) != filepath.Base(pair.Private) {
			t.Errorf("we name it %s, and BIND %s", path, pair.Private)
		}
		_, ours, _ := strings.Cut(string(testpeer.Must(os.ReadFile(path))), "\n")
		// BIND drops the leading zero of one ECDSA key in 256.
		if _, isECDSA := key.Signer().(*ecdsa.PrivateKey); !isECDSA && !strings.Contains(string(testpeer.Must(os.ReadFile(pair.Private))), ours) {
			t.Errorf("%s: our private file has other fields than BIND's", algorithm)
		}
	}
}

func TestNsupdateSignsWithOurFiles(t *testing.T) {
	for _, algorithm := range algorithms {
		key := testpeer.Must(sigzero.GenerateKey("host.example.test", sigzero.FlagsHost, algorithm))
		path := testpeer.Must(WriteKeyPair(t.TempDir(), key))
		if again, err := ReadPrivateKey(path, ""); err != nil || !again.Public().Equal(key.Public()) {
			t.Errorf("%s reads back as %v, %v", algorithm, again, err)
		}
		server := testpeer.Serve(t, func(request []byte, _ bool) [][]byte {
			rcode := dns.RcodeSuccess
			if _, err := testpeer.Must(sigzero.Verifier{}.ParseRequest(request)).Verify(key.Public()); err != nil {
				rcode = dns.RcodeNotAuth
			}
			return [][]byte{testpeer.Reply(request, rcode)}
		})
		if out := testpeer.Nsupdate(t, server, "zone example.test\nadd host.example.test 60 A 192.0.2.1", "-k", path); out != "" {
			t.Fatalf("%s: %s", algorithm, out)
		}
	}
}

func TestKeysOfOpenSSL(t *testing.T) {
	generate := func(command string) string {
		path := filepath.Join(t.TempDir(), "f")
		words := strings.Fields(command)
		testpeer.MustRun(t, "", "openssl", append([]string{words[0], "-out", path}, words[1:]...)...)
		return path
	}
	for command, want := range map[string]sigzero.Algorithm{
		"genpkey -algorithm ed25519":                             sigzero.ED25519,
		"genpkey -algorithm ed448":                               sigzero.ED448,
		"genpkey -algorithm ec -pkeyopt ec_paramgen_curve:P-384": sigzero.ECDSAP384SHA384,
		"genpkey -algorithm rsa -pkeyopt rsa_keygen_bits:1024":   sigzero.RSASHA256,
		"ecparam -genkey -name prime256v1":                       sigzero.ECDSAP256SHA256,
		"genrsa -traditional 1024":                               sigzero.RSASHA256,
	} {
		path := generate(command)
		key, err := ReadPrivateKey(path, "h")
		if err != nil || key.Public().Algorithm() != want {
			t.Fatalf("%s: got %v, %v", command, key, err)
		}
		// Every kind of public key ends in the same bytes in DER as in a KEY, but for RSA's exponent.
		der := testpeer.MustRun(t, "", "openssl", "pkey", "-in", path, "-pubout", "-outform", "DER")
		record := key.Public().String()
		raw := testpeer.Must(decodeBase64("key", record[strings.LastIndexByte(record, ' '):]))
		if !strings.Contains(der, string(raw[4:])) {
			t.Errorf("%s: OpenSSL has another public key", command)
		}
	}
	for command, want := range map[string]string{
		"genpkey -algorithm ed25519 -aes128 -pass pass:test":     "the key is encrypted",
		"genrsa -traditional -aes128 -passout pass:test 1024":    "the key is encrypted",
		"genpkey -algorithm x25519":                              "is not RSA, ECDSA",
		"genpkey -algorithm ec -pkeyopt ec_paramgen_curve:P-521": "is not RSA, ECDSA",
		"genrsa 768": "768 bits",
	} {
		_, err := ReadPrivateKey(generate(command), "h")
		wantError(t, err, want)
	}
}

func TestWriteKeyPairNeverOverwrites(t *testing.T) {
	key := testpeer.Must(parsePEMKey("f", pemText, "\x01h\x00"))
	dir := t.TempDir()
	private, public := pairPaths(testpeer.Must(WriteKeyPair(dir, key)))
	if mode := testpeer.Must(os.Stat(private)).Mode(); mode != 0o600 {
		t.Errorf("the private key has mode %v", mode)
	}
	for _, c := range []struct{ kept, removed string }{{public, private}, {private, public}} {
		testpeer.WriteFile(t, dir, filepath.Base(c.kept), "mine")
		if err := os.Remove(c.removed); err != nil {
			t.Fatal(err)
		}
		if _, err := WriteKeyPair(dir, key); !errors.Is(err, fs.ErrExist) {
			t.Errorf("got %v", err)
		}
		if string(testpeer.Must(os.ReadFile(c.kept))) != "mine" || exists(c.removed) {
			t.Errorf("%s was changed, or %s was left", c.kept, c.removed)
		}
	}
}

func FuzzPrivateKey(f *testing.F) {
	f.Add(pemText)
	f.Add(privateText)
	for _, form := range []string{"seed-only", "seed-priv", "priv-only"} {
		f.Add(testpeer.ReadFile(f, "testdata/mldsa44-"+form+".pem"))
	}
	for _, algorithm := range slices.Concat(algorithms[1:], []sigzero.Algorithm{sigzero.MLDSA44}) {
		f.Add(testpeer.Must(formatBINDKey(testpeer.Must(sigzero.GenerateKey("h", 0, algorithm)))))
	}
	f.Fuzz(func(t *testing.T, text string) {
		key, err := parsePEMKey("f", text, "\x01h\x00")
		if signer, algorithm, bindErr := parseBINDKey("f", text); bindErr == nil {
			var public *sigzero.PublicKey
			if public, err = sigzero.NewPublicKey("h", 0, algorithm, signer.Public()); err == nil {
				key, err = sigzero.NewPrivateKey(public, signer)
			}
		}
		if err != nil {
			return
		}
		signed, err := sigzero.Signer{Key: key}.SignRequest(make([]byte, 12))
		if err == nil {
			_, err = testpeer.Must(sigzero.Verifier{}.ParseRequest(signed)).Verify(key.Public())
		}
		if err != nil {
			t.Errorf("the key loads but does not work: %v", err)
		}
	})
}
