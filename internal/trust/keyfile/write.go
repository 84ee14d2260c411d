package keyfile

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// WriteKeyPair writes key to dir under the names, and in the format, that BIND's
// tools read. It never overwrites, and on failure leaves neither file.
func WriteKeyPair(dir string, key *sigzero.PrivateKey) (privatePath string, err error) {
	text, err := formatBINDKey(key)
	if err != nil {
		return "", err
	}
	return writeBoth(dir, key.Public(), privateSuffix, text)
}

// WritePublicKey is [WriteKeyPair] for the ".key" file alone.
func WritePublicKey(dir string, key *sigzero.PublicKey) (path string, err error) {
	name, err := parseName(key.Name())
	if err != nil {
		return "", err
	}
	path = filepath.Join(dir, baseName(name, key)) + publicSuffix
	return path, create(path, key.String()+"\n", 0o644)
}

func writeBoth(dir string, key *sigzero.PublicKey, suffix, secret string) (path string, err error) {
	public, err := WritePublicKey(dir, key)
	if err != nil {
		return "", err
	}
	path = strings.TrimSuffix(public, publicSuffix) + suffix
	if err := create(path, secret, 0o600); err != nil {
		return "", errors.Join(err, os.Remove(public))
	}
	return path, nil
}

// baseName escapes as BIND does, so no name can lead out of the folder.
func baseName(name wire.Name, key *sigzero.PublicKey) string {
	var s strings.Builder
	for ; name != wire.Root; name = name.Parent() {
		for _, c := range []byte(name[1 : 1+int(name[0])]) {
			if 'a' <= c && c <= 'z' || '0' <= c && c <= '9' || c == '-' || c == '_' {
				s.WriteByte(c)
			} else {
				fmt.Fprintf(&s, "%%%02X", c)
			}
		}
		s.WriteByte('.')
	}
	return fmt.Sprintf("K%s+%03d+%05d", cmp.Or(s.String(), "."), key.Algorithm(), key.Tag())
}

func create(path, text string, mode fs.FileMode) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return err
	}
	_, err = f.WriteString(text)
	if err = cmp.Or(err, f.Sync(), f.Close()); err != nil {
		return errors.Join(err, os.Remove(path))
	}
	return nil
}
