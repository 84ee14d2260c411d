package plan

import (
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names/internal/entry"
)

// An entry from an export is as it was then. Its holder may have renewed or changed its records since,
// or another key may have the name. These functions make it safe to store.

// Comparisons returns the RRsets to ask the zone for: the entry's, and more. A service's PTR set is not
// among them, since it is large and shared.
func Comparisons(e *entry.Entry, more ...wire.RRset) (sets []wire.RRset) {
	for _, r := range e.All() {
		sets = append(sets, r.RRset())
	}
	seen := map[wire.RRset]bool{}
	return slices.DeleteFunc(append(sets, more...), func(set wire.RRset) bool {
		repeated := seen[set]
		seen[set] = true
		return repeated || !set.Name.Within(e.Name)
	})
}

// Addresses returns the RRsets that a roaming host replaces at each renewal.
func Addresses(e *entry.Entry) []wire.RRset {
	return []wire.RRset{{Name: e.Name, Type: dns.TypeA}, {Name: e.Name, Type: dns.TypeAAAA}}
}

// LacksAddress reports whether the zone shows an address at the name that the entry does not have.
func LacksAddress(e *entry.Entry, zone map[wire.RRset][]wire.RR) bool {
	return slices.ContainsFunc(Addresses(e), func(set wire.RRset) bool {
		return slices.ContainsFunc(zone[set], func(r wire.RR) bool { return e.Find(r) == nil })
	})
}

// KeyDiffers reports whether the entry has KEYs, and the zone shows none of them.
func KeyDiffers(e *entry.Entry, zone map[wire.RRset][]wire.RR) bool {
	found, visible := zone[wire.RRset{Name: e.Name, Type: dns.TypeKEY}]
	return visible && !slices.ContainsFunc(found, func(key wire.RR) bool { return e.Find(key) != nil })
}

// FollowZone forgets the records that the zone no longer has. Where those were a holder's, what is
// in their place becomes the holder's. Otherwise a host that has moved could never delete its address.
func FollowZone(e *entry.Entry, zone map[wire.RRset][]wire.RR) {
	for _, set := range Comparisons(e) {
		found, visible := zone[set]
		if !visible {
			continue
		}
		var replaced *entry.Record
		for _, r := range e.At(set.Name, set.Type) {
			if !slices.ContainsFunc(found, r.Same) {
				if e.Drop(r); e.Kind != entry.Ordinary && r.Writer == entry.Holder {
					replaced = r
				}
			}
		}
		if replaced != nil {
			takeOver(e, found, *replaced)
		}
	}
	e.Tidy()
}

// takeOver gives the holder the records that e lacks, with the lease of like, as far as they fit.
func takeOver(e *entry.Entry, found []wire.RR, like entry.Record) {
	for _, r := range found {
		if own := e.Own(); e.Find(r) == nil && len(own) < mostRecords && e.Size(own)+sizeInUpdate(r) < mostBytes {
			like.RR = r
			e.Put(like)
		}
	}
}

// KeylessLeases returns the leased records that no KEY in the zone vouches for.
func KeylessLeases(e *entry.Entry) []*entry.Record {
	return e.Where(func(r *entry.Record) bool {
		return r.Expires != entry.Never && !r.Writer.IsList() && (e.Kind == entry.Ordinary || r.Writer != entry.Holder)
	})
}

// Prolong makes each lease last as long as one that was renewed just now. The ledger does not know
// what a client asks for, so that is the longest that is granted. It is no less than what was left at
// the export, in case these settings are not the gateway's.
func (s *Settings) Prolong(e *entry.Entry, exported, now entry.Time) {
	for _, r := range e.Where(func(r *entry.Record) bool { return !r.Writer.IsList() }) {
		whole := s.wholeLease(r)
		for _, end := range []*entry.Time{&r.Expires, &r.OwnEnd} {
			if *end != entry.Never {
				*end = max(*end, *end+now-exported, now.Add(whole))
			}
		}
	}
}

func (s *Settings) wholeLease(r *entry.Record) time.Duration {
	switch {
	case r.Implied:
		return max(s.ClaimLease, s.KeyLeaseMax)
	case r.Type == dns.TypeKEY:
		return s.KeyLeaseMax
	}
	return s.LeaseMax
}
