package keyfile

import (
	"encoding/pem"
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// The key here is that of the ML-DSA draft's example. OpenSSL 4.0 wrote the PEM files.
func TestMLDSAKeyFiles(t *testing.T) {
	const private = "Algorithm: 18 (MLDSA44)\nPrivateKey: AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8=\n"
	record, _, _ := strings.Cut(testpeer.ReadFile(t, "../../../sigzero/testdata/mldsa44.zone"), "\n\n")
	record = strings.Replace(record, "DNSKEY 257 3 18", "KEY 512 3 MLDSA44", 1) + "\n"
	want := testpeer.Must(ReadPublicKeys(write(t, "f", record)))[0]

	var key *sigzero.PrivateKey
	read := func(what, path string) {
		t.Helper()
		var err error
		if key, err = ReadPrivateKey(path, "example.com"); err != nil || !key.Public().Equal(want) {
			t.Fatalf("%s: got %v, %v", what, key, err)
		}
	}
	for saving, text := range savings("Private-key-format: v1.3\n" + private) {
		read(saving, writePair(t, text, savings(record)[saving]))
	}
	read("a seed in PEM", "testdata/mldsa44-seed-only.pem")
	read("a seed with its expansion", "testdata/mldsa44-seed-priv.pem")
	path := testpeer.Must(WriteKeyPair(t.TempDir(), key))
	testpeer.Contains(t, testpeer.ReadFile(t, path), private)
	read("our own files", path)

	_, err := ReadPrivateKey("testdata/mldsa44-priv-only.pem", "h")
	wantError(t, err, "has no seed")
	block := testpeer.Must(privateBlock(testpeer.ReadFile(t, "testdata/mldsa44-seed-priv.pem")))
	block.Bytes[len(block.Bytes)-1] ^= 1
	_, err = ReadPrivateKey(write(t, "f", string(pem.EncodeToMemory(block))), "h")
	wantError(t, err, "damaged")
}
