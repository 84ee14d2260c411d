package plan

import (
	"github.com/sig0proxy/sig0proxy/internal/format/srp"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names/internal/entry"
)

// A holder's records can share an RRset with those of others, or be the very same.

// admit returns a holder's record with the TTL of the others in its set, since a server gives the
// whole set the TTL of the last add.
func (z *zoneSet) admit(r wire.RR) wire.RR {
	if z.shared {
		r.TTL = z.ttl
	}
	return z.unknown.Spelled(r)
}

// prolong is for another's record that the holder adds too. It stays the other's, and lasts until
// both leases have ended.
func (p *planning) prolong(r *entry.Record, lease *srp.Lease) {
	if lease != nil {
		r.Expires = entry.Later(r.Expires, p.endOf(*lease, r.Type))
	}
}
