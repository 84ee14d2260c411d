package testpeer

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"testing"
	"time"
)

// A CA is a certificate authority made for one test.
type CA struct {
	// File holds its certificate, as does Pool.
	File string
	Pool *x509.CertPool
	own  Certificate
}

// A Certificate is a server's certificate and key, in memory and as PEM files.
type Certificate struct {
	TLS           tls.Certificate
	File, KeyFile string
}

// NewCA makes an authority.
func NewCA(t testing.TB) *CA {
	t.Helper()
	own := newCertificate(t, nil, &x509.Certificate{
		Subject: pkix.Name{CommonName: "CA " + rand.Text()}, IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign,
	})
	ca := &CA{File: own.File, Pool: x509.NewCertPool(), own: own}
	ca.Pool.AddCert(own.TLS.Leaf)
	return ca
}

// Issue makes a certificate for names, which may be IP addresses.
func (ca *CA) Issue(t testing.TB, names ...string) Certificate {
	t.Helper()
	template := &x509.Certificate{
		Subject:  pkix.Name{CommonName: names[0]},
		KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
	}
	for _, name := range names {
		if ip := net.ParseIP(name); ip != nil {
			template.IPAddresses = append(template.IPAddresses, ip)
		} else {
			template.DNSNames = append(template.DNSNames, name)
		}
	}
	return newCertificate(t, &ca.own.TLS, template)
}

// newCertificate signs template with issuer or, if that is nil, with its own key.
func newCertificate(t testing.TB, issuer *tls.Certificate, template *x509.Certificate) Certificate {
	t.Helper()
	check := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(err)
	if issuer == nil {
		issuer = &tls.Certificate{Leaf: template, PrivateKey: key}
	}
	template.NotBefore, template.NotAfter = time.Now().Add(-time.Hour), time.Now().Add(24*time.Hour)
	der, err := x509.CreateCertificate(rand.Reader, template, issuer.Leaf, key.Public(), issuer.PrivateKey)
	check(err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	check(err)
	certPEM := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})
	keyPEM := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER})
	pair, err := tls.X509KeyPair(certPEM, keyPEM)
	check(err)
	dir := t.TempDir()
	return Certificate{TLS: pair, File: WriteFile(t, dir, "cert.pem", string(certPEM)), KeyFile: WriteFile(t, dir, "key.pem", string(keyPEM))}
}
