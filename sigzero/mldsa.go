package sigzero

import (
	"bytes"
	"crypto"
	"crypto/rand"
	"fmt"

	"github.com/cloudflare/circl/sign/mldsa/mldsa44"
)

// An MLDSA44PublicKey is an ML-DSA-44 key as a KEY or DNSKEY record has it: 1,312 bytes.
//
// CIRCL's form is seventeen times as large, and takes as long to make as a signature takes to
// check. Strangers can send us keys, so each is expanded only while it checks a signature.
type MLDSA44PublicKey []byte

// Equal reports whether other is the same key, in this form or in CIRCL's.
func (k MLDSA44PublicKey) Equal(other crypto.PublicKey) bool {
	encoded := mldsaSuite{}.encode(other)
	return encoded != nil && bytes.Equal(k, encoded)
}

// Verify reports whether signature is the key's pure ML-DSA signature on data, with an empty context.
func (k MLDSA44PublicKey) Verify(data, signature []byte) bool {
	var expanded mldsa44.PublicKey
	return len(signature) == mldsa44.SignatureSize && expanded.UnmarshalBinary(k) == nil &&
		mldsa44.Verify(&expanded, data, nil, signature)
}

// mldsaSuite follows draft-westerbaan-dnssec-mldsa.
type mldsaSuite struct{}

func (mldsaSuite) decode(key []byte) (crypto.PublicKey, error) {
	if len(key) != mldsa44.PublicKeySize {
		return nil, fmt.Errorf("the key has %d bytes, not %d", len(key), mldsa44.PublicKeySize)
	}
	return MLDSA44PublicKey(key), nil
}

func (mldsaSuite) encode(key crypto.PublicKey) []byte {
	switch k := key.(type) {
	case MLDSA44PublicKey:
		return k
	case *mldsa44.PublicKey:
		return k.Bytes()
	}
	return nil
}

func (mldsaSuite) signatureSize(crypto.PublicKey) int { return mldsa44.SignatureSize }

func (mldsaSuite) sign(key crypto.Signer, data []byte) ([]byte, error) {
	k, ok := key.(*mldsa44.PrivateKey)
	if !ok {
		return crypto.SignMessage(key, rand.Reader, data, crypto.Hash(0))
	}
	// CIRCL's crypto.Signer is deterministic. FIPS 204, 3.4 prefers the hedged variant, which
	// resists side channels and faults.
	const hedged = true
	signature := make([]byte, mldsa44.SignatureSize)
	return signature, mldsa44.SignTo(k, data, nil, hedged, signature)
}

func (mldsaSuite) verify(key crypto.PublicKey, data, signature []byte) bool {
	return key.(MLDSA44PublicKey).Verify(data, signature)
}
