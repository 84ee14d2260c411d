package dnssec

import (
	"encoding/hex"
	"maps"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// Zones returns the names that have anchors.
func (v *Validator) Zones() []wire.Name { return slices.Sorted(maps.Keys(v.configured)) }

// ZoneFingerprint is the same for two Validators if they were given the same anchors for a zone.
func (v *Validator) ZoneFingerprint(zone wire.Name) string {
	sum := anchors{zone: v.configured[zone]}.fingerprint()
	return hex.EncodeToString(sum[:])
}

// UpdateAnchors makes v trust its configured anchors and the added keys, except the revoked
// ones. It ignores keys of zones that have no configured anchor.
func (v *Validator) UpdateAnchors(added, revoked []*dns.DNSKEY) {
	updated := anchors{}
	for zone, dsSet := range v.configured {
		dsSet = slices.Clone(dsSet)
		for _, key := range added {
			if name, _ := wire.ParseName(key.Hdr.Name); name == zone {
				more, _ := anchorDS(key) // A broken key adds none.
				dsSet = append(dsSet, more...)
			}
		}
		updated[zone] = without(dsSet, revoked)
	}
	v.setAnchors(updated)
}

func without(dsSet []dsData, keys []*dns.DNSKEY) []dsData {
	return slices.DeleteFunc(slices.Clone(dsSet), func(d dsData) bool {
		return slices.ContainsFunc(keys, func(key *dns.DNSKEY) bool { return matchesDS(zoneKey{record: key}, []dsData{d}) })
	})
}

// A KeySet is what the DNSKEY RRset at an anchor shows of a key roll (RFC 5011).
type KeySet struct {
	// Revoked are anchors that have signed their own revocation. Their REVOKE bit is cleared.
	Revoked []*dns.DNSKEY
	// Trusted and New are the other key-signing keys: those that are anchors, and those
	// that are not. There are none unless an anchor has signed the RRset.
	Trusted, New []*dns.DNSKEY
	// TTL is the RRset's, as it was signed.
	TTL time.Duration
}

// ReadKeySet reads the reply to a query for an anchor's DNSKEY. An error means that no
// unrevoked anchor has signed the RRset. Revoked is valid even then (RFC 5011, 2.1).
func (v *Validator) ReadKeySet(name wire.Name, reply *Reply) (s KeySet, err error) {
	run := v.begin(Resolver{}, newQuotas(1, maxQueryUnits))
	run.anchor = name
	set, dsSet := reply.Owned(name, dns.TypeDNSKEY), run.anchors[name]
	if set != nil {
		s.Revoked = run.revocations(set, dsSet)
	}
	dsSet = without(dsSet, s.Revoked)
	z, err := run.zoneKeys(name, reply, dsSet, run.lifetimeOf(maxZoneLifetime))
	if err != nil {
		return s, err
	}
	signers := &zone{name: name, life: z.life}
	for _, key := range z.keys {
		if matchesDS(key, dsSet) {
			s.Trusted, signers.keys = append(s.Trusted, key.record), append(signers.keys, key)
		} else if key.record.Flags&dns.SEP != 0 {
			s.New = append(s.New, key.record)
		}
	}
	sig, _, err := run.verify(signers, set, false)
	if err != nil {
		return KeySet{Revoked: s.Revoked}, err
	}
	s.TTL = seconds(sig.OrigTtl)
	return s, nil
}

func (v *validation) revocations(set *RRset, dsSet []dsData) (revoked []*dns.DNSKEY) {
	// Anyone can copy an anchor and set its REVOKE bit, and each copy would be tried with each signature.
	seen := map[string]bool{}
	for i, rr := range set.Records {
		key, ok := rr.(*dns.DNSKEY)
		if !ok || key.Flags&dns.REVOKE == 0 || seen[set.raw[i].Data] {
			continue
		}
		seen[set.raw[i].Data] = true
		before := *key
		before.Flags &^= dns.REVOKE
		if !signsZones(&before) || !matchesDS(zoneKey{record: &before}, dsSet) {
			continue
		}
		itself := &zone{name: set.name, keys: []zoneKey{newZoneKey(key)}}
		if _, _, err := v.verify(itself, set, false); err == nil {
			revoked = append(revoked, &before)
		}
	}
	return revoked
}
