package client

import (
	"cmp"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/sig0proxy/sig0proxy/internal/command/exit"
	"github.com/sig0proxy/sig0proxy/internal/trust/keyfile"
)

// An OwnKey is the key that a command makes for itself, if it is given none.
type OwnKey struct {
	// Dir defaults to systemd's STATE_DIRECTORY, and else to the user's configuration.
	Dir, File string
	// Name is for a key that has none, whether it is this one or was given.
	Name string
	// MustExist keeps a missing key from being made.
	MustExist bool
	// Notices is told when the key is made.
	Notices io.Writer
}

// NewHostClient is [Options.NewClient] for a host that signs as its own name.
func (o Options) NewHostClient(own OwnKey) (*Client, error) {
	if len(o.Keys) == 0 && o.TSIG == "" && o.TokenFile == "" {
		path, err := own.path()
		if err != nil {
			return nil, err
		}
		o.Keys = []string{path}
	}
	c, err := o.NewClient()
	if errors.Is(err, keyfile.ErrNeedName) {
		o.KeyName = own.Name
		return o.NewClient()
	}
	return c, err
}

func (k OwnKey) path() (string, error) {
	dir := k.Dir
	if folders := filepath.SplitList(os.Getenv("STATE_DIRECTORY")); dir == "" && len(folders) > 0 {
		dir = folders[0]
	}
	if dir == "" {
		home, err := os.UserConfigDir()
		if err != nil {
			return "", exit.Usagef("%w; give --dir for the key", err)
		}
		dir = filepath.Join(home, "sig0proxy")
	}
	path := filepath.Join(dir, k.File)
	if k.MustExist {
		return path, nil
	}
	made, err := ensureKey(path)
	if made {
		fmt.Fprintf(k.Notices, "made the key %s; keep it, since the name belongs to it\n", path)
	}
	return path, err
}

// ensureKey makes a key at path unless there is a file already, and reports whether it did.
// It is for P-256, the one algorithm that every registrar has (RFC 9665, 6.6).
//
//nolint:gosec // G703: the user chooses the folder.
func ensureKey(path string) (made bool, err error) {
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
	draft, err := os.CreateTemp(dir, ".key-*")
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
