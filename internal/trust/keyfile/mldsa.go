package keyfile

import (
	"crypto"
	"crypto/subtle"
	"encoding/asn1"
	"errors"

	"github.com/cloudflare/circl/sign/mldsa/mldsa44"
)

var (
	oidMLDSA44 = asn1.ObjectIdentifier{2, 16, 840, 1, 101, 3, 4, 3, 17}

	errNoSeed = errors.New(`the ML-DSA key has no seed, and DNS key files store only the seed; run "sig0proxy keygen" for a new pair`)
)

func newMLDSAKey(seed []byte) *mldsa44.PrivateKey {
	_, key := mldsa44.NewKeyFromSeed((*[mldsa44.SeedSize]byte)(seed))
	return key
}

// decodeMLDSA reads a private key of RFC 9881: a seed, the key that expands from it, or both.
func decodeMLDSA(der []byte) (crypto.Signer, error) {
	var (
		key            struct{ Seed, Expanded []byte }
		_, expandedErr = asn1.Unmarshal(der, new([]byte))
		_, seedErr     = asn1.UnmarshalWithParams(der, &key.Seed, "tag:0")
		_, bothErr     = asn1.Unmarshal(der, &key)
	)
	switch {
	case expandedErr == nil:
		return nil, errNoSeed
	case seedErr != nil && bothErr != nil, len(key.Seed) != mldsa44.SeedSize:
		return nil, errPEMKey
	}
	signer := newMLDSAKey(key.Seed)
	if bothErr == nil && subtle.ConstantTimeCompare(signer.Bytes(), key.Expanded) == 0 {
		return nil, errPEMKey
	}
	return signer, nil
}
