package simpledns

import (
	"context"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/base/budget"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/hop"
	"github.com/sig0proxy/sig0proxy/internal/stage/prove"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/trust/simple"
)

// A Resolver is the draft's resolver (5, 6).
type Resolver struct {
	Keys *simple.Resolver
	// Proofs, if set, are those that this proxy serves itself.
	Proofs *simple.Proofs
	// Next has the provers for the names that are under no anchor.
	Next *prove.Set
	// Timeout is for one answer, with all its queries.
	Timeout time.Duration
	// Room is the memory for the zones whose transfers are being checked.
	Room *budget.Shares
}

// Covers reports whether the records of a name and type are proven in any reply that has them.
func (r *Resolver) Covers(name wire.Name, rrtype uint16) bool { return r.Keys.Covers(name, rrtype) }

// Takes is true for every query, even with CD, since any reply can have records from under an anchor.
func (r *Resolver) Takes(*wire.Message) bool { return true }

// Screen is a [prove.Set.Screen]. It refuses a reply that says anything of a name under an anchor.
func (r *Resolver) Screen(reply *wire.Message) error {
	x := resolution{Resolver: r, query: reply} // A reply repeats its question.
	if isConclusive(reply.Rcode()) && x.mustProve(reply.QName()) || x.reachesAnchor(reply) {
		return refusal.SimpleUnchecked
	}
	return r.Next.Screened(hop.Reply{Message: reply})
}

// A part is the answer for one name in a chain of aliases.
type part struct {
	message
	// next is where the chain goes on, if it does.
	next wire.Name
	// origin is the upstream's reply, if the part is not proven.
	origin hop.Reply
	// whole means that origin has nothing from under an anchor, and can be relayed as it is.
	whole bool
}

// A resolution is the work for one query.
type resolution struct {
	*Resolver
	query    *wire.Message
	source   *source
	lookup   *simple.Lookup
	validity simple.Validity
	// proof is that of the query's own name.
	proof []wire.RR
}

// Answer follows a query's aliases. It proves each name that is under an anchor, and asks for each
// other name afresh, so that no server speaks for another's names.
func (r *Resolver) Answer(ctx context.Context, req prove.Request, h *hop.Hop, query *wire.Message) (hop.Reply, error) {
	ctx, cancel := context.WithTimeout(ctx, r.Timeout)
	defer cancel()
	x := &resolution{Resolver: r, query: query, source: &source{Request: req, proofs: r.Proofs, first: h}}
	x.lookup = r.Keys.Begin(x.source.forLookup())
	if hasUnknownEDNS(query) && x.mustProve(query.QName()) {
		return badVersion(req, query)
	}
	var parts []part
	for name := query.QName(); parts == nil || name != ""; name = parts[len(parts)-1].next {
		if len(parts) > simple.MaxAliases {
			return hop.Reply{}, refusalFor(simple.TooCostly.Errorf("%s leads through more than %d aliases", query.QName(), simple.MaxAliases))
		}
		ask := x.forward
		if x.mustProve(name) {
			ask = x.prove
		}
		p, err := ask(ctx, name, parts == nil)
		if err != nil {
			return hop.Reply{}, refusalFor(err)
		}
		if p.whole {
			return p.origin, nil
		}
		parts = append(parts, p)
	}
	return x.join(parts)
}

func (x *resolution) mustProve(name wire.Name) bool {
	return isInternet(x.query.QClass) && x.Covers(name, x.query.QType)
}

func (x *resolution) prove(ctx context.Context, name wire.Name, first bool) (part, error) {
	step, err := x.lookup.Step(ctx, name, x.query.QType)
	if err != nil {
		return part{}, err
	}
	flags := wire.FlagRA
	if x.source.authoritative {
		flags |= wire.FlagAA
	}
	p := part{message: ownReply(x.query, flags, step.Rcode), next: step.Next, origin: hop.Reply{Protected: true, ProvenUntil: step.CacheUntil}}
	p.answer, p.authority, x.validity = step.Answer, step.Authority, x.validity.And(step.Validity)
	if first && wire.Has(x.query.Bytes, wire.FlagCD) { // The client may be a resolver, which checks for itself.
		x.proof = slices.DeleteFunc(step.Proof, func(r wire.RR) bool { return slices.Contains(step.Answer, r) })
	}
	return p, nil
}

// join makes one reply of the parts. The last has the say on all but the answer section.
func (x *resolution) join(parts []part) (hop.Reply, error) {
	last := parts[len(parts)-1]
	m, origin := last.message, last.origin
	m.answer, m.additional = nil, slices.Concat(x.proof, m.additional)
	for _, p := range parts {
		for _, r := range p.answer {
			// A chain may pass one DNAME twice.
			if len(parts) == 1 || r.Type != dns.TypeDNAME || !slices.ContainsFunc(m.answer, r.Same) {
				m.answer = append(m.answer, r)
			}
		}
		origin.Protected = origin.Protected && p.origin.Protected
		if p.origin.ProvenUntil.Before(origin.ProvenUntil) {
			origin.ProvenUntil = p.origin.ProvenUntil
		}
	}
	if len(parts) > 1 { // AD means DNSSEC, and AA is about the first name.
		m.flags, origin.Local = m.flags&^(wire.FlagAD|wire.FlagAA)|parts[0].flags&wire.FlagAA|wire.FlagRA, false
	}
	x.validity.CutTTLs(m.answer, time.Now())
	return m.pack(x.source.Request, x.query, origin)
}
