package dnssec

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"math/big"
	"slices"

	"github.com/cloudflare/circl/sign/ed448"
	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// A zoneKey is a DNSKEY, decoded once for all the signatures that it will check.
type zoneKey struct {
	record *dns.DNSKEY
	tag    uint16
	// public is nil if the record's key cannot be decoded.
	public crypto.PublicKey
}

func newZoneKey(record *dns.DNSKEY) zoneKey {
	key, err := sigzero.PublicKeyFromRecord(&dns.KEY{DNSKEY: *record})
	if err != nil {
		return zoneKey{record: record, tag: record.KeyTag()}
	}
	return zoneKey{record, key.Tag(), key.Key()}
}

// signsZones reports whether key may sign RRsets: RFC 4034, 2.1 and RFC 5011, 2.1.
func signsZones(key *dns.DNSKEY) bool {
	const protocolDNSSEC = 3
	return key.Flags&(dns.ZONE|dns.REVOKE) == dns.ZONE && key.Protocol == protocolDNSSEC &&
		supported(key.Algorithm) && len(key.PublicKey) <= maxKeyText
}

// verifies reports whether sig is the key's signature on set.
func (k zoneKey) verifies(sig signature, set *RRset) bool {
	const beforeSigner = 18 // RFC 4034, 3.1
	rdata, end := sig.raw.CanonicalData(), beforeSigner+len(sig.signer)
	if len(rdata) <= end {
		return false
	}
	data, value := appendSigned(slices.Clip(rdata[:end]), sig, set), rdata[end:]
	hash := dns.AlgorithmToHash[sig.Algorithm]
	switch public := k.public.(type) {
	case *rsa.PublicKey:
		return rsa.VerifyPKCS1v15(public, hash, digest(hash, data), value) == nil
	case *ecdsa.PublicKey: // RFC 6605, 4
		half := len(value) / 2
		return ecdsa.Verify(public, digest(hash, data), new(big.Int).SetBytes(value[:half]), new(big.Int).SetBytes(value[half:]))
	case ed25519.PublicKey:
		return ed25519.Verify(public, data, value)
	case ed448.PublicKey:
		return ed448.Verify(public, data, value, "")
	}
	return false
}

func digest(hash crypto.Hash, data []byte) []byte {
	h := hash.New()
	h.Write(data)
	return h.Sum(nil)
}

// appendSigned appends the records of set as sig covers them (RFC 4035, 5.3.2).
func appendSigned(data []byte, sig signature, set *RRset) []byte {
	rdatas := make([][]byte, len(set.raw))
	for i, raw := range set.raw {
		rdatas[i] = raw.CanonicalData()
	}
	slices.SortFunc(rdatas, bytes.Compare)
	owner := set.name
	if set.expands(sig) {
		owner = ancestors(owner)[sig.Labels].Wildcard()
	}
	for _, rdata := range slices.CompactFunc(rdatas, bytes.Equal) {
		data = wire.AppendFixed(append(data, owner...), set.rrtype, dns.ClassINET, sig.OrigTtl, len(rdata))
		data = append(data, rdata...)
	}
	return data
}
