package datasig

import (
	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// The flags of a KEY record (RFC 2535, 3.1.2), and a zone key's signatory bits (RFC 2137, 3.2).
const (
	nameTypeMask     = 0x0300
	nameTypeZone     = 0x0100
	nameTypeReserved = 0x0300

	signatoryMask = 0x000F
	modeBBit      = 0x0008
	strongBit     = 0x0004
	uniqueBit     = 0x0002
)

// IsZoneKey reports whether a KEY is that of a zone, and not of a host or a user.
func IsZoneKey(key *sigzero.PublicKey) bool { return key.Flags()&nameTypeMask == nameTypeZone }

// MaySign reports whether a key has authority over a name: its own (RFC 2137, 3.1.1), any in its
// zone (3.2), or any in the scope of a wildcard with a signatory field (3.3).
func MaySign(key *sigzero.PublicKey, name wire.Name) bool {
	signer := wire.MustName(key.Name())
	switch {
	case !key.Usable() || key.Class() != dns.ClassINET || key.Flags()&nameTypeMask == nameTypeReserved:
		return false
	case IsZoneKey(key):
		return name.Within(signer)
	}
	return name == signer || key.Flags()&signatoryMask != 0 && inScope(name, signer)
}

func inScope(name, wildcard wire.Name) bool {
	return wildcard.IsWildcard() && name != wildcard.Parent() && name.Within(wildcard.Parent())
}

// couldSign is what can be known of [MaySign] before the key is looked up.
func couldSign(signer, name wire.Name) bool { return name.Within(signer) || inScope(name, signer) }

// A Mode is what a zone's KEYs say of its updates (RFC 2137, 3.2). Without such a KEY it is zero: mode A.
type Mode struct {
	// Static means that the zone takes no updates.
	Static bool
	// B means that updates need no data signatures.
	B bool
	// Strong and Unique mean that those bits of an update key must be enforced.
	Strong, Unique bool
}

// ModeOf reads the KEYs at a zone's apex. They can differ, while the zone changes its mode.
func ModeOf(keys []*sigzero.PublicKey) (m Mode) {
	found, dynamic := false, false
	for _, key := range keys {
		if !IsZoneKey(key) {
			continue
		}
		bits := key.Flags() & signatoryMask
		found, dynamic = true, dynamic || bits != 0
		if bits&modeBBit != 0 {
			m.B = true
		} else {
			m.Strong, m.Unique = m.Strong || bits&strongBit != 0, m.Unique || bits&uniqueBit != 0
		}
	}
	m.Static = found && !dynamic
	return m
}

// KeysIn returns the keys in KEY records, as far as they can be read.
func KeysIn(records []wire.RR) (keys []*sigzero.PublicKey) {
	for _, r := range records {
		rr, _, err := dns.UnpackRR(r.Append(nil), 0)
		if record, ok := rr.(*dns.KEY); ok && err == nil {
			if key, err := sigzero.PublicKeyFromRecord(record); err == nil {
				keys = append(keys, key)
			}
		}
	}
	return keys
}
