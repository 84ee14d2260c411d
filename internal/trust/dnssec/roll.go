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

// Basis is the same for two Validators if they were given the same anchors for a zone.
func (v *Validator) Basis(zone wire.Name) string {
	sum := anchors{zone: v.configured[zone]}.fingerprint()
	return hex.EncodeToString(sum[:])
}

// Amend has v trust the anchors that it was given and the added keys, but none of the
// revoked. Keys of zones that it was given no anchor for change nothing.
func (v *Validator) Amend(added, revoked []*dns.DNSKEY) {
	amended := anchors{}
	for zone, links := range v.configured {
		links = slices.Clone(links)
		for _, key := range added {
			if name, _ := wire.ParseName(key.Hdr.Name); name == zone {
				more, _ := anchorLinks(key) // A broken key adds none.
				links = append(links, more...)
			}
		}
		amended[zone] = without(links, revoked)
	}
	v.trustOnly(amended)
}

func without(links []link, keys []*dns.DNSKEY) []link {
	return slices.DeleteFunc(slices.Clone(links), func(l link) bool {
		return slices.ContainsFunc(keys, func(key *dns.DNSKEY) bool { return linked(zoneKey{record: key}, []link{l}) })
	})
}

// A Sighting is what the DNSKEY RRset at an anchor shows of a key roll (RFC 5011).
type Sighting struct {
	// Revoked are anchors that have signed their own revocation. They are given as they
	// were before it.
	Revoked []*dns.DNSKEY
	// Trusted and New are the other key-signing keys: those that are anchors, and those
	// that are not. There are none unless an anchor has signed the RRset.
	Trusted, New []*dns.DNSKEY
	// TTL is the RRset's, as it was signed.
	TTL time.Duration
}

// Sight reads the reply to a query for an anchor's DNSKEY. A revocation counts even if
// there is an error, which means that no other anchor has signed the RRset (2.1).
func (v *Validator) Sight(name wire.Name, reply *Reply) (s Sighting, err error) {
	run := v.begin(Means{}, 1)
	run.anchor = name
	set, links := reply.Owned(name, dns.TypeDNSKEY), run.anchors[name]
	if set != nil {
		s.Revoked = run.revocations(set, links)
	}
	links = without(links, s.Revoked)
	z, err := run.zoneKeys(name, reply, links, run.lasting(maxZoneLifetime))
	if err != nil {
		return s, err
	}
	vouchers := &zone{name: name, life: z.life}
	for _, key := range z.keys {
		if linked(key, links) {
			s.Trusted, vouchers.keys = append(s.Trusted, key.record), append(vouchers.keys, key)
		} else if key.record.Flags&dns.SEP != 0 {
			s.New = append(s.New, key.record)
		}
	}
	sig, _, err := run.verify(vouchers, set, false)
	if err != nil {
		return Sighting{Revoked: s.Revoked}, err
	}
	s.TTL = seconds(sig.OrigTtl)
	return s, nil
}

func (v *validation) revocations(set *RRset, links []link) (revoked []*dns.DNSKEY) {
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
		if !signsZones(&before) || !linked(zoneKey{record: &before}, links) {
			continue
		}
		itself := &zone{name: set.name, keys: []zoneKey{newZoneKey(key)}}
		if _, _, err := v.verify(itself, set, false); err == nil {
			revoked = append(revoked, &before)
		}
	}
	return revoked
}
