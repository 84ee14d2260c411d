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

// share is for another's record in e that the holder adds too. It stays the other's until that
// one's lease ends, and is then the holder's for the rest of its own.
func (p *planning) share(e *entry.Entry, r *entry.Record, lease *srp.Lease) {
	switch {
	case lease == nil || r.Expires == entry.Never:
	case e.Kind == entry.Ordinary: // There is no holder to pass it to.
		r.Expires = max(r.Expires, p.endOf(*lease, r.Type))
	default:
		r.OwnEnd = p.endOf(*lease, r.Type)
	}
}
