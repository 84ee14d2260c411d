package simple

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// An anchor is a zone whose keys are known by their digests: from the anchors file, or from an XSIG.
type anchor struct {
	zone    wire.Name
	digests []string
	Validity
}

func (a anchor) cacheKey(zone wire.Name, rrtype uint16) cacheKey {
	return cacheKey{string(a.zone) + strings.Join(a.digests, ""), wire.RRset{Name: zone, Type: rrtype}}
}

// anchorFor returns the anchor from which a name is proven.
func (l *Lookup) anchorFor(ctx context.Context, name wire.Name) (anchor, error) {
	domain := l.nearest(name)
	if digests := l.digests[domain]; digests != nil {
		return anchor{zone: domain, digests: digests}, nil
	}
	var first error
	for _, start := range l.via[domain] {
		a, err := l.cross(ctx, anchor{zone: start, digests: l.digests[start]}, name)
		if !isVerdict(err) {
			return a, err
		}
		first = cmp.Or(first, err)
	}
	return anchor{}, cmp.Or(first, Missing.Errorf("%s is under no anchor", name))
}

// isVerdict reports whether an error is about one proof, so that another proof may do better.
func isVerdict(err error) bool {
	f, ok := errors.AsType[*Failure](err)
	return ok && f.Fault != TooCostly
}

// cross follows XSIGs up the tree from an anchor, until one leads across to a zone above name (5.4).
func (l *Lookup) cross(ctx context.Context, from anchor, name wire.Name) (anchor, error) {
	for !name.Within(from.zone) {
		set, err := l.apexSet(ctx, from, from.zone, TypeXSIG)
		if err != nil {
			return anchor{}, err
		}
		links, err := readLinks(set.records)
		if err != nil {
			return anchor{}, err
		}
		next := cmp.Or(links.nearest(name), links.nearest(from.zone.Parent()))
		if next == "" {
			return anchor{}, Missing.Errorf("%s has no XSIG for a zone above %s, or above itself", from.zone, name)
		}
		l.trace("%s has an XSIG for %s", from.zone, next)
		slices.Sort(links.digests[next])
		from = anchor{next, links.digests[next], from.And(set.Validity)}
	}
	return from, nil
}

// provenKeys are the keys of a zone, and the ZSIG that proves them.
type provenKeys struct {
	KeySet
	zsig wire.RR
	Validity
	// stale is when they have to be fetched again.
	stale time.Time
}

// verify checks a signature of a zone at or below an anchor, and returns that zone's keys. Their
// validity is cut to the signature's.
func (l *Lookup) verify(ctx context.Context, a anchor, s signature) (provenKeys, error) {
	if !s.signer.Within(a.zone) {
		return provenKeys{}, Wrong.Errorf("%s is by %s, which is outside the anchor %s", s, s.signer, a.zone)
	}
	validity, err := s.validity(l.now(), l.clockError)
	if err != nil {
		return provenKeys{}, err
	}
	id := a.cacheKey(s.signer, TypeZA)
	keys, cached := l.keys.Get(id)
	valid := false
	if cached && l.now().Before(keys.stale) {
		valid, err = l.check(func() bool { return keys.verifies(s) })
	}
	if !valid && err == nil { // The zone may have changed its key.
		if keys, err = l.fetchKeys(ctx, a, s.signer); err != nil {
			return provenKeys{}, err
		}
		l.keys.Add(id, keys)
		valid, err = l.check(func() bool { return keys.verifies(s) })
	}
	if !valid {
		return provenKeys{}, cmp.Or(err, Wrong.Errorf("%s is not by the key in the ZA of %s", s, s.signer))
	}
	keys.Validity = keys.And(validity)
	return keys, nil
}

