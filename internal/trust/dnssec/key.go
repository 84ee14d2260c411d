package dnssec

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"encoding/base64"
	"math/big"
	"slices"

	"github.com/cloudflare/circl/sign/ed448"
	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/rsakey"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

const algorithmMLDSA44 = uint8(sigzero.MLDSA44)

// supported leaves out the algorithms with SHA-1. A zone that accepts updates signs data
// that its clients choose, which is all that a collision attack needs.
func supported(algorithm uint8) bool {
	switch algorithm {
	case dns.RSASHA256, dns.RSASHA512, dns.ECDSAP256SHA256, dns.ECDSAP384SHA384, dns.ED25519, dns.ED448, algorithmMLDSA44:
		return true
	}
	return false
}

func usesSHA1(algorithm uint8) bool {
	return algorithm == dns.RSASHA1 || algorithm == dns.RSASHA1NSEC3SHA1
}

// A zoneKey is a DNSKEY, decoded once for all the signatures that it will check.
type zoneKey struct {
	record *dns.DNSKEY
	tag    uint16
	// public is nil if the record's key cannot be decoded.
	public crypto.PublicKey
	// cost is the units that one signature takes, without hashing the data.
	cost int
	// short marks an RSA key that may have been factored.
	short bool
}

func newZoneKey(record *dns.DNSKEY) zoneKey {
	k := zoneKey{record: record, tag: record.KeyTag(), cost: 1}
	switch record.Algorithm {
	case dns.RSASHA1, dns.RSASHA1NSEC3SHA1, dns.RSASHA256, dns.RSASHA512:
		field, _ := base64.StdEncoding.DecodeString(record.PublicKey) // miekg/dns has just encoded it.
		if key, err := rsakey.Parse(field); err == nil {
			k.public, k.cost, k.short = key, key.Cost(), key.N.BitLen() < rsakey.StrongBits
		}
		return k
	case algorithmMLDSA44:
		k.cost = 2
	case dns.ED448, dns.ECDSAP384SHA384:
		k.cost = 6
	}
	if key, err := sigzero.PublicKeyFromRecord(&dns.KEY{DNSKEY: *record}); err == nil {
		k.public = key.Key()
	}
	return k
}

// hashingCost returns the units that it takes to hash set for one signature.
func (k zoneKey) hashingCost(set *RRset) int {
	size := 0
	for _, raw := range set.raw {
		size += len(raw.Owner) + len(raw.Data)
	}
	if k.record.Algorithm == algorithmMLDSA44 || k.record.Algorithm == dns.ED448 {
		size *= 2 // SHAKE256 is half as fast as SHA-2.
	}
	return size / bytesPerUnit
}

// isZoneKey reports whether key may sign RRsets: RFC 4034, 2.1 and RFC 5011, 2.1.
func isZoneKey(key *dns.DNSKEY) bool {
	const protocolDNSSEC = 3
	return key.Flags&(dns.ZONE|dns.REVOKE) == dns.ZONE && key.Protocol == protocolDNSSEC && len(key.PublicKey) <= maxKeyText
}

// signsZones reports whether key is a zone key of an algorithm that we trust.
func signsZones(key *dns.DNSKEY) bool { return isZoneKey(key) && supported(key.Algorithm) }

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
	case rsakey.Key:
		return public.Verify(hash, digest(hash, data), value)
	case *ecdsa.PublicKey: // RFC 6605, 4
		half := len(value) / 2
		return ecdsa.Verify(public, digest(hash, data), new(big.Int).SetBytes(value[:half]), new(big.Int).SetBytes(value[half:]))
	case ed25519.PublicKey:
		return ed25519.Verify(public, data, value)
	case ed448.PublicKey:
		return ed448.Verify(public, data, value, "")
	case sigzero.MLDSA44PublicKey:
		return public.Verify(data, value)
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
