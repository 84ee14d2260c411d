package register

import (
	"cmp"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// KeyFile is the name of the key in its folder. One key serves all of a device's names
// (RFC 9665, 3.2.5.1).
const KeyFile = "register.pem"

// EnsureKey makes a key at path unless there is a file already, and reports whether it did.
// It is for P-256, the one algorithm that every registrar has (RFC 9665, 6.6).
//
//nolint:gosec // G703: the user chooses the folder.
func EnsureKey(path string) (made bool, err error) {
	if _, err := os.Lstat(path); !errors.Is(err, fs.ErrNotExist) {
		return false, err
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return false, err
	}
	der, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return false, err
	}
	dir := filepath.Dir(path)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return false, err
	}
	// A hard link makes the file appear complete, and never replaces one that another run has just made.
	draft, err := os.CreateTemp(dir, ".register-*")
	if err != nil {
		return false, err
	}
	defer os.Remove(draft.Name())
	if err := cmp.Or(pem.Encode(draft, &pem.Block{Type: "PRIVATE KEY", Bytes: der}), draft.Sync(), draft.Close()); err != nil {
		return false, err
	}
	if err := os.Link(draft.Name(), path); errors.Is(err, fs.ErrExist) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	if folder, err := os.Open(dir); err == nil { // If a power cut loses the key, the name is lost too.
		_ = folder.Sync() // Not every system can.
		_ = folder.Close()
	}
	return true, nil
}
