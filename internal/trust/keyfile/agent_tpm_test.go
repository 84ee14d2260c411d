package keyfile

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/base64"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/crypto/ssh"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

func openSSHLine(key crypto.PublicKey) string {
	return string(ssh.MarshalAuthorizedKey(testpeer.Must(ssh.NewPublicKey(key))))
}

func TestOpenSSHPublicKeys(t *testing.T) {
	for _, algorithm := range []sigzero.Algorithm{sigzero.ED25519, sigzero.ECDSAP256SHA256, sigzero.ECDSAP384SHA384, sigzero.RSASHA256} {
		want := testpeer.Must(sigzero.GenerateKey("host.test", sigzero.FlagsHost, algorithm)).Public()
		text := "\ufeff# mine\r\n" + strings.TrimSpace(openSSHLine(want.Key())) + " me@home\r\n"
		if got, err := ReadAgentKey(testpeer.WriteFile(t, t.TempDir(), "id.pub", text), "host.test"); err != nil || !got.Equal(want) {
			t.Errorf("%s: %v, %v", algorithm, got, err)
		}
	}
}

func TestFilesThatNameNoAgentsKey(t *testing.T) {
	record := testpeer.Must(sigzero.GenerateKey("host.test", sigzero.FlagsHost, sigzero.ED25519)).Public()
	line, p521 := openSSHLine(record.Key()), testpeer.Must(ecdsa.GenerateKey(elliptic.P521(), rand.Reader))
	fido := ssh.Marshal(struct{ Type, Key, Application string }{ssh.KeyAlgoSKED25519, string(record.Key().(ed25519.PublicKey)), "ssh:"})
	for _, c := range []struct{ text, name, want string }{
		{ssh.KeyAlgoSKED25519 + " " + base64.StdEncoding.EncodeToString(fido), "host.test", "a FIDO key"},
		{openSSHLine(p521.Public()), "host.test", "nistp521 cannot make DNS signatures"},
		{line, "", ErrNeedName.Error()},
		{line + line, "host.test", "more than one"},
		{line[:40], "host.test", "damaged"},
		{"", "", "there are 0 KEY records"},
		{record.String(), "other.test", "the key is named host.test."},
		{strings.Replace(record.String(), "KEY 512", "KEY 33280", 1), "", "forbid authentication"},
		{"-----BEGIN OPENSSH PRIVATE KEY-----\n", "host.test", "named by its public half"},
	} {
		_, err := ReadAgentKey(testpeer.WriteFile(t, t.TempDir(), "key", c.text), c.name)
		if err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%q: %v, want %q", c.text, err, c.want)
		}
	}
}

func TestTPMKeyFiles(t *testing.T) {
	dir, record := t.TempDir(), testpeer.Must(sigzero.GenerateKey("host.test", sigzero.FlagsHost, sigzero.ECDSAP256SHA256)).Public()
	want := &TPMKey{record, []byte("public"), []byte("private")}
	path := testpeer.Must(WriteTPMKey(dir, want))
	if got, err := ReadTPMKey(path, ""); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("read back %v, %v", got, err)
	}
	if keys, err := ReadPublicKeys(dir); err != nil || len(keys) != 1 {
		t.Errorf("as a folder of trusted keys: %v, %v", keys, err)
	}
	if _, err := ReadPrivateKey(path, ""); err == nil || !strings.Contains(err.Error(), "tpm:FILE") {
		t.Errorf("as a private key: %v", err)
	}
	text := testpeer.ReadFile(t, path)
	_, blob, _ := strings.Cut(text, "\n")
	for _, bad := range []string{record.String(), blob, text[:len(text)-40]} {
		_, err := ReadTPMKey(testpeer.WriteFile(t, filepath.Dir(dir), "bad", bad), "")
		if err == nil || !strings.Contains(err.Error(), "keygen --tpm") {
			t.Errorf("%q: %v", bad, err)
		}
	}
}
