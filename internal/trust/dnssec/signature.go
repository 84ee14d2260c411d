package dnssec

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"slices"
	"time"

	"github.com/cloudflare/circl/sign/ed448"
	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// supported leaves out the algorithms with SHA-1. A zone that takes updates signs
// data of its clients' choosing, which is all that a collision attack needs.
func supported(algorithm uint8) bool {
	switch algorithm {
	case dns.RSASHA256, dns.RSASHA512, dns.ECDSAP256SHA256, dns.ECDSAP384SHA384, dns.ED25519, dns.ED448:
		return true
	}
	return false
}

// verify returns a valid signature by z on set, and how long it keeps set alive
// (RFC 4035, 5.3.3). One that was made for a wildcard counts only if allowed.
func (v *validation) verify(z *zone, set *RRset, allowWildcard bool) (signature, lifetime, error) {
	var failure error
	for _, sig := range set.signatures {
		if sig.signer != z.name || !set.name.Within(z.name) {
			continue
		}
		life, err := v.verifyOne(z, set, sig, allowWildcard)
		if err == nil {
			v.trace(set.name, set.rrtype, true, "signed by key %d of %s until %s", sig.KeyTag, z.name, v.moment(sig.Expiration))
			return sig, life, nil
		}
		if failure = err; !errors.Is(err, ErrBogus) {
			break
		}
	}
	if failure == nil {
		failure = fail(NoSignature, "%s has no signature by %s", set.describe(), z.name).hinting(v.whyUnsigned(set.name, set.rrtype))
	}
	return signature{}, lifetime{}, failure
}

func (v *validation) verifyOne(z *zone, set *RRset, sig signature, allowWildcard bool) (lifetime, error) {
	clock := func() string { return "is our clock right? It says " + v.start.UTC().Format(time.RFC3339) }
	switch labels := int(sig.Labels); {
	case labels > signedLabels(set.name), set.expands(sig) && (!allowWildcard || labels < depth(z.name)):
		return lifetime{}, fail(Wrong, "%s has a signature with the wrong number of labels", set.describe())
	case until(sig.Inception, v.start) > 0:
		return lifetime{}, fail(NotYetValid, "%s has a signature that is not valid yet, but from %s", set.describe(), v.moment(sig.Inception)).hinting(clock())
	case until(sig.Expiration, v.start) < 0:
		return lifetime{}, fail(Expired, "%s has a signature that expired at %s", set.describe(), v.moment(sig.Expiration)).hinting(clock())
	}
	if err := v.tryKeys(z, sig, set); err != nil {
		return lifetime{}, err
	}
	return lifetime{
		ttl:        v.start.Add(min(set.ttl(), seconds(sig.Hdr.Ttl), seconds(sig.OrigTtl))),
		signatures: earlier(z.life.signatures, v.start.Add(until(sig.Expiration, v.start))),
	}, nil
}

func (v *validation) moment(field uint32) string {
	return v.start.Add(until(field, v.start)).UTC().Format(time.RFC3339)
}

// tryKeys tries each key that could have made sig, since tags may collide.
func (v *validation) tryKeys(z *zone, sig signature, set *RRset) error {
	for _, key := range z.keys {
		if key.tag != sig.KeyTag || key.record.Algorithm != sig.Algorithm {
			continue
		}
		if err := v.signatures.spend(); err != nil {
			return err
		}
		var valid bool
		if err := v.work(cost(key.record, set), func() { valid = matches(key.record, sig, set) }); err != nil || valid {
			return err
		}
		if err := v.mismatches.spend(); err != nil {
			return err
		}
	}
	return fail(Wrong, "%s has a signature that fits no trusted key of %s", set.describe(), z.name)
}

// cost returns the units that checking one signature takes.
func cost(key *dns.DNSKEY, set *RRset) int {
	size := 0
	for _, l := range set.raw {
		size += len(l.Owner) + len(l.Data)
	}
	switch units := size / bytesPerUnit; key.Algorithm {
	case dns.ED25519, dns.ECDSAP256SHA256:
		return units + 1
	case dns.ED448, dns.ECDSAP384SHA384:
		return units + 6
	default: // RSA
		return units + 1 + base64.StdEncoding.DecodedLen(len(key.PublicKey))/256
	}
}

func matches(key *dns.DNSKEY, sig signature, set *RRset) bool {
	if sig.Algorithm != dns.ED448 {
		opaque := make([]dns.RR, len(set.raw))
		for i, l := range set.raw {
			opaque[i] = &dns.RFC3597{Hdr: *set.Records[i].Header(), Rdata: hex.EncodeToString(l.CanonicalData())}
		}
		return sig.Verify(key, opaque) == nil
	}
	// miekg/dns has no Ed448, and does not export the data that it would verify.
	public, keyErr := base64.StdEncoding.DecodeString(key.PublicKey)
	value, valueErr := base64.StdEncoding.DecodeString(sig.Signature)
	return keyErr == nil && valueErr == nil && ed448.Verify(public, signedData(sig, set, len(value)), value, "")
}

// signedData returns what sig covers (RFC 4035, 5.3.2).
func signedData(sig signature, set *RRset, signatureSize int) []byte {
	data := sig.raw.CanonicalData()
	data = data[:len(data)-signatureSize]
	rdatas := make([][]byte, len(set.raw))
	for i, l := range set.raw {
		rdatas[i] = l.CanonicalData()
	}
	slices.SortFunc(rdatas, bytes.Compare)
	owner := set.name
	if set.expands(sig) {
		owner = lineage(owner)[sig.Labels].Wildcard()
	}
	for _, rdata := range slices.CompactFunc(rdatas, bytes.Equal) {
		data = wire.AppendFixed(append(data, owner...), set.rrtype, dns.ClassINET, sig.OrigTtl, len(rdata))
		data = append(data, rdata...)
	}
	return data
}
