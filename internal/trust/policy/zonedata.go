package policy

import (
	"context"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// ZoneData is what the upstream says a zone has for a name and type.
type ZoneData struct {
	// Records may come from a wildcard.
	Records []wire.RR
	// Missing means that nothing is at or below the name.
	Missing bool
	// Alias means that the answer is a CNAME. Hidden means that a zone cut or a DNAME
	// hides what the zone has at the name.
	Alias, Hidden bool
	// Zone is the zone that contains the name, if the reply shows it.
	Zone wire.Name
}

// Find asks what a zone has at a name.
func (ask Ask) Find(ctx context.Context, apex, name wire.Name, qtype uint16) (ZoneData, error) {
	zr := zoneReader{ask: ask, zone: zone{apex, dns.ClassINET}}
	reply, err := zr.lookUp(ctx, name, qtype)
	if err != nil {
		return ZoneData{}, err
	}
	data := ZoneData{Alias: reply.alias, Hidden: reply.hidden}
	if !reply.alias {
		data.Zone = reply.apex
	}
	data.Missing = reply.message.Rcode() == dns.RcodeNameError && wire.Count(reply.message.Bytes, wire.Answer) == 0 && !reply.hidden
	for _, r := range reply.records {
		rr, err := reply.message.RR(r)
		if err != nil {
			return ZoneData{}, err
		}
		data.Records = append(data.Records, rr)
	}
	return data, nil
}

// ZoneOf returns the apex of the upstream's zone that contains a name, or the zero Name.
func (ask Ask) ZoneOf(ctx context.Context, name wire.Name) (wire.Name, error) {
	zr := zoneReader{ask: ask, zone: zone{wire.Root, dns.ClassINET}}
	return zr.zoneOf(ctx, name)
}
