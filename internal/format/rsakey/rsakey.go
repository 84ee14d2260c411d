// Package rsakey reads the RSA keys of KEY and DNSKEY records (RFC 3110), and verifies with them.
// The RFCs allow longer exponents and shorter moduli than crypto/rsa does, and zones use both.
//
// A Key is immutable.
package rsakey

import (
	"bytes"
	"crypto"
	"crypto/rsa"
	"encoding/binary"
	"errors"
	"fmt"
	"math/big"
	"slices"
)

const (
	minBits = 512  // RFC 5702, 2.1
	maxBits = 4096 // of the modulus, and of the exponent (RFC 3110, 2)
	// StrongBits is the shortest modulus that crypto/rsa takes. A shorter one may be factored.
	StrongBits = 1024
	// maxStandardExponentBits is the longest exponent that crypto/rsa takes.
	maxStandardExponentBits = 31
)

// A Key is a modulus and a public exponent.
type Key struct{ N, E *big.Int }

var errShort = errors.New("the RSA key is cut short")

// Parse reads the public key field of a record.
func Parse(field []byte) (Key, error) {
	if len(field) < 3 {
		return Key{}, errShort
	}
	size, field := int(field[0]), field[1:]
	if size == 0 {
		size, field = int(binary.BigEndian.Uint16(field)), field[2:]
	}
	if size > len(field) {
		return Key{}, errShort
	}
	k := Key{E: new(big.Int).SetBytes(field[:size]), N: new(big.Int).SetBytes(field[size:])}
	switch {
	case k.E.BitLen() < 2 || k.E.BitLen() > maxBits || k.E.Bit(0) == 0:
		return Key{}, fmt.Errorf("the RSA exponent is not an odd number from 3 to 2^%d-1", maxBits)
	case k.N.BitLen() < minBits || k.N.BitLen() > maxBits:
		return Key{}, fmt.Errorf("the RSA modulus has %d bits, not %d to %d", k.N.BitLen(), minBits, maxBits)
	}
	return k, nil
}

// Cost returns the work of Verify, in units of about one Ed25519 verification. It grows with the
// exponent's length, and with the square of the modulus's.
func (k Key) Cost() int {
	const usualExponentBits = 17 // 65537
	if k.E.BitLen() <= usualExponentBits {
		return 1 + k.N.BitLen()/2048
	}
	const setUpBits, stepsPerUnit = 128, 32_000 // Fitted to BenchmarkVerify.
	words := (k.N.BitLen() + 63) / 64
	return 1 + (setUpBits+k.E.BitLen())*words*words/stepsPerUnit
}

// CostOf is [Key.Cost] for a key of crypto/rsa. It returns 0 for any other kind.
func CostOf(key crypto.PublicKey) int {
	if k, ok := key.(*rsa.PublicKey); ok {
		return Key{N: k.N, E: big.NewInt(int64(k.E))}.Cost()
	}
	return 0
}

// digestInfo has the bytes that come before a digest (RFC 8017, 9.2).
var digestInfo = map[crypto.Hash]string{
	crypto.SHA1:   "\x30\x21\x30\x09\x06\x05\x2b\x0e\x03\x02\x1a\x05\x00\x04\x14",
	crypto.SHA256: "\x30\x31\x30\x0d\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x01\x05\x00\x04\x20",
	crypto.SHA512: "\x30\x51\x30\x0d\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x03\x05\x00\x04\x40",
}

// Verify reports whether signature is the key's on a digest, by PKCS #1 v1.5.
func (k Key) Verify(hash crypto.Hash, digest, signature []byte) bool {
	if k.E.BitLen() <= maxStandardExponentBits && k.N.BitLen() >= StrongBits {
		return rsa.VerifyPKCS1v15(&rsa.PublicKey{N: k.N, E: int(k.E.Int64())}, hash, digest, signature) == nil
	}
	// RFC 8017, 8.2.2: build the one valid block, and compare. Parsing it would let forgeries in.
	const minPadding = 8
	size, prefix := (k.N.BitLen()+7)/8, digestInfo[hash]
	padding, s := size-3-len(prefix)-len(digest), new(big.Int).SetBytes(signature)
	if prefix == "" || padding < minPadding || len(signature) != size || s.Cmp(k.N) >= 0 || k.N.Bit(0) == 0 {
		return false
	}
	want := slices.Concat([]byte{0, 1}, bytes.Repeat([]byte{0xff}, padding), []byte{0}, []byte(prefix), digest)
	return bytes.Equal(s.Exp(s, k.E, k.N).FillBytes(make([]byte, size)), want)
}
