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

	// Of the signatory bits, mode B uses only zone control (RFC 2137, 3.1.3).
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

// Ownership returns the bits of a key that keyowner uses (RFC 2137, 3.1.3). A zone key
// is strong, and not unique (3.2).
func Ownership(key *sigzero.PublicKey) (strong, unique bool) {
	f := keyFlags(key.Flags())
	return f.isZoneKey() || f&strongBit != 0, !f.isZoneKey() && f&uniqueBit != 0
}

// flagsIn reads the flags in a KEY's RDATA. If that is too short, it counts as a zone key,
// since changing one needs the most authority.
func flagsIn(data []byte) keyFlags {
	if len(data) < 2 {
		return nameTypeZone
	}
	return keyFlags(binary.BigEndian.Uint16(data))
}

var (
	// structuralTypes always need zone control: those of RFC 2137, their successors in
	// today's DNSSEC, and DNAME, which takes over a subtree as a delegation does.
	structuralTypes = []uint16{
		dns.TypeNS, dns.TypeDS, dns.TypeDNAME, dns.TypeSOA, dns.TypeRRSIG,
		dns.TypeDNSKEY, dns.TypeCDS, dns.TypeCDNSKEY, dns.TypeCSYNC, dns.TypeNSEC3PARAM,
	}
	// mayNeedZoneControl are the types that may need zone control at a name without NS
	// records. The other structural types have no effect there.
	mayNeedZoneControl = []uint16{dns.TypeA, dns.TypeAAAA, dns.TypeKEY, dns.TypeDNAME}
)

// The check methods below return why RFC 2137 forbids a request, or "" if it does not.

// checkKey checks that a key may update the zone at all.
func (u *update) checkKey(ctx context.Context, s Signer) (string, error) {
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
	// The sender chooses the zone section. Whoever runs a child zone can publish any KEY
	// there, and must gain nothing by naming the parent.
	if apex, err := u.upstream.zoneOf(ctx, s.Name); apex != u.zone.name {
		return whyForeignKey, err
	}
	return "", nil
}

const whyForeignKey = "the key belongs to another zone"

// checkChange checks one change. For the deletion of a whole name, checkDeleteAll calls
// it again for each type.
func (u *update) checkChange(ctx context.Context, r *Rule, s Signer, c *Change) (string, error) {
	if s.Key == nil || keyFlags(s.Key.Flags()).isZoneKey() { // 3.2
		return u.checkKey(ctx, s)
	}
	// 3.1.1, and 3.3: a wildcard key also covers names that exist.
	if c.Name != s.Name && (!s.Name.IsWildcard() || !isBelow(c.Name, s.Name.Parent())) {
		return "the name is outside the key's scope", nil
	}
	control := keyFlags(s.Key.Flags()).controlsZones()
	if !control && slices.Contains(structuralTypes, c.Type) {
		return dns.Type(c.Type).String() + " records need the zone-control bit", nil
	}
	if c.Type == dns.TypeKEY && c.Action == Add && (u.addsStrongerKey(c, s) || r.owning && u.widensOwnership(c, s)) {
		return "the new KEY would have more authority than the key that adds it", nil
	}
	if problem, err := u.checkKey(ctx, s); problem != "" || err != nil {
		return problem, err
	}
	if control {
		return u.checkWithZoneControl(ctx, c)
	}
	return u.checkWithoutZoneControl(ctx, c)
}

// addsStrongerKey reports whether the KEY that c adds could do more than s can. The caller
// has checked that the scope of s includes the KEY's name, and so all that a wildcard there covers.
func (u *update) addsStrongerKey(c *Change, s Signer) bool {
	flags := flagsIn(u.message.Data(c.Record))
	if flags.isZoneKey() && c.Name == u.zone.name {
		return true
	}
	if (flags.isZoneKey() || flags.controlsZones()) && !keyFlags(s.Key.Flags()).controlsZones() {
		return true
	}
	return u.policy.grantsMore(c.Name, s.Name)
}

// widensOwnership reports whether the KEY that c adds is strong while s is weak, or is a
// wildcard while s is unique, and so limited to one name.
func (u *update) widensOwnership(c *Change, s Signer) bool {
	strong, unique := Ownership(s.Key)
	return !strong && flagsIn(u.message.Data(c.Record))&strongBit != 0 || unique && c.Name.IsWildcard()
}

// checkWithZoneControl allows adding only a delegation's records at or below a zone cut.
func (u *update) checkWithZoneControl(ctx context.Context, c *Change) (string, error) {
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

func (u *update) checkWithoutZoneControl(ctx context.Context, c *Change) (string, error) {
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
	if u.withoutZoneKey[c.Name] { // Without this, each of many deletions would search a large RRset.
		return false, nil
	}
	keys, err := u.upstream.lookUp(ctx, c.Name, dns.TypeKEY)
	found := keys.hidden || slices.ContainsFunc(keys.records, func(r wire.Record) bool { return flagsIn(keys.message.Data(r)).isZoneKey() })
	u.withoutZoneKey[c.Name] = !found && err == nil
	return found, err
}
