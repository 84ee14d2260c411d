package keyfile

import (
	"bytes"
	"encoding/base64"
	"path/filepath"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// written has files that "keygen" and "register" made, each beside its KEY record. Every later
// release must read them, so never change or remove one. The keys guard nothing.
const written = "testdata/written"

// recordBeside returns the KEY record that was written with a private file.
func recordBeside(t *testing.T, path string) *sigzero.PublicKey {
	t.Helper()
	return testpeer.Must(ReadPublicKeys(strings.TrimSuffix(path, filepath.Ext(path)) + publicSuffix))[0]
}

func TestWrittenKeysStillSignForTheirRecords(t *testing.T) {
	paths := append(testpeer.Must(filepath.Glob(written+"/*"+privateSuffix)), written+"/register.pem")
	if len(paths) < 8 {
		t.Fatalf("only %q are left", paths)
	}
	for _, path := range paths {
		record := recordBeside(t, path)
		key, err := ReadPrivateKey(path, record.Name())
		testpeer.NoError(t, err)
		signed := testpeer.Credential{Scheme: wire.SIG0, Key: key}.Sign(testpeer.Query("example.test.", dns.TypeSOA))
		if _, err := testpeer.Must(sigzero.Verifier{}.ParseRequest(signed)).VerifyAny(record); err != nil {
			t.Errorf("%s: %v", path, err)
		}
	}
}

func TestAWrittenTPMKeyIsStillRead(t *testing.T) {
	const path = written + "/Ktpm.example.test.+013+22391.tpm"
	key, err := ReadTPMKey(path, "")
	testpeer.NoError(t, err)
	if want := recordBeside(t, path); key.Record.String() != want.String() {
		t.Errorf("its record is %s, not %s", key.Record, want)
	}
	// The public blob ends with the point that the record has.
	if y := key.Record.Data()[4+32:]; len(key.Public) != 88 || !bytes.HasSuffix(key.Public, y) {
		t.Errorf("the public blob is %x", key.Public)
	}
	if got := base64.StdEncoding.EncodeToString(key.Private); len(key.Private) != 128 || !strings.HasPrefix(got, "AH4AIGV6Fz3W") {
		t.Errorf("the private blob is %s", got)
	}
}
