package keyfile

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rsa"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/pem"
	"errors"
	"strings"

	"github.com/cloudflare/circl/sign/ed448"
	"github.com/cloudflare/circl/sign/mldsa/mldsa44"

	"github.com/sig0proxy/sig0proxy/internal/format/textfile"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

var (
	oidEd448 = asn1.ObjectIdentifier{1, 3, 101, 113} // RFC 8410, 3

	errPEMKey = errors.New("the PEM key is damaged, or is not RSA, ECDSA P-256 or P-384, Ed25519, Ed448 or ML-DSA-44")
)

func parsePEMKey(file, text string, owner wire.Name) (*sigzero.PrivateKey, error) {
	key, err := pemKey(text, owner)
	if err != nil {
		return nil, &textfile.Error{File: file, Err: err}
	}
	return key, nil
}

func pemKey(text string, owner wire.Name) (*sigzero.PrivateKey, error) {
	block, err := privateBlock(text)
	if err != nil {
		return nil, err
	}
	signer, err := decodeBlock(block)
	if err != nil {
		return nil, err
	}
	algorithm, ok := algorithmOf(signer.Public())
	switch {
	case !ok:
		return nil, errPEMKey
	case owner == "":
		return nil, ErrNeedName
	}
	public, err := sigzero.NewPublicKey(owner.String(), sigzero.FlagsHost, algorithm, signer.Public())
	if err != nil {
		return nil, err
	}
	return sigzero.NewPrivateKey(public, signer)
}

// privateBlock returns the one private key among certificates and parameters.
func privateBlock(text string) (*pem.Block, error) {
	var rest []byte
	for line := range strings.Lines(text) { // Text from YAML comes indented.
		if line = strings.TrimSpace(line); line != "" {
			rest = append(append(rest, line...), '\n')
		}
	}
	var found *pem.Block
	for block, rest := pem.Decode(rest); block != nil; block, rest = pem.Decode(rest) {
		if !strings.HasSuffix(block.Type, "PRIVATE KEY") {
			continue
		}
		if found != nil {
			return nil, errors.New("there is more than one private key here; keep the one to sign with")
		}
		found = block
	}
	if found == nil {
		return nil, errors.New(`there is no whole "PRIVATE KEY" block here; a certificate or a public key cannot sign`)
	}
	return found, nil
}

func decodeBlock(block *pem.Block) (crypto.Signer, error) {
	if block.Type == "ENCRYPTED PRIVATE KEY" || strings.Contains(block.Headers["Proc-Type"], "ENCRYPTED") {
		return nil, errors.New(`the key is encrypted; "openssl pkey -in FILE -out NEWFILE" removes the passphrase`)
	}
	if block.Type == "OPENSSH PRIVATE KEY" {
		return nil, errors.New(`this is an OpenSSH key; add it to an SSH agent, and give its .pub file as agent:FILE, or to "sig0proxy keygen --import"`)
	}
	if block.Type == tpmLabel {
		return nil, errors.New("this is a key that only a TPM can use; give it as tpm:FILE")
	}
	// This comes first, because from Go 1.27 crypto/x509 reads ML-DSA too, into a type that we do not sign with.
	if signer, err := decodeOtherPKCS8(block.Bytes); !errors.Is(err, errPEMKey) {
		return signer, err
	}
	// Labels are often wrong, and the three encodings cannot be confused.
	if key, err := x509.ParsePKCS8PrivateKey(block.Bytes); err == nil {
		if signer, ok := key.(crypto.Signer); ok {
			return signer, nil
		}
	}
	if key, err := x509.ParseECPrivateKey(block.Bytes); err == nil {
		return key, nil
	}
	if key, err := x509.ParsePKCS1PrivateKey(block.Bytes); err == nil {
		return key, nil
	}
	return nil, errPEMKey
}

// decodeOtherPKCS8 reads the algorithms that CIRCL signs with.
func decodeOtherPKCS8(der []byte) (crypto.Signer, error) {
	var info struct {
		Version    int
		Algorithm  pkix.AlgorithmIdentifier
		PrivateKey []byte
	}
	switch _, err := asn1.Unmarshal(der, &info); {
	case err != nil:
	case info.Algorithm.Algorithm.Equal(oidEd448):
		return decodeEd448(info.PrivateKey)
	case info.Algorithm.Algorithm.Equal(oidMLDSA44):
		return decodeMLDSA(info.PrivateKey)
	}
	return nil, errPEMKey
}

// decodeEd448 follows RFC 8410, 7.
func decodeEd448(der []byte) (crypto.Signer, error) {
	var seed []byte
	if _, err := asn1.Unmarshal(der, &seed); err != nil || len(seed) != ed448.SeedSize {
		return nil, errPEMKey
	}
	return ed448.NewKeyFromSeed(seed), nil
}

// algorithmOf returns the algorithm for a key that comes without a KEY record.
func algorithmOf(key crypto.PublicKey) (_ sigzero.Algorithm, ok bool) {
	switch key := key.(type) {
	case *rsa.PublicKey:
		return sigzero.RSASHA256, true
	case *ecdsa.PublicKey:
		if key.Curve == elliptic.P256() {
			return sigzero.ECDSAP256SHA256, true
		}
		return sigzero.ECDSAP384SHA384, key.Curve == elliptic.P384()
	case ed25519.PublicKey:
		return sigzero.ED25519, true
	case ed448.PublicKey:
		return sigzero.ED448, true
	case *mldsa44.PublicKey:
		return sigzero.MLDSA44, true
	}
	return 0, false
}