// fetchKeys proves the ZA records of a zone (5.3, steps 2 and 3).
func (l *Lookup) fetchKeys(ctx context.Context, a anchor, zone wire.Name) (keys provenKeys, _ error) {
	err := l.fetch(ctx, Question{Name: zone, Type: TypeZSIG}, func(records []wire.RR) error {
		set, err := readKeySet(zone, records)
		if err != nil {
			return err
		}
		if zone == a.zone && set.anchored(a.digests) == nil {
			return Wrong.Errorf("no ZA of %s matches its anchor or XSIG", zone)
		}
		judge := func(records []wire.RR) (err error) {
			keys, err = l.acceptKeys(ctx, a, set, pick(records, zone, TypeZSIG))
			return err
		}
		if err = judge(records); zone == a.zone || !isVerdict(err) {
			return err
		}
		// A parent's ZSIG is among the parent's proofs, which the child's server may not have.
		return l.fetch(ctx, Question{Name: zone, Type: TypeZSIG, OfParent: true}, judge)
	})
	keys.stale = earlier(keys.CacheUntil, l.now().Add(keyTTL*time.Second))
	return keys, err
}

// acceptKeys looks for a ZSIG on a set: by an anchored key of the zone itself, or else by a zone above it.
func (l *Lookup) acceptKeys(ctx context.Context, a anchor, set KeySet, zsigs []wire.RR) (provenKeys, error) {
	var first error
	for _, r := range zsigs {
		s, err := readSignature(r)
		keys := provenKeys{KeySet: set, zsig: r}
		switch {
		case err != nil:
		case s.digest() != set.digest, (s.signer == set.zone) != (set.zone == a.zone):
			continue
		case set.zone == a.zone:
			keys.Validity, err = l.verifyByAnchor(a, set, s)
		default:
			var above provenKeys
			above, err = l.verify(ctx, a, s)
			keys.Validity = above.Validity
		}
		if err == nil {
			l.trace("the ZA of %s has a ZSIG by %s, until %s", set.zone, s.signer, timeText(keys.Expires))
		}
		if !isVerdict(err) {
			return keys, err
		}
		first = cmp.Or(first, err)
	}
	if set.zone == a.zone {
		return provenKeys{}, cmp.Or(first, Missing.Errorf("no ZSIG covers the ZA of %s", set.zone))
	}
	return provenKeys{}, cmp.Or(first, Missing.Errorf("no ZSIG by a zone above %s covers its ZA; sign the parent with --child", set.zone))
}

func (l *Lookup) verifyByAnchor(a anchor, set KeySet, s signature) (Validity, error) {
	validity, err := s.validity(l.now(), l.clockError)
	if err != nil {
		return validity, err
	}
	for _, key := range set.anchored(a.digests) {
		if valid, err := l.check(func() bool { return s.madeBy(key) }); valid || err != nil {
			return validity, err
		}
	}
	return validity, Wrong.Errorf("%s is not by an anchored key", s)
}

// A provenSet is an RRset, which may be empty.
type provenSet struct {
	records []wire.RR
	Validity
	fetched, stale time.Time
}

// apexSet returns a zone's SOA or XSIG records, which many answers need.
func (l *Lookup) apexSet(ctx context.Context, a anchor, zone wire.Name, rrtype uint16) (provenSet, error) {
	id := a.cacheKey(zone, rrtype)
	set, cached := l.apexes.Get(id)
	if !cached || !l.now().Before(set.stale) {
		step, err := l.step(ctx, a, zone, rrtype)
		if err != nil {
			return provenSet{}, err
		}
		set = provenSet{records: pick(step.Answer, zone, rrtype), Validity: step.Validity, fetched: l.now()}
		ttl, size := uint32(keyTTL), 0
		if set.records == nil {
			ttl = absenceTTL
		}
		for _, r := range set.records {
			ttl, size = min(ttl, r.TTL), size+len(r.Data)
		}
		if set.stale = earlier(set.CacheUntil, set.fetched.Add(time.Duration(ttl)*time.Second)); size <= maxCachedSize {
			l.apexes.Add(id, set)
		}
	}
	set.records = slices.Clone(set.records)
	for i := range set.records {
		set.records[i].TTL -= min(set.records[i].TTL, uint32(max(0, l.now().Sub(set.fetched)/time.Second)))
	}
	return set, nil
}
