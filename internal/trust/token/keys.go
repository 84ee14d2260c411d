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
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/go-jose/go-jose/v4"

	"github.com/sig0proxy/sig0proxy/internal/format/textfile"
)

const (
	maxKeys = 256
	// go-jose reads no longer modulus, unless a global variable is changed for the whole program.
	minRSABits, maxRSABits = 2048, 4096
)

var errNoUsableKey = fmt.Errorf("it has no public key for signatures: RSA of %d to %d bits, ECDSA or Ed25519", minRSABits, maxRSABits)

type algorithmList = []jose.SignatureAlgorithm

var (
	rsaAlgorithms = algorithmList{jose.RS256, jose.RS384, jose.RS512, jose.PS256, jose.PS384, jose.PS512}
	// algorithms leaves out "none" and the symmetric ones.
	algorithms = slices.Concat(rsaAlgorithms, algorithmList{jose.ES256, jose.ES384, jose.ES512, jose.EdDSA})
)

// A Key is one of an issuer's public keys.
type Key struct {
	jwk        jose.JSONWebKey
	thumbprint string
	// algorithms are those that it may sign with.
	algorithms algorithmList
	// cost is that of a verification, in Ed25519 verifications.
	cost int
}

// mayHaveSigned reports whether the key is worth trying for a token.
func (k *Key) mayHaveSigned(h *jose.Header) bool {
	return (h.KeyID == "" || k.jwk.KeyID == "" || h.KeyID == k.jwk.KeyID) &&
		slices.Contains(k.algorithms, jose.SignatureAlgorithm(h.Algorithm))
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

// parseKey returns nil unless raw is a public key that can verify tokens.
func parseKey(raw []byte) *Key {
	var members map[string]any
	if json.Unmarshal(raw, &members) != nil || members["d"] != nil { // go-jose would compute with a private key.
		return nil
	}
	// We use no certificate, and go-jose refuses a key whose x5c or x5t it cannot read. Some issuers write those wrongly.
	maps.DeleteFunc(members, func(name string, _ any) bool { return strings.HasPrefix(name, "x5") })
	var k Key
	raw, err := json.Marshal(members)
	if err != nil || k.jwk.UnmarshalJSON(raw) != nil || k.jwk.Use != "" && k.jwk.Use != "sig" {
		return nil
	}
	k.algorithms, k.cost = algorithmsOf(k.jwk.Key)
	if named := jose.SignatureAlgorithm(k.jwk.Algorithm); slices.Contains(k.algorithms, named) {
		k.algorithms = algorithmList{named}
	} else if named != "" || k.algorithms == nil {
		return nil
	}
	thumbprint, err := k.jwk.Thumbprint(crypto.SHA256)
	if err != nil {
		return nil
	}
	k.thumbprint = string(thumbprint)
	return &k
}

// algorithmsOf returns nil for a key that we do not take.
func algorithmsOf(key crypto.PublicKey) (_ algorithmList, cost int) {
	switch key := key.(type) {
	case ed25519.PublicKey:
		return algorithmList{jose.EdDSA}, 1
	case *ecdsa.PublicKey:
		switch key.Params().BitSize {
		case 256:
			return algorithmList{jose.ES256}, 1
		case 384:
			return algorithmList{jose.ES384}, 6
		case 521:
			return algorithmList{jose.ES512}, 20
		}
	case *rsa.PublicKey:
		verifies := key.N.Bit(0) == 1 && key.E%2 == 1 && key.E <= math.MaxInt32 // go-jose reads keys that crypto/rsa refuses.
		if bits := key.N.BitLen(); verifies && minRSABits <= bits && bits <= maxRSABits {
			return rsaAlgorithms, bits * bits >> 21 // 2 for 2048 bits.
		}
	}
	return nil, 0
}
