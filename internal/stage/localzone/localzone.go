// Package localzone keeps queries for locally served zones (RFC 6303) from public resolvers.
//
// Such a query is forwarded only if a route names its zone, or if the upstream has shown that
// it serves the zone. Otherwise it is answered here, as from an empty zone. The upstream is
// asked about one fixed name, so it learns nothing of the client's.
//
// A Guard is safe for concurrent use. It allocates only to ask.
package localzone

import (
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/srp"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/upstream/route"
)

// A Zone is a locally served zone: one that has a meaning only within a site.
type Zone struct {
	apex wire.Name
	// probe is the name to ask about. It lies in any zone that a site is likely to have here.
	probe wire.Name
}

// zones are those that are kept local. Another one needs only a line here.
var zones = [...]Zone{
	{apex: srp.DefaultDomain.Parent(), probe: srp.DefaultDomain}, // RFC 9665, 8.4
}

// Of returns the local zone that a query is in, if the query may be forwarded only to an upstream that
// serves that zone. It returns nil for any other query.
func Of(query *wire.Message, via *route.Route) *Zone {
	name := query.RawQName()
	for i := range zones {
		z := &zones[i]
		switch within, apex := z.contains(name); {
		case !within:
		case apex && query.QType == dns.TypeDS && query.DO(): // Validators need the parent's proof that it is unsigned.
		case slices.ContainsFunc(via.Zones, func(routed wire.Name) bool { return routed.Within(z.apex) }): // The operator says who serves it.
		default:
			return z
		}
	}
	return nil
}

// contains takes a name in wire format, in any letter case.
func (z *Zone) contains(name []byte) (within, apex bool) {
	whole := len(name)
	for len(name) > len(z.apex) {
		name = name[1+name[0]:]
	}
	if len(name) != len(z.apex) {
		return false, false
	}
	var buf [wire.MaxNameSize]byte
	return wire.Name(wire.Lower(append(buf[:0], name...))) == z.apex, whole == len(name)
}
