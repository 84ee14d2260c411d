package dnssec

import (
	"cmp"
	"errors"
	"time"
)

// verify returns a valid signature by z on set, and how long set may be used (RFC 4035,
// 5.3.3). A signature that was made for a wildcard counts only if allowWildcard is set.
func (v *validation) verify(z *zone, set *RRset, allowWildcard bool) (signature, lifetime, error) {
	var (
		failure error
		best    signature
		life    lifetime
	)
	for _, sig := range set.signatures {
		if sig.signer != z.name || !set.name.Within(z.name) {
			continue
		}
		own, err := v.verifyOne(z, set, sig, allowWildcard)
		if errors.Is(err, ErrBogus) {
			failure = err
			continue
		}
		if err != nil {
			return signature{}, lifetime{}, err
		}
		if best, life = sig, own; !life.weak || z.life.weak { // After a short key, a strong one may follow.
			break
		}
	}
	if best.RRSIG == nil {
		if failure == nil {
			failure = fail(NoSignature, "%s has no signature by %s", set.describe(), z.name).withHint(v.whyUnsigned(set.name, set.rrtype))
		}
		return signature{}, lifetime{}, failure
	}
	caveat := ""
	if life.weak {
		caveat = ", but that rests on SHA-1 or a short RSA key"
	}
	v.trace(set.name, set.rrtype, !life.weak, "signed by key %d of %s until %s%s", best.KeyTag, z.name, v.formatTime(best.Expiration), caveat)
	return best, life, nil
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
	key, err := v.tryKeys(z, sig, set)
	if err != nil {
		return lifetime{}, err
	}
	return lifetime{
		ttl:        v.start.Add(min(set.ttl(), seconds(sig.Hdr.Ttl), seconds(sig.OrigTtl))),
		signatures: earlier(z.life.signatures, v.start.Add(until(sig.Expiration, v.start))),
		weak:       z.life.weak || key.short,
	}, nil
}

func (v *validation) formatTime(field uint32) string {
	return v.start.Add(until(field, v.start)).UTC().Format(time.RFC3339)
}

// tryKeys returns the key that made sig. It tries each that could have, since tags may collide.
func (v *validation) tryKeys(z *zone, sig signature, set *RRset) (zoneKey, error) {
	for _, key := range z.keys {
		if key.tag != sig.KeyTag || key.record.Algorithm != sig.Algorithm {
			continue
		}
		if err := cmp.Or(v.signatures.spend(), v.arithmetic.take(key.cost)); err != nil {
			return key, err
		}
		var valid bool
		if err := v.work(key.cost+key.hashingCost(set), func() { valid = key.verifies(sig, set) }); err != nil || valid {
			return key, err
		}
		if err := v.mismatches.spend(); err != nil {
			return key, err
		}
	}
	return zoneKey{}, fail(Wrong, "%s has a signature that fits no trusted key of %s", set.describe(), z.name)
}
