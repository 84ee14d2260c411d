package sigzero

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	_ "crypto/sha1" //nolint:gosec // Algorithms 5 and 7 verify only on request.
	_ "crypto/sha256"
	_ "crypto/sha512"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"strconv"
	"strings"

	"github.com/cloudflare/circl/sign/ed448"
	"github.com/miekg/dns"
	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/sig0proxy/sig0proxy/internal/format/rsakey"
)

// An Algorithm is a number from IANA's DNS Security Algorithm registry.
type Algorithm uint8

// The supported algorithms. The two with SHA-1 never sign, and verify only
// where [Verifier.Algorithms] lists them.
const (
	RSASHA1          Algorithm = 5
	RSASHA1NSEC3SHA1 Algorithm = 7
	RSASHA256        Algorithm = 8
	RSASHA512        Algorithm = 10
	ECDSAP256SHA256  Algorithm = 13
	ECDSAP384SHA384  Algorithm = 14
	ED25519          Algorithm = 15
	ED448            Algorithm = 16
	// MLDSA44 has the provisional number of draft-westerbaan-dnssec-mldsa. Its signatures take
	// 2,420 bytes, so send them over a stream.
	MLDSA44 Algorithm = 18
)

// String returns the algorithm's mnemonic, or its number if it has none.
func (a Algorithm) String() string {
	if a == MLDSA44 {
		return "MLDSA44"
	}
	if name, ok := dns.AlgorithmToString[uint8(a)]; ok {
		return name
	}
	return strconv.Itoa(int(a))
}

// ParseAlgorithm reads a number, or a mnemonic in any case. The algorithm need not be supported.
func ParseAlgorithm(text string) (_ Algorithm, ok bool) {
	if number, err := strconv.ParseUint(text, 10, 8); err == nil {
		return Algorithm(number), true
	}
	text = strings.ToUpper(text)
	if text == MLDSA44.String() || text == "ML-DSA-44" {
		return MLDSA44, true
	}
	number, ok := dns.StringToAlgorithm[text]
	return Algorithm(number), ok
}

// maxExponentBits allows 2^32+1, which old versions of dnssec-keygen chose, if an int can hold it.
// A longer exponent would make a signature cost more than its length shows.
const maxExponentBits = min(33, strconv.IntSize-1)

// A suite is one algorithm's key and signature formats.
type suite interface {
	decode(key []byte) (crypto.PublicKey, error)
	// encode returns nil for a key of another kind.
	encode(key crypto.PublicKey) []byte
	signatureSize(key crypto.PublicKey) int
	sign(key crypto.Signer, data []byte) ([]byte, error)
	verify(key crypto.PublicKey, data, signature []byte) bool
}

var suites = map[Algorithm]suite{
	RSASHA1:          rsaSuite{crypto.SHA1},
	RSASHA1NSEC3SHA1: rsaSuite{crypto.SHA1},
	RSASHA256:        rsaSuite{crypto.SHA256},
	RSASHA512:        rsaSuite{crypto.SHA512},
	ECDSAP256SHA256:  ecdsaSuite{crypto.SHA256, elliptic.P256()},
	ECDSAP384SHA384:  ecdsaSuite{crypto.SHA384, elliptic.P384()},
	ED25519:          edSuite[ed25519.PublicKey]{ed25519.PublicKeySize, ed25519.Verify},
	ED448: edSuite[ed448.PublicKey]{ed448.PublicKeySize, func(key ed448.PublicKey, data, signature []byte) bool {
		return ed448.Verify(key, data, signature, "")
	}},
	MLDSA44: mldsaSuite{},
}

func (a Algorithm) usesSHA1() bool { return a == RSASHA1 || a == RSASHA1NSEC3SHA1 }

func digest(hash crypto.Hash, data []byte) []byte {
	h := hash.New()
	h.Write(data)
	return h.Sum(nil)
}

// rsaSuite follows RFC 3110 and RFC 5702.
type rsaSuite struct{ hash crypto.Hash }

func (rsaSuite) decode(field []byte) (crypto.PublicKey, error) {
	key, err := rsakey.Parse(field)
	switch {
	case err != nil:
		return nil, err
	case key.E.BitLen() > maxExponentBits:
		return nil, fmt.Errorf("the RSA exponent has more than %d bits", maxExponentBits)
	case key.N.BitLen() < rsakey.StrongBits:
		return nil, fmt.Errorf("the RSA modulus has %d bits, not %d to 4096", key.N.BitLen(), rsakey.StrongBits)
	}
	return &rsa.PublicKey{N: key.N, E: int(key.E.Int64())}, nil
}

