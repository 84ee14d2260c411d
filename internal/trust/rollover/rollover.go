// Package rollover watches trust anchors, and follows their keys as they are rolled
// (RFC 5011). It sends nothing itself. A Tracker is safe for concurrent use.
package rollover

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"
	"github.com/rs/zerolog"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/trust/dnssec"
)

const (
	// Interval is the time between refreshes. It is the minimum of RFC 5011, 2.3, so it suits any TTL.
	Interval = time.Hour
	holdDown = 30 * 24 * time.Hour // 2.4.1
	// maxKeys bounds each list of a zone's keys.
	maxKeys = 256
)

// A trustPoint is what has been learned about one anchored zone (RFC 5011, 5).
type trustPoint struct {
	// Basis is the fingerprint of the configured anchors that it was learned from.
	Basis   string    `json:"basis"`
	Pending []pending `json:"pending,omitempty"`
	Trusted []key     `json:"trusted,omitempty"`
	Revoked []key     `json:"revoked,omitempty"`
}

type pending struct {
	Key   key       `json:"key"`
	Until time.Time `json:"until"`
}

// A key is the data of a DNSKEY, without the REVOKE bit.
type key struct {
	Flags     uint16     `json:"flags"`
	Algorithm uint8      `json:"algorithm"`
	Public    base64Text `json:"public"`
}

func keyOf(rr *dns.DNSKEY) key { return key{rr.Flags, rr.Algorithm, base64Text(rr.PublicKey)} }

func (k key) record(zone wire.Name) *dns.DNSKEY {
	const protocolDNSSEC = 3
	return &dns.DNSKEY{
		Hdr:   dns.RR_Header{Name: zone.String(), Rrtype: dns.TypeDNSKEY, Class: dns.ClassINET},
		Flags: k.Flags, Protocol: protocolDNSSEC, Algorithm: k.Algorithm, PublicKey: string(k.Public),
	}
}

// A Tracker follows the state of the trust anchors.
type Tracker struct {
	// path is empty if there is no state folder. Key rolls are then reported, but not followed.
	path string
	log  zerolog.Logger

	mu        sync.Mutex
	validator *dnssec.Validator
	points    map[wire.Name]trustPoint
	unsaved   bool
	status    map[wire.Name]Status
}

// A Status counts what the last refreshes found.
type Status struct {
	// Unmatched counts the zones whose keys no anchor has signed.
	Unmatched int
	// New counts the key-signing keys that are published, and not trusted yet.
	New int
}

// Open returns a Tracker that keeps what it learns in dir, unless that is empty. It
// writes nothing before there is something to keep.
func Open(dir string, log zerolog.Logger) (t *Tracker, err error) {
	t = &Tracker{log: log, status: map[wire.Name]Status{}}
	if dir != "" {
		t.path = Path(dir)
		t.points, err = load(t.path)
	}
	return t, err
}

// Adopt updates v's anchors, now and at each refresh. v replaces the previous Validator.
func (t *Tracker) Adopt(v *dnssec.Validator) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.validator = v
	maps.DeleteFunc(t.status, func(zone wire.Name, _ Status) bool { return !slices.Contains(v.Zones(), zone) })
	t.updateAnchors()
}

// trustPoint returns what is known about a zone. If the operator has changed its anchors,
// the keys learned from the old ones are dropped. Revocations stay.
func (t *Tracker) trustPoint(zone wire.Name) trustPoint {
	p, basis := t.points[zone], t.validator.ZoneFingerprint(zone)
	if p.Basis != basis {
		return trustPoint{Basis: basis, Revoked: p.Revoked}
	}
	return p
}

func (t *Tracker) updateAnchors() {
	var added, revoked []*dns.DNSKEY
	for _, zone := range t.validator.Zones() {
		p := t.trustPoint(zone)
		for _, k := range p.Trusted {
			added = append(added, k.record(zone))
		}
		for _, k := range p.Revoked {
			revoked = append(revoked, k.record(zone))
		}
	}
	t.validator.UpdateAnchors(added, revoked)
}

// An Outcome is the result of a refresh.
type Outcome struct {
	// Changed means that the trusted keys have changed.
	Changed bool
	// Failed means that some zone's keys could not be fetched or validated.
	Failed bool
}

// Refresh fetches the keys of each anchored zone, and acts on them.
func (t *Tracker) Refresh(ctx context.Context, resolver dnssec.Resolver, zones []wire.Name, now time.Time) (o Outcome) {
	t.mu.Lock()
	v := t.validator
	t.mu.Unlock()
	for _, zone := range zones {
		err := resolver.Fetch(ctx, dnssec.Question{Name: zone, Type: dns.TypeDNSKEY}, func(reply *dnssec.Reply) error {
			keys, err := v.ReadKeySet(zone, reply)
			o.Changed = t.apply(v, zone, keys, err == nil, now) || o.Changed
			return err
		})
		o.Failed = o.Failed || err != nil
		if err != nil && ctx.Err() == nil {
			t.reportFailure(zone, err)
		}
	}
	return o
}

