package sigzero

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"errors"
	"fmt"

	"github.com/cloudflare/circl/sign/ed448"
	"github.com/cloudflare/circl/sign/mldsa/mldsa44"
)

const generatedRSABits = 2048

// A PrivateKey is a KEY record together with its private half.
type PrivateKey struct {
	public *PublicKey
	signer crypto.Signer
}

// NewPrivateKey pairs a KEY record with its private half, which may live in
// hardware. It fails if they do not belong together. A signer that hashes for
// itself, as an SSH agent does, gets the whole message if it is a
// [crypto.MessageSigner].
func NewPrivateKey(public *PublicKey, signer crypto.Signer) (*PrivateKey, error) {
	switch {
	case public.Algorithm().usesSHA1():
		return nil, fmt.Errorf("%w %s: SHA-1 is too weak to sign with", ErrAlgorithm, public.Algorithm())
	case !public.Holds(signer.Public()):
		return nil, errors.New("the private key does not match the public key")
	}
	return &PrivateKey{public, signer}, nil
}

// GenerateKey makes a key pair for name. RSA keys have 2048 bits; for another
// size use [NewPublicKey] and [NewPrivateKey].
func GenerateKey(name string, flags uint16, algorithm Algorithm) (*PrivateKey, error) {
	var (
		signer crypto.Signer
		err    error
	)
	switch algorithm {
	case RSASHA256, RSASHA512:
		signer, err = rsa.GenerateKey(rand.Reader, generatedRSABits)
	case ECDSAP256SHA256:
		signer, err = ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	case ECDSAP384SHA384:
		signer, err = ecdsa.GenerateKey(elliptic.P384(), rand.Reader)
	case ED25519:
		_, signer, err = ed25519.GenerateKey(rand.Reader)
	case ED448:
		_, signer, err = ed448.GenerateKey(rand.Reader)
	case MLDSA44:
		_, signer, err = mldsa44.GenerateKey(rand.Reader)
	default:
		err = fmt.Errorf("%w %s", ErrAlgorithm, algorithm)
	}
	if err != nil {
		return nil, err
	}
	public, err := NewPublicKey(name, flags, algorithm, signer.Public())
	if err != nil {
		return nil, err
	}
	return NewPrivateKey(public, signer)
}

// Public returns the KEY record to publish.
func (k *PrivateKey) Public() *PublicKey { return k.public }

// Signer returns the private half, for storing it or for use in TLS.
func (k *PrivateKey) Signer() crypto.Signer { return k.signer }

// Format prints the key's name and tag whatever the verb, and so keeps the
// private half out of logs.
func (k *PrivateKey) Format(f fmt.State, _ rune) {
	_, _ = fmt.Fprintf(f, "private key %s/%d", k.public.name, k.public.tag)
}
