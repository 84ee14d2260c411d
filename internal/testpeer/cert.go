package testpeer

import (
	"crypto"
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

// SelfSigned makes a certificate for a server or a client, which its peer trusts as its
// own authority.
func SelfSigned(t testing.TB, name string) Certificate {
	t.Helper()
	return newCertificate(t, nil, &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, DNSNames: []string{name}, IsCA: true, BasicConstraintsValid: true,
		KeyUsage: x509.KeyUsageDigitalSignature | x509.KeyUsageCertSign,
	})
}

// SelfSignedClient makes a certificate like that of SelfSigned, which only a client can use.
func SelfSignedClient(t testing.TB) Certificate {
	t.Helper()
	return newCertificate(t, nil, &x509.Certificate{
		Subject: pkix.Name{CommonName: "client"}, IsCA: true, BasicConstraintsValid: true,
		KeyUsage: x509.KeyUsageDigitalSignature | x509.KeyUsageCertSign, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
	})
}

// CertificateOf returns a self-signed certificate of a given key, such as a host key.
func CertificateOf(key crypto.Signer, name string) tls.Certificate {
	return certify(key, nil, &x509.Certificate{DNSNames: []string{name}})
}

// newCertificate certifies a new key, and writes both to files.
func newCertificate(t testing.TB, issuer *tls.Certificate, template *x509.Certificate) Certificate {
	t.Helper()
	key, dir := Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)), t.TempDir()
	pair := certify(key, issuer, template)
	return Certificate{
		TLS:     pair,
		File:    WriteFile(t, dir, "cert.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: pair.Leaf.Raw}))),
		KeyFile: WriteFile(t, dir, "key.pem", privatePEM(key)),
	}
}

// certify signs template with issuer or, if that is nil, with key itself.
func certify(key crypto.Signer, issuer *tls.Certificate, template *x509.Certificate) tls.Certificate {
	if issuer == nil {
		issuer = &tls.Certificate{Leaf: template, PrivateKey: key}
	}
	template.NotBefore, template.NotAfter = time.Now().Add(-time.Hour), time.Now().Add(24*time.Hour)
	der := Must(x509.CreateCertificate(rand.Reader, template, issuer.Leaf, key.Public(), issuer.PrivateKey))
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key, Leaf: Must(x509.ParseCertificate(der))}
}

func privatePEM(key crypto.Signer) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: Must(x509.MarshalPKCS8PrivateKey(key))}))
}
