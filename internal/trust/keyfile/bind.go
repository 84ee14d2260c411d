package keyfile

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rsa"
	"encoding/base64"
	"errors"
	"fmt"
	"math/big"
	"strings"

	"github.com/cloudflare/circl/sign/ed448"
	"github.com/cloudflare/circl/sign/mldsa/mldsa44"

	"github.com/sig0proxy/sig0proxy/internal/format/textfile"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

const (
	// maxFieldSize is that of the largest RSA modulus. It bounds the arithmetic
	// that a file can cause.
	maxFieldSize = 4096 / 8
	// BIND once kept TSIG secrets in key pairs, under these algorithm numbers.
	firstHMAC, lastHMAC = 157, 165
)

// A bindFile is the "Field: value" lines of a K*.private file, by field in lower case.
type bindFile struct {
	name   string
	fields map[string]bindField
}

type bindField struct {
	value string
	line  int
}

func splitBINDFile(file, text string) (bindFile, error) {
	f := bindFile{file, map[string]bindField{}}
	return f, eachLine(file, text, func(number int, line string) error {
		name, value, ok := strings.Cut(line, ":")
		if !ok {
			return errors.New(`expected "Field: value"; if a long line was wrapped, join it again`)
		}
		name = strings.ToLower(strings.TrimSpace(name))
		if first, ok := f.fields[name]; ok {
			return fmt.Errorf("this field is on line %d too; a file holds one private key", first.line)
		}
		f.fields[name] = bindField{strings.TrimSpace(value), number}
		return nil
	})
}

func parseBINDKey(file, text string) (crypto.Signer, sigzero.Algorithm, error) {
	f, err := splitBINDFile(file, text)
	if err != nil {
		return nil, 0, err
	}
	field, ok := f.fields["algorithm"]
	if !ok {
		return nil, 0, textfile.Errorf(file, 0, `not a private key: it has no "Algorithm:" line and no PEM block`)
	}
	word, _, _ := strings.Cut(field.value, "(")
	number, err := algorithmNumber(strings.TrimSpace(word))
	if err != nil {
		return nil, 0, &textfile.Error{File: file, Line: field.line, Err: err}
	}
	signer, err := f.signer(sigzero.Algorithm(number), field.line)
	return signer, sigzero.Algorithm(number), err
}

func (f bindFile) signer(algorithm sigzero.Algorithm, line int) (crypto.Signer, error) {
	switch algorithm {
	case sigzero.RSASHA256, sigzero.RSASHA512:
		return f.rsa()
	case sigzero.ECDSAP256SHA256:
		return f.ecdsa(elliptic.P256())
	case sigzero.ECDSAP384SHA384:
		return f.ecdsa(elliptic.P384())
	case sigzero.ED25519:
		return fromSeed(f, ed25519.SeedSize, ed25519.NewKeyFromSeed)
	case sigzero.ED448:
		return fromSeed(f, ed448.SeedSize, ed448.NewKeyFromSeed)
	case sigzero.MLDSA44:
		return fromSeed(f, mldsa44.SeedSize, newMLDSAKey)
	}
	if firstHMAC <= algorithm && algorithm <= lastHMAC {
		return nil, textfile.Errorf(f.name, line, `this is a TSIG secret in an old format; write it as "ALGORITHM:NAME:SECRET"`)
	}
	return nil, textfile.Errorf(f.name, line, `%w %s for signing; run "sig0proxy keygen" for a new pair`, sigzero.ErrAlgorithm, algorithm)
}

// bytes decodes a field of at most limit bytes.
func (f bindFile) bytes(name string, limit int) ([]byte, error) {
	field, ok := f.fields[strings.ToLower(name)]
	if !ok {
		return nil, textfile.Errorf(f.name, 0, `there is no "%s:" line; is the file cut short, or the key in hardware?`, name)
	}
	data, err := decodeBase64(name, field.value)
	switch {
	case err != nil:
		return nil, &textfile.Error{File: f.name, Line: field.line, Err: err}
	case len(data) > limit:
		return nil, f.errorAt(name, "is too long for the algorithm")
	}
	return data, nil
}

