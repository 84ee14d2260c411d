package dnssec

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// A zone is a validated step of the chain of trust. It is immutable.
type zone struct {
	name wire.Name
	// keys is empty if the delegation is provably unsigned.
	keys []zoneKey
	life lifetime
	// special marks a special-use zone that has no delegation at all.
	special bool
	// since is when it was validated.
	since time.Time
}

func (z *zone) signed() bool { return len(z.keys) > 0 }

// descend returns the zone that contains target, or the unsigned delegation above it.
//
// No proof is needed that a label is not a zone cut. A forger gains nothing by hiding a
// cut, since everything below it must then be signed by the zone above.
func (v *validation) descend(ctx context.Context, target wire.Name) (*zone, error) {
	z, err := v.closestZone(ctx, target)
	if err != nil {
		return nil, err
	}
	for _, name := range ancestors(target)[depth(z.name)+1:] {
		if !z.signed() {
			break
		}
		var c cut
		z, err = v.proveOnce(ctx, name, func() (_ *zone, err error) {
			if c, err = v.delegation(ctx, z, name); err != nil || !c.exists {
				return z, err
			}
			if c.special {
				return v.keep(&zone{name: v.special, life: c.life, special: true}), nil
			}
			return v.loadZone(ctx, name, c.dsSet, c.life)
		})
		if err != nil {
			return nil, err
		}
		if c.nothingBelow {
			v.absent = name
			break
		}
	}
	return z, nil
}

// closestZone returns the deepest cached zone above target, or else the anchor's.
func (v *validation) closestZone(ctx context.Context, target wire.Name) (*zone, error) {
	if z := v.closestCached(target); z != nil {
		return z, nil
	}
	if len(v.anchors[v.anchor]) == 0 {
		return nil, fail(NoKey, "every trust anchor of %s has been revoked", v.anchor).withHint(anchorHint)
	}
	return v.proveOnce(ctx, v.anchor, func() (*zone, error) {
		return v.loadZone(ctx, v.anchor, v.anchors[v.anchor], v.lifetimeOf(maxZoneLifetime))
	})
}

func (v *validation) closestCached(target wire.Name) *zone {
	for name := target; name.Within(v.anchor); name = name.Parent() {
		if z := v.cached(name); z != nil {
			return z
		}
	}
	return nil
}

// cached returns the zone at name, or nil if that is not cached or has expired.
func (v *validation) cached(name wire.Name) *zone {
	if z, ok := v.zones.Get(name); ok && v.start.Before(z.life.ends()) && (!z.special || name == v.special) {
		return z
	}
	return nil
}

// A cut is what the reply to a DS query shows.
type cut struct {
	exists bool
	// dsSet is empty if the delegation is unsigned, or has no DS that we support (RFC 4035, 5.2).
	dsSet []dsData
	life  lifetime
	// special is set if the name provably does not exist, and so neither does [validation.special].
	special bool
	// nothingBelow is set if the reply says, perhaps without proof, that the name does not exist (RFC 8020).
	nothingBelow bool
}

// errEmptyDSReply rejects a reply so that another server is tried. If none has a better one,
// the name counts as not being a zone cut.
var errEmptyDSReply = fail(NoDenial, "the reply has neither a DS nor an NSEC or NSEC3")

func (v *validation) delegation(ctx context.Context, parent *zone, name wire.Name) (c cut, err error) {
	err = v.fetch(ctx, name, dns.TypeDS, func(reply *Reply) (err error) {
		if set := reply.Owned(name, dns.TypeDS); set != nil {
			c, err = v.signedCut(parent, set)
		} else {
			c, err = v.unsignedCut(parent, name, reply)
		}
		return err
	})
	if errors.Is(err, errEmptyDSReply) {
		return c, nil
	}
	return c, err
}

func (v *validation) signedCut(parent *zone, set *RRset) (cut, error) {
	_, life, err := v.verify(parent, set, false)
	if err != nil {
		return cut{}, err
	}
	c := cut{exists: true, life: life.within(v.lifetimeOf(maxZoneLifetime))}
	for _, rr := range set.Records {
		if ds, ok := rr.(*dns.DS); ok && (dsDataOf(ds).supported() || dsDataOf(ds).needsSHA1()) {
			c.dsSet = append(c.dsSet, dsDataOf(ds))
		}
	}
	if !slices.ContainsFunc(c.dsSet, dsData.supported) {
		c.dsSet = nil
		v.trace(set.name, dns.TypeDS, false, "no algorithm and digest of it is supported, so the zone counts as unsigned")
	}
	return c, nil
}

