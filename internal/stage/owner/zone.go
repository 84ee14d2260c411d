package owner

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/permit"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/trust/datasig"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
)

// find asks the primary about an RRset. Upkeep has no limit but the size of its update, since it must not fail.
func (p *plan) find(ctx context.Context, set wire.RRset) (policy.ZoneData, error) {
	if p.queries++; p.queries > maxQueries && !p.upkeep {
		return policy.ZoneData{}, refusal.DataTooLarge.Because(fmt.Errorf("checking it would take more than %d queries", maxQueries))
	}
	if err := p.Request.Work(1, nil); err != nil {
		return policy.ZoneData{}, err
	}
	found, err := p.Ask.Find(ctx, p.zone, set.Name, set.Type)
	if err != nil {
		return found, refusal.PolicyUndecided.Because(err)
	}
	return found, nil
}

// read returns the records that a name has of its own.
func (p *plan) read(ctx context.Context, n *name, rrtype uint16) ([]wire.RR, error) {
	set := wire.RRset{Name: n.Name, Type: rrtype}
	if records, known := p.required[set]; known {
		return records, nil
	}
	found, err := p.find(ctx, set)
	if err != nil || len(found.Records) == 0 {
		return nil, err
	}
	if !n.exists { // The records may be a wildcard's. No query shows that, but a prerequisite does.
		if none, err := p.holds(ctx, absent(set)); none || err != nil {
			return nil, err
		}
	}
	return found.Records, nil
}

// holds has the primary test prerequisites on RRsets.
func (p *plan) holds(ctx context.Context, prerequisites ...wire.RR) (bool, error) {
	grant, err := permit.Upkeep(permit.Draft{Zone: p.zone, Prerequisites: prerequisites})
	if err != nil {
		return false, err
	}
	reply, err := p.Send(ctx, grant)
	if err == nil && reply.Rcode() != dns.RcodeSuccess && !isMismatch(reply.Rcode()) {
		err = fmt.Errorf("the upstream answered %s to a test of prerequisites", wire.RcodeName(reply.Rcode()))
	}
	if err != nil {
		return false, refusal.PolicyUndecided.Because(err)
	}
	return reply.Rcode() == dns.RcodeSuccess, nil
}

func isMismatch(rcode int) bool { return rcode == dns.RcodeYXRrset || rcode == dns.RcodeNXRrset }

func absent(set wire.RRset) wire.RR {
	return wire.RR{Owner: string(set.Name), Type: set.Type, Class: dns.ClassNONE}
}

// require lets the update apply only while an RRset has just these records. A set that the update
// already requires gets no more, since the server would merge the two lists (RFC 2136, 3.2.3).
func (p *plan) require(set wire.RRset, records []wire.RR) {
	if _, known := p.required[set]; known || p.upkeep {
		return
	}
	if len(records) == 0 {
		p.prerequisites = append(p.prerequisites, absent(set))
	}
	for _, r := range records {
		r.TTL = 0
		p.prerequisites = append(p.prerequisites, r)
	}
}

// checkMode notes the zone's mode, unless that forbids the update (RFC 2137, 3.2). A pinned zone
// key counts in place of those in the zone.
func (p *plan) checkMode(ctx context.Context) error {
	ring := p.Request.Target.Keys()
	keys := ring.Pinned(p.zone.String())
	if !slices.ContainsFunc(keys, datasig.IsZoneKey) {
		found, err := p.find(ctx, wire.RRset{Name: p.zone, Type: dns.TypeKEY})
		if err != nil {
			return err
		}
		keys = datasig.KeysIn(found.Records)
	}
	mode := datasig.ModeOf(ring.Trusted(keys))
	if mode.Static {
		return refusal.DataZoneStatic
	}
	for _, c := range p.Changes {
		if c.Key == nil || c.Rule.Owning() || !p.Domains.Contain(c.Name) {
			continue
		}
		// Only keyowner keeps track of who wrote what.
		if strong, unique := policy.Ownership(c.Key); mode.Strong && !strong || mode.Unique && unique && c.Signer.IsWildcard() {
			return refusal.DataZoneBits.Because(errors.New(c.String() + ": it is not granted by a keyowner rule"))
		}
	}
	p.mode = mode
	return nil
}
