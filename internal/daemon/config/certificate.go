package config

import (
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/textfile"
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

// selfSigned wraps the host key in a certificate. Peers trust the KEY record, whose
// removal revokes it, so the certificate itself need never expire.
func selfSigned(key *sigzero.PrivateKey) (*tls.Certificate, error) {
	if key.Public().Algorithm() == sigzero.ED448 {
		return nil, errors.New("TLS cannot use an Ed448 key; use an Ed25519, ECDSA or RSA host key, or set TLS_CERT")
	}
	name := strings.TrimSuffix(key.Public().Name(), ".")
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, DNSNames: []string{name},
		NotBefore: time.Unix(0, 0), NotAfter: time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC), // RFC 5280, 4.1.2.5
		KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Signer().Public(), key.Signer())
	if err != nil {
		return nil, fmt.Errorf("making a certificate: %w", err)
	}
	return &tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key.Signer()}, nil
}