func (v *validation) unsignedCut(parent *zone, name wire.Name, reply *Reply) (cut, error) {
	d, err := v.findDenial(parent, name, "", reply)
	if err != nil {
		return cut{}, err
	}
	special := v.special.Within(name) && !d.optOut && (d.encloser != "" || d.types.has(dns.TypeNXNAME))
	if !d.unsigned() && !special {
		if alias := reply.alias(name); d.nsecs == nil && (alias == nil || !alias.Signed()) {
			err = errEmptyDSReply
		}
		// Some servers say NXDOMAIN of an empty non-terminal, beside a denial that shows it to be one.
		exists := d.nsecs != nil && d.encloser == ""
		return cut{nothingBelow: reply.nameError() && len(reply.answer) == 0 && !exists}, err
	}
	life, err := v.verifyDenial(parent, d)
	if err != nil {
		return cut{}, err
	}
	v.trace(name, dns.TypeDS, false, "%s proves that there is none, so the zone is unsigned", parent.name)
	return cut{exists: true, special: special, life: life.within(v.lifetimeOf(min(maxZoneLifetime, reply.DenialLifetime(v.start))))}, nil
}

// loadZone fetches a zone's keys, validates them against dsSet, and caches the zone.
func (v *validation) loadZone(ctx context.Context, name wire.Name, dsSet []dsData, limit lifetime) (*zone, error) {
	z := &zone{name: name, life: limit}
	if len(dsSet) > 0 {
		err := v.fetch(ctx, name, dns.TypeDNSKEY, func(reply *Reply) (err error) {
			z, err = v.zoneKeys(name, reply, dsSet, limit)
			return err
		})
		if err != nil {
			return nil, err
		}
	}
	return v.keep(z), nil
}

func (v *validation) keep(z *zone) *zone {
	z.since = v.start
	v.zones.Add(z.name, z)
	return z
}

// zoneKeys reads a zone's DNSKEY RRset, which must be signed by a key that matches dsSet
// (RFC 4035, 5.2).
func (v *validation) zoneKeys(name wire.Name, reply *Reply, dsSet []dsData, limit lifetime) (*zone, error) {
	source, ifNone, ifOthers := "DS", "", ""
	if name == v.anchor {
		source, ifNone, ifOthers = "trust anchor", strippedHint, anchorHint
	}
	set := reply.Owned(name, dns.TypeDNSKEY)
	if set == nil {
		return nil, fail(NoKey, "%s has a %s but no DNSKEY", name, source).withHint(ifNone)
	}
	keys, entry, err := readKeys(set, signsZones, slices.DeleteFunc(slices.Clone(dsSet), dsData.needsSHA1))
	if err == nil && len(entry) == 0 && slices.ContainsFunc(dsSet, dsData.needsSHA1) {
		// The supported DS may be a spare, for a key that is not published. A forger can pretend so
		// too, and therefore the zone's signatures are still checked.
		limit.weak = true
		keys, entry, err = readKeys(set, func(key *dns.DNSKEY) bool { return signsZones(key) || isZoneKey(key) && usesSHA1(key.Algorithm) }, dsSet)
	}
	if err != nil {
		return nil, err
	}
	if len(entry) == 0 {
		return nil, fail(NoKey, "no zone key of %s matches its %s", name, source).withHint(ifOthers)
	}
	_, life, err := v.verify(&zone{name: name, keys: entry, life: limit}, set, false)
	if err != nil {
		return nil, err
	}
	return &zone{name: name, keys: keys, life: life.within(limit)}, nil
}

// readKeys returns the usable keys of a DNSKEY RRset, and those of them that match dsSet.
func readKeys(set *RRset, usable func(*dns.DNSKEY) bool, dsSet []dsData) (keys, entry []zoneKey, _ error) {
	for _, rr := range set.Records {
		if key, ok := rr.(*dns.DNSKEY); ok && usable(key) {
			if len(keys) == maxZoneKeys {
				return nil, nil, tooCostly("%s has more than %d zone keys", set.name, maxZoneKeys)
			}
			keys = append(keys, newZoneKey(key))
		}
	}
	return keys, slices.DeleteFunc(slices.Clone(keys), func(key zoneKey) bool { return !matchesDS(key, dsSet) }), nil
}

// fetch asks until check accepts a reply. A question that has failed is not asked again.
func (v *validation) fetch(ctx context.Context, name wire.Name, rrtype uint16, check func(*Reply) error) error {
	q := Question{name, rrtype}
	if err := v.failed[q]; err != nil {
		return err
	}
	if err := v.payForQuery(); err != nil {
		return err
	}
	err := v.Retry(func() error { return v.resolver.Fetch(ctx, q, check) })
	if _, checked := errors.AsType[*Failure](err); err != nil && !checked {
		err = fmt.Errorf("fetching %s for DNSSEC: %w", q, err)
	}
	if !errors.Is(err, errEmptyDSReply) {
		v.failed[q] = err
	}
	return err
}

func (v *validation) payForQuery() error {
	if err := v.queries.spend(); err != nil {
		return err
	}
	return v.work(queryCost, nil)
}