func (rsaSuite) encode(key crypto.PublicKey) []byte {
	k, ok := key.(*rsa.PublicKey)
	if !ok {
		return nil
	}
	e := big.NewInt(int64(k.E)).Bytes()
	return append(append([]byte{byte(len(e))}, e...), k.N.Bytes()...)
}

func (rsaSuite) signatureSize(key crypto.PublicKey) int { return key.(*rsa.PublicKey).Size() }

func (s rsaSuite) sign(key crypto.Signer, data []byte) ([]byte, error) {
	return crypto.SignMessage(key, rand.Reader, data, s.hash)
}

func (s rsaSuite) verify(key crypto.PublicKey, data, signature []byte) bool {
	k := key.(*rsa.PublicKey)
	return rsakey.Key{N: k.N, E: big.NewInt(int64(k.E))}.Verify(s.hash, digest(s.hash, data), signature)
}

// ecdsaSuite follows RFC 6605: keys and signatures are two fixed-size integers.
type ecdsaSuite struct {
	hash  crypto.Hash
	curve elliptic.Curve
}

func (s ecdsaSuite) decode(key []byte) (crypto.PublicKey, error) {
	const uncompressed = 4 // SEC 1, 2.3.3
	k, err := ecdsa.ParseUncompressedPublicKey(s.curve, append([]byte{uncompressed}, key...))
	if err != nil {
		return nil, fmt.Errorf("the key is not a point on %s", s.curve.Params().Name)
	}
	return k, nil
}

func (s ecdsaSuite) encode(key crypto.PublicKey) []byte {
	k, ok := key.(*ecdsa.PublicKey)
	if !ok || k.Curve != s.curve {
		return nil
	}
	point, err := k.Bytes()
	if err != nil {
		return nil
	}
	return point[1:]
}

func (s ecdsaSuite) signatureSize(crypto.PublicKey) int { return 2 * s.hash.Size() }

func (s ecdsaSuite) sign(key crypto.Signer, data []byte) ([]byte, error) {
	der, err := crypto.SignMessage(key, rand.Reader, data, s.hash)
	if err != nil {
		return nil, err
	}
	var (
		input, pair = cryptobyte.String(der), cryptobyte.String(nil)
		half        = s.hash.Size()
		signature   = make([]byte, 2*half)
	)
	ok := input.ReadASN1(&pair, asn1.SEQUENCE)
	for field := range slices.Chunk(signature, half) {
		var integer []byte
		if !ok || !pair.ReadASN1Integer(&integer) || len(integer) > half {
			return nil, errors.New("the signer returned no ECDSA signature for its curve")
		}
		copy(field[half-len(integer):], integer)
	}
	return signature, nil
}

func (s ecdsaSuite) verify(key crypto.PublicKey, data, signature []byte) bool {
	half := s.hash.Size()
	return len(signature) == 2*half && ecdsa.Verify(key.(*ecdsa.PublicKey), digest(s.hash, data),
		new(big.Int).SetBytes(signature[:half]), new(big.Int).SetBytes(signature[half:]))
}

// edSuite follows RFC 8080.
type edSuite[K ~[]byte] struct {
	keySize int
	valid   func(key K, data, signature []byte) bool
}

func (s edSuite[K]) decode(key []byte) (crypto.PublicKey, error) {
	if len(key) != s.keySize {
		return nil, fmt.Errorf("the key has %d bytes, not %d", len(key), s.keySize)
	}
	return K(key), nil
}

func (edSuite[K]) encode(key crypto.PublicKey) []byte {
	k, _ := key.(K)
	return k
}

func (s edSuite[K]) signatureSize(crypto.PublicKey) int { return 2 * s.keySize }

func (edSuite[K]) sign(key crypto.Signer, data []byte) ([]byte, error) {
	return crypto.SignMessage(key, rand.Reader, data, crypto.Hash(0))
}

func (s edSuite[K]) verify(key crypto.PublicKey, data, signature []byte) bool {
	return s.valid(key.(K), data, signature)
}
