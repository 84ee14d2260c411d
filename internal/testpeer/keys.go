package testpeer

import (
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"path/filepath"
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
