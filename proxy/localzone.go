package proxy

import (
	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/auth"
	"github.com/sig0proxy/sig0proxy/internal/stage/hop"
	"github.com/sig0proxy/sig0proxy/internal/stage/localzone"
	"github.com/sig0proxy/sig0proxy/originalid"
)

// localZones has a guard for each way of asking, since a server may show a zone only to our key.
type localZones struct{ unsigned, signed localzone.Guard }

// screen keeps a query for a locally served zone from an upstream that does not serve it. It
// takes a goroutine only while that has to be found out.
func (q *query) screen(zone *localzone.Zone) {
	p, r := q.p, q.r
	guard, sign := &p.local.unsigned, r.in.Class() == auth.Verified || r.route.SignQueries
	if sign {
		guard = &p.local.signed
	}
	if found := guard.Known(zone, r.in.Arrived()); found != nil {
		q.screened(zone, found)
		return
	}
	go p.guarded(r, func() {
		q.screened(zone, guard.Find(zone, func(name wire.Name) (*wire.Message, error) { return p.askSOA(p.target(r), name, sign) }))
	})
}

func (q *query) screened(zone *localzone.Zone, found *localzone.Finding) {
	switch {
	case found.Err != nil:
		q.answer(q.r.out.Refuse(found.Err))
	case found.Served:
		q.resolve()
	default:
		q.answer(q.r.out.Local(zone))
	}
}

// askSOA sends a query of our own, as a client's would go.
func (p *Proxy) askSOA(target hop.Target, name wire.Name, sign bool) (*wire.Message, error) {
	request := wire.NewQuery(name, dns.TypeSOA, wire.FlagRD, false)
	originalid.Randomize(request)
	var query wire.Message
	if err := query.Scan(request, p.options.Verifier.Type); err != nil {
		return nil, err
	}
	target.IDs = originalid.Pair{Original: wire.ID(request)}
	var h hop.Hop
	h.Query(target, &query, sign)
	reply, err := h.Exchange(p.ctx)
	return reply.Message, err
}
