package config

import (
	"crypto"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/textfile"
	"github.com/sig0proxy/sig0proxy/internal/trust/holder"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

func readRoots(path string) (*x509.CertPool, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM([]byte(text)) {
		return nil, fmt.Errorf("%s holds no PEM certificate", path)
	}
	return roots, nil
}

func readCertificate(path, keySetting, keyPath string) (*tls.Certificate, error) {
	chain, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	key, err := textfile.Read(keyPath)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", keySetting, hideSecret(err))
	}
	certificate, err := tls.X509KeyPair([]byte(chain), []byte(key))
	if err != nil {
		return nil, fmt.Errorf("%s with %s: %w", path, keyPath, err)
	}
	return &certificate, nil
}

// tlsSchemes keeps a client of TLS 1.2 from choosing a hash that an agent or TPM does not sign with.
var tlsSchemes = map[sigzero.Algorithm][]tls.SignatureScheme{
	sigzero.ECDSAP256SHA256: {tls.ECDSAWithP256AndSHA256}, sigzero.ECDSAP384SHA384: {tls.ECDSAWithP384AndSHA384}, sigzero.ED25519: {tls.Ed25519},
}

// selfSigned wraps the host key in a certificate. Peers trust the KEY record, whose
// removal revokes it, so the certificate itself need never expire. current may be nil.
func selfSigned(key *sigzero.PrivateKey, current *Files) (*tls.Certificate, error) {
	algorithm, hasHolder := key.Public().Algorithm(), holder.QueueOf(key) != nil
	switch {
	case algorithm == sigzero.ED448:
		return nil, errors.New("TLS cannot use an Ed448 key; use an Ed25519, ECDSA or RSA host key, or set TLS_CERT")
	case algorithm == sigzero.MLDSA44:
		return nil, errors.New("TLS cannot use an ML-DSA key; use an Ed25519, ECDSA or RSA host key, or set TLS_CERT")
	case hasHolder && tlsSchemes[algorithm] == nil:
		return nil, errors.New("TLS 1.3 needs RSA-PSS signatures, which an SSH agent cannot make; use an Ed25519 or ECDSA host key, or set TLS_CERT")
	case current != nil && current.HostKey == key: // A reload has kept the key of an agent or TPM.
		return current.Certificate, nil
	}
	name := strings.TrimSuffix(key.Public().Name(), ".")
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, DNSNames: []string{name},
		NotBefore: time.Unix(0, 0), NotAfter: time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC), // RFC 5280, 4.1.2.5
		KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Signer().Public(), key.Signer())
	if err != nil && hasHolder {
		der, err = signedByThrowawayKey(template, key.Signer().Public())
	}
	if err != nil {
		return nil, fmt.Errorf("making a certificate: %w", err)
	}
	certificate := &tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key.Signer()}
	if hasHolder {
		certificate.SupportedSignatureAlgorithms = tlsSchemes[algorithm]
	}
	return certificate, nil
}

// signedByThrowawayKey makes a certificate while the agent or TPM is down. That works too,
// because a peer checks the key in the handshake, and not the certificate's signature.
func signedByThrowawayKey(template *x509.Certificate, key crypto.PublicKey) ([]byte, error) {
	_, throwaway, err := ed25519.GenerateKey(rand.Reader)
	if err != nil {
		return nil, err
	}
	return x509.CreateCertificate(rand.Reader, template, &x509.Certificate{Subject: pkix.Name{CommonName: "sig0proxy"}}, key, throwaway)
}