func (t *Tracker) reportFailure(zone wire.Name, err error) {
	if !errors.Is(err, dnssec.ErrBogus) {
		t.log.Warn().Stringer("zone", zone).AnErr("cause", err).Msg("the keys at a trust anchor cannot be fetched")
		return
	}
	t.log.Error().Stringer("zone", zone).AnErr("cause", err).Msg("a trust anchor does not match; every name under it will fail")
	t.mu.Lock()
	defer t.mu.Unlock()
	t.status[zone] = Status{Unmatched: 1}
}

// apply acts on a zone's key set, and reports whether the trusted keys have changed.
func (t *Tracker) apply(v *dnssec.Validator, zone wire.Name, s dnssec.KeySet, proven bool, now time.Time) (changed bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if v != t.validator { // A reload has replaced v.
		return false
	}
	before := t.trustPoint(zone)
	s.New = slices.DeleteFunc(s.New, func(rr *dns.DNSKEY) bool { return slices.Contains(before.Revoked, keyOf(rr)) })
	if t.path == "" {
		if proven && len(s.New) > t.status[zone].New {
			t.log.Warn().Stringer("zone", zone).Uint16("tag", s.New[0].KeyTag()).
				Msg("a zone has a key-signing key that is no trust anchor; add it to TRUST_ANCHORS, or set STATE_DIR to follow key rolls")
		}
	} else {
		changed = t.commit(zone, before, t.advance(zone, before, s, proven, now))
	}
	if proven {
		trusted := t.trustPoint(zone).Trusted
		t.status[zone] = Status{New: len(slices.DeleteFunc(s.New, func(rr *dns.DNSKEY) bool { return slices.Contains(trusted, keyOf(rr)) }))}
	}
	return changed
}

// advance is the state table of RFC 5011, 4. A trusted key that goes missing stays trusted.
func (t *Tracker) advance(zone wire.Name, p trustPoint, s dnssec.KeySet, proven bool, now time.Time) trustPoint {
	logKey := func(rr *dns.DNSKEY) *zerolog.Event {
		return t.log.Info().Stringer("zone", zone).Uint16("tag", rr.KeyTag())
	}
	for _, rr := range s.Revoked {
		logKey(rr).Msg("a trust anchor has been revoked")
		p.Revoked = appendCapped(p.Revoked, keyOf(rr))
		p.Trusted = slices.DeleteFunc(slices.Clone(p.Trusted), func(k key) bool { return k == keyOf(rr) })
		p.Pending = nil // 2.2: whoever had that key may have added them.
	}
	if !proven {
		return p
	}
	waiting := p.Pending
	p.Pending = nil
	for _, rr := range s.New {
		switch i := slices.IndexFunc(waiting, func(w pending) bool { return w.Key == keyOf(rr) }); {
		case i < 0:
			until := now.Add(max(holdDown, s.TTL)).UTC().Truncate(time.Second)
			logKey(rr).Time("until", until).Msg("a new key-signing key is in hold-down")
			p.Pending = append(p.Pending, pending{keyOf(rr), until})
		case now.Before(waiting[i].Until):
			p.Pending = append(p.Pending, waiting[i])
		default:
			logKey(rr).Msg("a key has become a trust anchor")
			p.Trusted = appendCapped(p.Trusted, keyOf(rr))
		}
	}
	return p
}

func appendCapped(keys []key, k key) []key {
	return append(slices.Clone(keys[max(0, len(keys)+1-maxKeys):]), k)
}

// commit applies a trust point and saves it. It applies even if saving fails, and saving is
// then tried again at each refresh.
func (t *Tracker) commit(zone wire.Name, before, after trustPoint) (changed bool) {
	changed = !slices.Equal(before.Trusted, after.Trusted) || !slices.Equal(before.Revoked, after.Revoked)
	if changed || !slices.Equal(before.Pending, after.Pending) {
		t.points[zone], t.unsaved = after, true
	}
	if changed {
		t.updateAnchors()
	}
	if t.unsaved {
		err := save(t.path, t.points)
		t.unsaved = err != nil
		if err != nil {
			t.log.Error().AnErr("cause", err).Msg("trust anchors cannot be saved; a restart would forget their key roll")
		}
	}
	return changed
}

// Status returns the sum over all zones.
func (t *Tracker) Status() (sum Status) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, s := range t.status {
		sum.Unmatched, sum.New = sum.Unmatched+s.Unmatched, sum.New+s.New
	}
	return sum
}
