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

// A zone is a validated step of the chain. It is immutable.
type zone struct {
	name wire.Name
	// keys is empty if the delegation is provably unsigned.
	keys []zoneKey
	life lifetime
	// since is when it was validated.
	since time.Time
}

func (z *zone) signed() bool { return len(z.keys) > 0 }

// descend returns the zone that holds target, or the unsigned delegation above it.
//
// A label that shows no cut is passed without proof. Hiding a cut gains a forger
// nothing: whatever lies below must then bear the signature of the zone above.
func (v *validation) descend(ctx context.Context, target wire.Name) (*zone, error) {
	z, err := v.closestZone(ctx, target)
	if err != nil {
		return nil, err
	}
	for _, name := range lineage(target)[depth(z.name)+1:] {
		if !z.signed() {
			break
		}
		var c cut
		z, err = v.shared(ctx, name, func() (_ *zone, err error) {
			if c, err = v.delegation(ctx, z, name); err != nil || !c.exists {
				return z, err
			}
			return v.enter(ctx, name, c.links, c.life)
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
	for name := target; name.Within(v.anchor); name = name.Parent() {
		if z := v.cached(name); z != nil {
			return z, nil
		}
	}
	if len(v.anchors[v.anchor]) == 0 {
		return nil, fail(NoKey, "every trust anchor of %s has been revoked", v.anchor).hinting(anchorHint)
	}
	return v.shared(ctx, v.anchor, func() (*zone, error) {
		return v.enter(ctx, v.anchor, v.anchors[v.anchor], v.lasting(maxZoneLifetime))
	})
}

// cached returns the zone at name if its proof still holds, and else nil.
func (v *validation) cached(name wire.Name) *zone {
	if z, ok := v.zones.Get(name); ok && v.start.Before(z.life.ends()) {
		return z
	}
	return nil
}

// A cut is what the reply to a DS query shows.
type cut struct {
	exists bool
	// links is empty for a delegation that is unsigned, or as good as (RFC 4035, 5.2).
	links []link
	life  lifetime
	// nothingBelow is the reply's word that the name does not exist (RFC 8020).
	nothingBelow bool
}

// errSilent turns down a reply in the hope of a better one. If none comes, it will do.
var errSilent = fail(NoDenial, "the reply has neither a DS nor an NSEC or NSEC3")

func (v *validation) delegation(ctx context.Context, parent *zone, name wire.Name) (c cut, err error) {
	err = v.fetch(ctx, name, dns.TypeDS, func(reply *Reply) (err error) {
		if set := reply.Owned(name, dns.TypeDS); set != nil {
			c, err = v.signedCut(parent, set)
		} else {
			c, err = v.unsignedCut(parent, name, reply)
		}
		return err
	})
	if errors.Is(err, errSilent) {
		return c, nil
	}
	return c, err
}

func (v *validation) signedCut(parent *zone, set *RRset) (cut, error) {
	_, life, err := v.verify(parent, set, false)
	if err != nil {
		return cut{}, err
	}
	c := cut{exists: true, life: life.within(v.lasting(maxZoneLifetime))}
	for _, rr := range set.Records {
		if ds, ok := rr.(*dns.DS); ok && linkOf(ds).supported() {
			c.links = append(c.links, linkOf(ds))
		}
	}
	if len(c.links) == 0 {
		v.trace(set.name, dns.TypeDS, false, "no algorithm and digest of it is supported, so the zone counts as unsigned")
	}
	return c, nil
}

func (v *validation) unsignedCut(parent *zone, name wire.Name, reply *Reply) (cut, error) {
	c, err := v.examine(parent, name, "", reply)
	if err != nil {
		return cut{}, err
	}
	if !c.unsigned() {
		if alias := reply.alias(name); c.evidence == nil && (alias == nil || !alias.Signed()) {
			err = errSilent
		}
		return cut{nothingBelow: reply.nameError() && len(reply.answer) == 0}, err
	}
	life, err := v.prove(parent, c)
	if err != nil {
		return cut{}, err
	}
	v.trace(name, dns.TypeDS, false, "%s proves that there is none, so the zone is unsigned", parent.name)
	return cut{exists: true, life: life.within(v.lasting(min(maxZoneLifetime, reply.DenialLifetime(v.start))))}, nil
}

// enter returns the zone that links vouch for, and keeps it for later validations.
func (v *validation) enter(ctx context.Context, name wire.Name, links []link, limit lifetime) (*zone, error) {
	z := &zone{name: name, life: limit}
	if len(links) > 0 {
		err := v.fetch(ctx, name, dns.TypeDNSKEY, func(reply *Reply) (err error) {
			z, err = v.zoneKeys(name, reply, links, limit)
			return err
		})
		if err != nil {
			return nil, err
		}
	}
	z.since = v.start
	v.zones.Add(name, z)
	return z, nil
}

// zoneKeys reads a zone's keys, which one that links vouch for must have signed
// (RFC 4035, 5.2).
func (v *validation) zoneKeys(name wire.Name, reply *Reply, links []link, limit lifetime) (*zone, error) {
	voucher, ifNone, ifOthers := "DS", "", ""
	if name == v.anchor {
		voucher, ifNone, ifOthers = "trust anchor", strippedHint, anchorHint
	}
	set := reply.Owned(name, dns.TypeDNSKEY)
	if set == nil {
		return nil, fail(NoKey, "%s has a %s but no DNSKEY", name, voucher).hinting(ifNone)
	}
	var keys []zoneKey
	for _, rr := range set.Records {
		if key, ok := rr.(*dns.DNSKEY); ok && signsZones(key) {
			if len(keys) == maxZoneKeys {
				return nil, tooCostly("%s has more than %d zone keys", name, maxZoneKeys)
			}
			keys = append(keys, newZoneKey(key))
		}
	}
	entry := slices.DeleteFunc(slices.Clone(keys), func(key zoneKey) bool { return !linked(key, links) })
	if len(entry) == 0 {
		return nil, fail(NoKey, "no zone key of %s matches its %s", name, voucher).hinting(ifOthers)
	}
	_, life, err := v.verify(&zone{name: name, keys: entry, life: limit}, set, false)
	if err != nil {
		return nil, err
	}
	return &zone{name: name, keys: keys, life: life.within(limit)}, nil
}

// fetch asks until judge has a reply to its liking. What has failed is not asked again.
func (v *validation) fetch(ctx context.Context, name wire.Name, rrtype uint16, judge func(*Reply) error) error {
	q := Question{name, rrtype}
	if err := v.failed[q]; err != nil {
		return err
	}
	if err := v.queries.spend(); err != nil {
		return err
	}
	if err := v.work(queryCost, nil); err != nil {
		return err
	}
	err := v.means.Fetch(ctx, q, judge)
	if _, judged := errors.AsType[*Failure](err); err != nil && !judged {
		err = fmt.Errorf("fetching %s for DNSSEC: %w", q, err)
	}
	if !errors.Is(err, errSilent) {
		v.failed[q] = err
	}
	return err
}
