package policy

import (
	"context"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// A Finding is the upstream's word on a name and type, for those who keep state about a zone.
type Finding struct {
	// Records may be a wildcard's.
	Records []wire.RR
	// Missing means that nothing is at or below the name.
	Missing bool
	// Alias means that it answers with a CNAME, and Hidden that a zone cut or a DNAME
	// hides what the zone has there.
	Alias, Hidden bool
	// Zone is the one that holds the name, if the reply shows it.
	Zone wire.Name
}

// Find asks what a zone has at a name.
func (ask Ask) Find(ctx context.Context, apex, name wire.Name, qtype uint16) (Finding, error) {
	w := witness{ask: ask, zone: zone{apex, dns.ClassINET}}
	t, err := w.lookUp(ctx, name, qtype)
	if err != nil {
		return Finding{}, err
	}
	f := Finding{Alias: t.alias, Hidden: t.hidden}
	if !t.alias {
		f.Zone = t.apex
	}
	f.Missing = t.reply.Rcode() == dns.RcodeNameError && wire.Count(t.reply.Bytes, wire.Answer) == 0 && !t.hidden
	for _, r := range t.records {
		rr, err := t.reply.RR(r)
		if err != nil {
			return Finding{}, err
		}
		f.Records = append(f.Records, rr)
	}
	return f, nil
}

// ZoneOf returns the apex of the upstream's zone that holds a name, or the zero Name.
func (ask Ask) ZoneOf(ctx context.Context, name wire.Name) (wire.Name, error) {
	w := witness{ask: ask, zone: zone{wire.Root, dns.ClassINET}}
	return w.zoneOf(ctx, name)
}
