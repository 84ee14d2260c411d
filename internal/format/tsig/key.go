// Package tsig signs and verifies DNS messages with shared secrets (RFC 8945),
// on their bytes as they travel.
//
// A Key is safe for concurrent use. A Session belongs to one exchange and one
// goroutine at a time. Signing and verifying a single message do not allocate.
package tsig

import (
	"crypto/hmac"
	"crypto/md5"  //nolint:gosec // cert-manager's default; HMAC does not rest on collision resistance.
	"crypto/sha1" //nolint:gosec // RFC 8945, 6 makes it mandatory.
	"crypto/sha256"
	"crypto/sha512"
	"errors"
	"fmt"
	"hash"
	"slices"
	"strings"
	"sync"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

const (
	maxMACSize = sha512.Size
	md5Suffix  = ".sig-alg.reg.int"
)

var hashes = map[string]func() hash.Hash{
	"hmac-md5":    md5.New,
	"hmac-sha1":   sha1.New,
	"hmac-sha224": sha256.New224,
	"hmac-sha256": sha256.New,
	"hmac-sha384": sha512.New384,
	"hmac-sha512": sha512.New,
}

// A Key is a named secret and the one algorithm that it is used with.
type Key struct {
	name          wire.Name
	algorithm     string
	algorithmName wire.Name
	secret        []byte
	macSize       int
	macs          sync.Pool // of *mac
}

// A mac is a keyed hash with room to lay out its input and output, so that
// neither escapes to the heap by way of the hash interface.
type mac struct {
	hash.Hash
	scratch []byte
}

// NewKey returns a key for an algorithm such as "hmac-sha256".
func NewKey(name, algorithm string, secret []byte) (*Key, error) {
	owner, err := wire.ParseName(name)
	if err != nil {
		return nil, errors.New("the key's name is not a domain name")
	}
	algorithm = strings.TrimSuffix(strings.TrimSuffix(strings.ToLower(algorithm), "."), md5Suffix)
	newHash, ok := hashes[algorithm]
	if !ok { // Not quoted: with its fields out of order, a file has the secret here.
		return nil, errors.New("the algorithm is not hmac-sha1, -sha224, -sha256, -sha384, -sha512 or -md5")
	}
	if len(secret) == 0 {
		return nil, errors.New("the secret is empty")
	}
	k := &Key{name: owner, algorithm: algorithm, secret: slices.Clone(secret), macSize: newHash().Size()}
	k.algorithmName = wire.MustName(algorithm)
	if k.Weak() {
		k.algorithmName = wire.MustName(algorithm + md5Suffix)
	}
	k.macs.New = func() any { return &mac{Hash: hmac.New(newHash, k.secret)} }
	return k, nil
}

// Name returns the key's name.
func (k *Key) Name() wire.Name { return k.name }

// Algorithm returns the algorithm's name as key files spell it.
func (k *Key) Algorithm() string { return k.algorithm }

// Weak reports whether the key uses HMAC-MD5, which RFC 8945 retires.
func (k *Key) Weak() bool { return k.algorithm == "hmac-md5" }

// Equal reports whether two keys have the same name, algorithm and secret.
func (k *Key) Equal(other *Key) bool {
	return k.name == other.name && k.algorithm == other.algorithm && hmac.Equal(k.secret, other.secret)
}

// Overhead returns the number of bytes that a signature adds to a message.
func (k *Key) Overhead() int {
	return len(k.name) + recordFixedSize + len(k.algorithmName) + fieldsSize + k.macSize
}

// Format prints the key's name and algorithm whatever the verb, and so keeps the
// secret out of logs.
func (k *Key) Format(f fmt.State, _ rune) { _, _ = fmt.Fprintf(f, "%s (%s)", k.name, k.algorithm) }

// A Keyring holds keys by name.
type Keyring map[wire.Name]*Key

// Find returns the key that r names, or nil if there is none with that name and
// algorithm.
func (ring Keyring) Find(r *Record) *Key {
	var buf [wire.MaxNameSize]byte
	key := ring[wire.Name(r.appendName(buf[:0], r.nameAt))]
	if key == nil || !r.names(key) {
		return nil
	}
	return key
}
