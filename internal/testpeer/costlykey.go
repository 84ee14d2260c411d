package testpeer

import (
	"bytes"
	"encoding/base64"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/sigzero"
)

// CostlyKey returns an RSA host key of 4096 bits with a 31-bit exponent. It has no private half.
func CostlyKey(name string) *sigzero.PublicKey {
	field := append([]byte{4, 0x7f}, bytes.Repeat([]byte{0xff}, 3+512)...)
	return Must(sigzero.PublicKeyFromRecord(&dns.KEY{DNSKEY: dns.DNSKEY{
		Hdr:   dns.RR_Header{Name: dns.Fqdn(name), Rrtype: dns.TypeKEY, Class: dns.ClassINET},
		Flags: sigzero.FlagsHost, Protocol: 3, Algorithm: dns.RSASHA256, PublicKey: base64.StdEncoding.EncodeToString(field),
	}}))
}
