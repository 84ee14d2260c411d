package testpeer

import (
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

// A TSIGKey is a shared secret in the forms that the peers want.
type TSIGKey struct{ Name, Algorithm, Secret string }

// NewTSIGKey makes a key for an algorithm such as "hmac-sha256".
func NewTSIGKey(name, algorithm string) TSIGKey {
	return TSIGKey{name, algorithm, base64.StdEncoding.EncodeToString([]byte(rand.Text()))}
}

// Statement returns the key as tsig-keygen writes it.
func (k TSIGKey) Statement() string {
	return fmt.Sprintf("key \"%s\" {\n\talgorithm %s;\n\tsecret %q;\n};\n", k.Name, k.Algorithm, k.Secret)
}

// File writes the key to a new file and returns its path.
func (k TSIGKey) File(t testing.TB) string {
	t.Helper()
	return WriteFile(t, t.TempDir(), "tsig.key", k.Statement())
}

// A KeyPair is a SIG(0) key on disk.
type KeyPair struct {
	// Private and Public are paths. Record is the KEY record, for a zone file.
	Private, Public, Record string
}

// NewKeyPair makes a host key with BIND's dnssec-keygen.
func NewKeyPair(t testing.TB, name, algorithm string) KeyPair {
	t.Helper()
	dir := t.TempDir()
	out := MustRun(t, "", "dnssec-keygen", "-q", "-K", dir, "-T", "KEY", "-n", "HOST", "-a", algorithm, name)
	base := filepath.Join(dir, strings.TrimSpace(out))
	return KeyPair{Private: base + ".private", Public: base + ".key", Record: ReadFile(t, base+".key")}
}

// ForPerl returns the path of a private file that Net::DNS::SEC reads rightly. dnssec-keygen leaves out the
// leading zeros of an ECDSA key, and Net::DNS::SEC 1.20 then adds them at the end. That spoils one key in 256.
func (p KeyPair) ForPerl(t testing.TB) string {
	t.Helper()
	text := ReadFile(t, p.Private)
	if found := regexp.MustCompile(`ECDSAP(256|384)SHA.*\nPrivateKey: (.*)`).FindStringSubmatch(text); found != nil {
		short := Must(base64.StdEncoding.DecodeString(found[2]))
		zeros := make([]byte, map[string]int{"256": 32, "384": 48}[found[1]]-len(short))
		text = strings.Replace(text, found[2], base64.StdEncoding.EncodeToString(append(zeros, short...)), 1)
	}
	return WriteFile(t, t.TempDir(), filepath.Base(p.Private), text)
}
