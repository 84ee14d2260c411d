package dnssec

import (
	"encoding/base64"
	"errors"
	"time"

	"github.com/miekg/dns"
)

// supported leaves out the algorithms with SHA-1. A zone that accepts updates signs data
// that its clients choose, which is all that a collision attack needs.
func supported(algorithm uint8) bool {
	switch algorithm {
	case dns.RSASHA256, dns.RSASHA512, dns.ECDSAP256SHA256, dns.ECDSAP384SHA384, dns.ED25519, dns.ED448:
		return true
	}
	return false
}

// verify returns a valid signature by z on set, and how long set may be used (RFC 4035,
// 5.3.3). A signature that was made for a wildcard counts only if allowWildcard is set.
func (v *validation) verify(z *zone, set *RRset, allowWildcard bool) (signature, lifetime, error) {
	var failure error
	for _, sig := range set.signatures {
		if sig.signer != z.name || !set.name.Within(z.name) {
			continue
		}
		life, err := v.verifyOne(z, set, sig, allowWildcard)
		if err == nil {
			v.trace(set.name, set.rrtype, true, "signed by key %d of %s until %s", sig.KeyTag, z.name, v.formatTime(sig.Expiration))
			return sig, life, nil
		}
		failure = err
		if !errors.Is(err, ErrBogus) {
			break
		}
	}
	if failure == nil {
		failure = fail(NoSignature, "%s has no signature by %s", set.describe(), z.name).withHint(v.whyUnsigned(set.name, set.rrtype))
	}
	return signature{}, lifetime{}, failure
}

func (v *validation) verifyOne(z *zone, set *RRset, sig signature, allowWildcard bool) (lifetime, error) {
	clock := func() string { return "is our clock right? It says " + v.start.UTC().Format(time.RFC3339) }
	switch labels := int(sig.Labels); {
	case labels > signedLabels(set.name), set.expands(sig) && (!allowWildcard || labels < depth(z.name)):
		return lifetime{}, fail(Wrong, "%s has a signature with the wrong number of labels", set.describe())
	case until(sig.Inception, v.start) > 0:
		return lifetime{}, fail(NotYetValid, "%s has a signature that is not valid yet, but from %s", set.describe(), v.formatTime(sig.Inception)).withHint(clock())
	case until(sig.Expiration, v.start) < 0:
		return lifetime{}, fail(Expired, "%s has a signature that expired at %s", set.describe(), v.formatTime(sig.Expiration)).withHint(clock())
	}
	if err := v.tryKeys(z, sig, set); err != nil {
		return lifetime{}, err
	}
	return lifetime{
		ttl:        v.start.Add(min(set.ttl(), seconds(sig.Hdr.Ttl), seconds(sig.OrigTtl))),
		signatures: earlier(z.life.signatures, v.start.Add(until(sig.Expiration, v.start))),
	}, nil
}

func (v *validation) formatTime(field uint32) string {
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
		if err := v.work(cost(key.record, set), func() { valid = key.verifies(sig, set) }); err != nil || valid {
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
	for _, raw := range set.raw {
		size += len(raw.Owner) + len(raw.Data)
	}
	units := size / bytesPerUnit
	switch key.Algorithm {
	case dns.ED25519, dns.ECDSAP256SHA256:
		return units + 1
	case dns.ED448, dns.ECDSAP384SHA384:
		return units + 6
	default: // RSA
		return units + 1 + base64.StdEncoding.DecodedLen(len(key.PublicKey))/256
	}
}
