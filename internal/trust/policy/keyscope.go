package policy

import (
	"context"
	"encoding/binary"
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// keyFlags is the flags field of a KEY record (RFC 2535, 3.1.2).
type keyFlags uint16

const (
	nameTypeMask keyFlags = 0x0300
	nameTypeUser keyFlags = 0x0000
	nameTypeZone keyFlags = 0x0100
	nameTypeHost keyFlags = 0x0200

	// Of the signatory bits, mode B heeds only zone control (RFC 2137, 3.1.3).
	signatoryMask  keyFlags = 0x000F
	zoneControlBit keyFlags = 0x0008
	strongBit      keyFlags = 0x0004
	uniqueBit      keyFlags = 0x0002
)

func (f keyFlags) isZoneKey() bool { return f&nameTypeMask == nameTypeZone }

func (f keyFlags) isUpdateKey() bool {
	return (f&nameTypeMask == nameTypeUser || f&nameTypeMask == nameTypeHost) && f&signatoryMask != 0
}

func (f keyFlags) controlsZones() bool { return f&zoneControlBit != 0 }

// Ownership returns the bits of a key that keyowner heeds (RFC 2137, 3.1.3). A zone key
// is strong, and not unique (3.2).
func Ownership(key *sigzero.PublicKey) (strong, unique bool) {
	f := keyFlags(key.Flags())
	return f.isZoneKey() || f&strongBit != 0, !f.isZoneKey() && f&uniqueBit != 0
}

// flagsIn reads the RDATA of a KEY. What cannot be read counts as a zone key,
// which takes the most authority to touch.
func flagsIn(data []byte) keyFlags {
	if len(data) < 2 {
		return nameTypeZone
	}
	return keyFlags(binary.BigEndian.Uint16(data))
}

var (
	// structuralTypes always need zone control: those of RFC 2137, their heirs in
	// today's DNSSEC, and DNAME, which takes over a subtree as a delegation does.
	structuralTypes = []uint16{
		dns.TypeNS, dns.TypeDS, dns.TypeDNAME, dns.TypeSOA, dns.TypeRRSIG,
		dns.TypeDNSKEY, dns.TypeCDS, dns.TypeCDNSKEY, dns.TypeCSYNC, dns.TypeNSEC3PARAM,
	}
	// guardedByZoneControl are the types that may need it at a name without NS
	// records. The other structural types have no effect there.
	guardedByZoneControl = []uint16{dns.TypeA, dns.TypeAAAA, dns.TypeKEY, dns.TypeDNAME}
)

// The methods here return what RFC 2137 has against a request, or "" if nothing.

// objectToKey checks that a key may update the zone at all.
func (u *update) objectToKey(ctx context.Context, s Signer) (string, error) {
	if s.Key == nil {
		return "a TSIG key has no KEY record", nil
	}
	switch flags := keyFlags(s.Key.Flags()); {
	case !s.Key.Usable(), !flags.isZoneKey() && !flags.isUpdateKey():
		return "the key is not a zone key, nor a host or user key with a signatory field", nil
	case s.Key.Class() != u.zone.class: // 3.1.2
		return "the key is of another class", nil
	case !s.Name.Within(u.zone.name), flags.isZoneKey() && s.Name != u.zone.name:
		return whyForeignKey, nil
	}
	// The zone section is the sender's claim. Whoever runs a child zone can publish
	// any KEY there, and must gain nothing by naming the parent.
	if apex, err := u.upstream.zoneOf(ctx, s.Name); apex != u.zone.name {
		return whyForeignKey, err
	}
	return "", nil
}

const whyForeignKey = "the key belongs to another zone"

// objectToChange checks one change. What goes with the deletion of a whole name
// is left to judgeDeleteAll, which comes back here for each type.
func (u *update) objectToChange(ctx context.Context, r *Rule, s Signer, c *Change) (string, error) {
	if s.Key == nil || keyFlags(s.Key.Flags()).isZoneKey() { // 3.2
		return u.objectToKey(ctx, s)
	}
	// 3.1.1, and 3.3: a wildcard punches through to names that exist.
	if c.Name != s.Name && (!s.Name.IsWildcard() || !isBelow(c.Name, s.Name.Parent())) {
		return "the name is outside the key's scope", nil
	}
	control := keyFlags(s.Key.Flags()).controlsZones()
	if !control && slices.Contains(structuralTypes, c.Type) {
		return dns.Type(c.Type).String() + " records need the zone-control bit", nil
	}
	if c.Type == dns.TypeKEY && c.Action == Add && (u.outranks(c, s) || r.owning && u.outowns(c, s)) {
		return "the new KEY would have more authority than the key that adds it", nil
	}
	if objection, err := u.objectToKey(ctx, s); objection != "" || err != nil {
		return objection, err
	}
	if control {
		return u.objectWithZoneControl(ctx, c)
	}
	return u.objectWithoutZoneControl(ctx, c)
}

// outranks reports whether the KEY that c adds could do more than s can. Its name
// is in the scope of s, and so is all that it would cover as a wildcard.
func (u *update) outranks(c *Change, s Signer) bool {
	flags := flagsIn(u.message.Data(c.Record))
	if flags.isZoneKey() && c.Name == u.zone.name {
		return true
	}
	if (flags.isZoneKey() || flags.controlsZones()) && !keyFlags(s.Key.Flags()).controlsZones() {
		return true
	}
	return u.policy.favours(c.Name, s.Name)
}

// outowns reports whether the KEY that c adds would free s of its weakness, or of its limit
// to one name.
func (u *update) outowns(c *Change, s Signer) bool {
	strong, unique := Ownership(s.Key)
	return !strong && flagsIn(u.message.Data(c.Record))&strongBit != 0 || unique && c.Name.IsWildcard()
}

// objectWithZoneControl allows, from a zone cut down, only what makes up a delegation.
func (u *update) objectWithZoneControl(ctx context.Context, c *Change) (string, error) {
	switch c.Type {
	case dns.TypeNS, dns.TypeDS, dns.TypeA, dns.TypeAAAA, dns.TypeKEY:
		return "", nil
	}
	if c.Action != Add {
		return "", nil
	}
	if apex, err := u.upstream.zoneOf(ctx, c.Name); apex != u.zone.name {
		return "the name is delegated to another zone", err
	}
	return "", nil
}

func (u *update) objectWithoutZoneControl(ctx context.Context, c *Change) (string, error) {
	if apex, err := u.upstream.zoneOf(ctx, c.Name); apex != u.zone.name {
		return "a delegation and its glue need the zone-control bit", err
	}
	switch {
	case c.Type == dns.TypeA || c.Type == dns.TypeAAAA:
		if serves, err := u.upstream.isNameServer(ctx, c.Name); serves || err != nil {
			return "the addresses of the zone's name servers need the zone-control bit", err
		}
	case c.Type == dns.TypeKEY && c.Action != Add:
		if zoneKey, err := u.deletesZoneKey(ctx, c); zoneKey || err != nil {
			return "zone keys need the zone-control bit", err
		}
	}
	return "", nil
}

func (u *update) deletesZoneKey(ctx context.Context, c *Change) (bool, error) {
	if c.Action == Delete {
		return flagsIn(u.message.Data(c.Record)).isZoneKey(), nil
	}
	if u.withoutZoneKey[c.Name] { // Or many deletions would each search a large set.
		return false, nil
	}
	keys, err := u.upstream.lookUp(ctx, c.Name, dns.TypeKEY)
	found := keys.hidden || slices.ContainsFunc(keys.records, func(r wire.Record) bool { return flagsIn(keys.reply.Data(r)).isZoneKey() })
	u.withoutZoneKey[c.Name] = !found && err == nil
	return found, err
}
