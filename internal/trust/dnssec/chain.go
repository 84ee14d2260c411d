package dnssec

import (
	"context"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// A zone is a validated step of the chain. It is immutable.
type zone struct {
	name wire.Name
	// keys is empty if the delegation is provably unsigned.
	keys []zoneKey
	life lifetime
}

func (z *zone) signed() bool { return len(z.keys) > 0 }

type zoneKey struct {
	record *dns.DNSKEY
	tag    uint16
}

// signsZones reports whether key may sign RRsets: RFC 4034, 2.1 and RFC 5011, 2.1.
func signsZones(key *dns.DNSKEY) bool {
	const protocolDNSSEC = 3
	return key.Flags&(dns.ZONE|dns.REVOKE) == dns.ZONE && key.Protocol == protocolDNSSEC &&
		supported(key.Algorithm) && len(key.PublicKey) <= maxKeyText
}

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
		reply, err := v.fetch(ctx, name, dns.TypeDS)
		if err != nil {
			return nil, err
		}
		child, err := v.delegation(ctx, z, name, reply)
		if err != nil {
			return nil, err
		}
		if child != nil {
			z = child
			v.zones.Add(name, z)
		} else if reply.nameError && len(reply.answer) == 0 {
			break // RFC 8020: nothing lies below.
		}
	}
	return z, nil
}

// closestZone returns the deepest cached zone above target, or else the anchor's.
func (v *validation) closestZone(ctx context.Context, target wire.Name) (*zone, error) {
	for name := target; name.Within(v.anchor); name = name.Parent() {
		if z, ok := v.zones.Get(name); ok && v.start.Before(z.life.ends()) {
			return z, nil
		}
	}
	z, err := v.enter(ctx, v.anchor, v.anchors[v.anchor], v.lasting(maxZoneLifetime))
	if err != nil {
		return nil, err
	}
	v.zones.Add(z.name, z)
	return z, nil
}

// delegation reads the reply to a DS query. It returns nil if that shows no cut.
func (v *validation) delegation(ctx context.Context, parent *zone, name wire.Name, reply *Reply) (*zone, error) {
	set := reply.Owned(name, dns.TypeDS)
	if set == nil {
		return v.unsignedDelegation(parent, name, reply)
	}
	_, life, err := v.verify(parent, set, false)
	if err != nil {
		return nil, err
	}
	life = life.within(v.lasting(maxZoneLifetime))
	var links []link
	for _, rr := range set.Records {
		if ds, ok := rr.(*dns.DS); ok && linkOf(ds).supported() {
			links = append(links, linkOf(ds))
		}
	}
	if len(links) == 0 {
		return &zone{name: name, life: life}, nil // RFC 4035, 5.2: as good as unsigned.
	}
	return v.enter(ctx, name, links, life)
}

func (v *validation) unsignedDelegation(parent *zone, name wire.Name, reply *Reply) (*zone, error) {
	c, err := v.examine(parent, name, "", reply)
	if err != nil || !c.unsigned() {
		return nil, err
	}
	life, err := v.prove(parent, c)
	if err != nil {
		return nil, err
	}
	limit := v.lasting(min(maxZoneLifetime, reply.DenialLifetime(v.start)))
	return &zone{name: name, life: life.within(limit)}, nil
}

// enter fetches a zone's keys, which one that links vouch for must have signed
// (RFC 4035, 5.2).
func (v *validation) enter(ctx context.Context, name wire.Name, links []link, limit lifetime) (*zone, error) {
	reply, err := v.fetch(ctx, name, dns.TypeDNSKEY)
	if err != nil {
		return nil, err
	}
	set := reply.Owned(name, dns.TypeDNSKEY)
	if set == nil {
		return nil, bogus("%s has a DS or trust anchor but no DNSKEY", name)
	}
	var keys []zoneKey
	for _, rr := range set.Records {
		if key, ok := rr.(*dns.DNSKEY); ok && signsZones(key) {
			keys = append(keys, zoneKey{key, key.KeyTag()})
		}
	}
	if len(keys) > maxZoneKeys {
		return nil, fmt.Errorf("%w: %s has more than %d zone keys", errTooCostly, name, maxZoneKeys)
	}
	entry := slices.DeleteFunc(slices.Clone(keys), func(key zoneKey) bool { return !linked(key, links) })
	if len(entry) == 0 {
		return nil, bogus("no zone key of %s matches its DS or trust anchor", name)
	}
	_, life, err := v.verify(&zone{name: name, keys: entry, life: limit}, set, false)
	if err != nil {
		return nil, err
	}
	return &zone{name: name, keys: keys, life: life.within(limit)}, nil
}

func (v *validation) fetch(ctx context.Context, name wire.Name, rrtype uint16) (*Reply, error) {
	if err := v.queries.spend(); err != nil {
		return nil, err
	}
	reply, err := v.query(ctx, name, rrtype)
	if err != nil {
		return nil, fmt.Errorf("fetching %s %s for DNSSEC: %w", name, dns.Type(rrtype), err)
	}
	return reply, nil
}
