// Package fingerprint names a public key by its material alone, however a KEY record writes it.
package fingerprint

import (
	"crypto/rsa"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"math/big"
	"slices"

	"github.com/sig0proxy/sig0proxy/sigzero"
)

// A Fingerprint is the start of the SHA-256 of a key's algorithm number and material. Revocations
// store it, so it must never change.
type Fingerprint [12]byte

// Of returns the same for every record of one key, whatever its name, class, flags and protocol.
func Of(key *sigzero.PublicKey) Fingerprint {
	const flagsAndProtocol = 3
	data := key.Data()[flagsAndProtocol:]
	// One RSA key fits four algorithms, and its record can have leading zeros and a long form of the
	// exponent's length (RFC 3110, 2). Every other key has one algorithm and one encoding.
	if k, ok := key.Key().(*rsa.PublicKey); ok {
		exponent := big.NewInt(int64(k.E)).Bytes()
		data = slices.Concat([]byte{byte(sigzero.RSASHA256), byte(len(exponent))}, exponent, k.N.Bytes())
	}
	sum := sha256.Sum256(data)
	return Fingerprint(sum[:])
}

// Parse reads what String returns, in either case.
func Parse(text string) (Fingerprint, error) {
	b, err := hex.DecodeString(text)
	if err != nil || len(b) != len(Fingerprint{}) {
		return Fingerprint{}, fmt.Errorf("%.40q is not a fingerprint, which has 24 hex digits", text)
	}
	return Fingerprint(b), nil
}

// String returns 24 hex digits.
func (f Fingerprint) String() string { return hex.EncodeToString(f[:]) }

// MarshalText is String.
func (f Fingerprint) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, f[:]), nil }

// UnmarshalText is Parse.
func (f *Fingerprint) UnmarshalText(text []byte) (err error) {
	*f, err = Parse(string(text))
	return err
}
