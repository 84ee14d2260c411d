package token

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/go-jose/go-jose/v4"

	"github.com/sig0proxy/sig0proxy/internal/format/textfile"
)

const (
	maxKeys                = 256
	minRSABits, maxRSABits = 2048, 8192
)

var errNoUsableKey = fmt.Errorf("it has no public key for signatures: RSA of %d to %d bits, ECDSA or Ed25519", minRSABits, maxRSABits)

// algorithms leaves out "none" and the symmetric ones.
var algorithms = []jose.SignatureAlgorithm{
	jose.RS256, jose.RS384, jose.RS512, jose.PS256, jose.PS384, jose.PS512, jose.ES256, jose.ES384, jose.ES512, jose.EdDSA,
}

// A Key is one of an issuer's public keys.
type Key struct {
	jwk        jose.JSONWebKey
	thumbprint string
	// cost is that of a verification, in Ed25519 verifications.
	cost int
}

// mayHaveSigned reports whether the key is worth trying for a token.
func (k *Key) mayHaveSigned(h *jose.Header) bool {
	return (h.KeyID == "" || k.jwk.KeyID == "" || h.KeyID == k.jwk.KeyID) && (k.jwk.Algorithm == "" || k.jwk.Algorithm == h.Algorithm)
}

// ReadKeys reads a JWKS file.
func ReadKeys(path string) ([]*Key, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	keys, err := parseKeys([]byte(text))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return keys, nil
}

// parseKeys skips the keys that it cannot use (RFC 7517, 5). An empty set withdraws every key.
func parseKeys(text []byte) (keys []*Key, err error) {
	var set struct {
		Keys []json.RawMessage `json:"keys"`
	}
	err = json.Unmarshal(text, &set)
	switch syntax, broken := errors.AsType[*json.SyntaxError](err); {
	case broken:
		return nil, fmt.Errorf("it is not a JWKS: its JSON breaks on line %d: %w", 1+bytes.Count(text[:syntax.Offset], []byte("\n")), err)
	case err != nil || set.Keys == nil:
		return nil, errors.New(`it is not a JWKS, which is JSON of the form {"keys": [...]}`)
	case len(set.Keys) > maxKeys:
		return nil, fmt.Errorf("it has more than %d keys", maxKeys)
	}
	for _, raw := range set.Keys {
		if key := parseKey(raw); key != nil {
			keys = append(keys, key)
		}
	}
	if len(keys) == 0 && len(set.Keys) > 0 {
		return nil, errNoUsableKey
	}
	return keys, nil
}

func parseKey(raw []byte) *Key {
	var k Key
	if k.jwk.UnmarshalJSON(raw) != nil || k.jwk.Use != "" && k.jwk.Use != "sig" {
		return nil
	}
	switch public := k.jwk.Key.(type) {
	case ed25519.PublicKey:
		k.cost = 1
	case *ecdsa.PublicKey:
		k.cost = map[int]int{256: 1, 384: 6, 521: 20}[public.Params().BitSize]
	case *rsa.PublicKey:
		if bits := public.N.BitLen(); minRSABits <= bits && bits <= maxRSABits {
			k.cost = bits * bits >> 21 // 2 for 2048 bits.
		}
	}
	thumbprint, err := k.jwk.Thumbprint(crypto.SHA256)
	if k.cost == 0 || err != nil {
		return nil
	}
	k.thumbprint = string(thumbprint)
	return &k
}
