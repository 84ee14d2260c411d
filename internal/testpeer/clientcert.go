package testpeer

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"testing"
)

// SelfSignedClient makes a client's certificate, which a server trusts as its own authority.
func SelfSignedClient(t testing.TB) Certificate {
	t.Helper()
	return newCertificate(t, nil, &x509.Certificate{
		Subject: pkix.Name{CommonName: "client"}, IsCA: true, BasicConstraintsValid: true,
		KeyUsage: x509.KeyUsageDigitalSignature | x509.KeyUsageCertSign, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
	})
}