func (f bindFile) errorAt(name, cause string) error {
	return textfile.Errorf(f.name, f.fields[strings.ToLower(name)].line, "the %s %s", name, cause)
}

func fromSeed[K crypto.Signer](f bindFile, size int, newKey func([]byte) K) (crypto.Signer, error) {
	seed, err := f.bytes("PrivateKey", size)
	switch {
	case err != nil:
		return nil, err
	case len(seed) < size:
		return nil, f.errorAt("PrivateKey", "is too short for the algorithm")
	}
	return newKey(seed), nil
}

func (f bindFile) ecdsa(curve elliptic.Curve) (crypto.Signer, error) {
	size := curve.Params().BitSize / 8
	scalar, err := f.bytes("PrivateKey", size)
	if err != nil {
		return nil, err
	}
	// BIND leaves out leading zeros.
	key, err := ecdsa.ParseRawPrivateKey(curve, append(make([]byte, size-len(scalar)), scalar...))
	if err != nil {
		return nil, f.errorAt("PrivateKey", "is out of range for its curve")
	}
	return key, nil
}

// rsaFields are in the order that BIND writes. The last three follow from the rest.
var rsaFields = []string{
	"Modulus", "PublicExponent", "PrivateExponent", "Prime1", "Prime2", "Exponent1", "Exponent2", "Coefficient",
}

func (f bindFile) rsa() (crypto.Signer, error) {
	var numbers [5]*big.Int
	for i := range numbers {
		data, err := f.bytes(rsaFields[i], maxFieldSize)
		if err != nil {
			return nil, err
		}
		numbers[i] = new(big.Int).SetBytes(data)
	}
	if numbers[1].BitLen() > 31 {
		return nil, f.errorAt(rsaFields[1], "is larger than 2^31-1")
	}
	key := &rsa.PrivateKey{PublicKey: rsa.PublicKey{N: numbers[0], E: int(numbers[1].Int64())}, D: numbers[2], Primes: numbers[3:]}
	key.Precompute()
	if key.Validate() != nil {
		return nil, textfile.Errorf(f.name, 0, "the numbers do not make an RSA key; the file is damaged")
	}
	return key, nil
}

// formatBINDKey returns the text of a K*.private file. Format 1.2 is the last
// without the timing fields, which mean nothing for a KEY.
func formatBINDKey(key *sigzero.PrivateKey) (string, error) {
	var text strings.Builder
	fmt.Fprintf(&text, "Private-key-format: v1.2\nAlgorithm: %d (%[1]s)\n", key.Public().Algorithm())
	add := func(field string, value []byte) {
		fmt.Fprintf(&text, "%s: %s\n", field, base64.StdEncoding.EncodeToString(value))
	}
	switch k := key.Signer().(type) {
	case ed25519.PrivateKey:
		add("PrivateKey", k.Seed())
	case ed448.PrivateKey:
		add("PrivateKey", k.Seed())
	case *mldsa44.PrivateKey:
		if k.Seed() == nil {
			return "", errNoSeed
		}
		add("PrivateKey", k.Seed())
	case *ecdsa.PrivateKey:
		scalar, err := k.Bytes()
		if err != nil {
			return "", err
		}
		add("PrivateKey", scalar)
	case *rsa.PrivateKey:
		if len(k.Primes) != 2 {
			return "", fmt.Errorf("BIND's format cannot hold an RSA key of %d primes", len(k.Primes))
		}
		p, q := k.Primes[0], k.Primes[1]
		exponent := func(prime *big.Int) *big.Int { return new(big.Int).Mod(k.D, new(big.Int).Sub(prime, big.NewInt(1))) }
		for i, n := range []*big.Int{k.N, big.NewInt(int64(k.E)), k.D, p, q, exponent(p), exponent(q), new(big.Int).ModInverse(q, p)} {
			add(rsaFields[i], n.Bytes())
		}
	default:
		return "", fmt.Errorf("a %T cannot be written to a file", k)
	}
	return text.String(), nil
}
