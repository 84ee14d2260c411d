package simpledns

import (
	"context"
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/hop"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/trust/simple"
)

// forward gets the part for a name that is under no anchor. It leaves out all that the reply says
// of names that are under one.
func (x *resolution) forward(ctx context.Context, name wire.Name, first bool) (p part, err error) {
	if p.origin, err = x.ask(ctx, name, first); err != nil {
		return p, err
	}
	reply := p.origin.Message
	switch rcode := reply.Rcode(); {
	case !first && rcode == dns.RcodeRefused: // As a server that has only the zone does, end with the alias.
		return part{message: ownReply(x.query, 0, dns.RcodeSuccess)}, nil
	case !first && !isConclusive(rcode):
		return p, simple.Missing.Errorf("the server answered %s about %s, the target of an alias", wire.RcodeName(rcode), name)
	}
	if err := x.source.charge(len(reply.Bytes)); err != nil {
		return p, err
	}
	if p.whole = first && !x.reachesAnchor(reply); p.whole {
		return p, nil
	}
	if p.message, err = takeApart(reply); err != nil {
		return p, err
	}
	size := 0
	for _, records := range []*[]wire.RR{&p.answer, &p.authority, &p.additional} {
		*records = slices.DeleteFunc(*records, func(r wire.RR) bool { return x.isAnchored(r.Name(), r.Type, r.Class) })
		for _, r := range *records {
			size += len(r.Owner) + len(r.Data)
		}
	}
	if p.next, err = x.wayIn(name, p.answer, reply.Rcode()); err != nil {
		return p, err
	}
	if p.next != "" { // Nothing but the aliases may stand before proven records.
		p.answer = slices.DeleteFunc(p.answer, func(r wire.RR) bool { return r.Covered() != dns.TypeCNAME && r.Covered() != dns.TypeDNAME })
	}
	return p, x.source.charge(size)
}

// ask sends the client's own query, or one like it for the target of an alias.
func (x *resolution) ask(ctx context.Context, name wire.Name, first bool) (hop.Reply, error) {
	req, h := x.source.towards(name, x.query.QType)
	if first {
		return x.Next.Answer(ctx, x.source.Request, h, x.query)
	}
	if err := req.Work(1, nil); err != nil {
		return hop.Reply{}, err
	}
	b := wire.NewBuilder(wire.Flags(x.query.Bytes)&(wire.FlagRD|wire.FlagCD), string(name), x.query.QType, x.query.QClass)
	b.Add(wire.Additional, ownOPT(x.query)...)
	packed, _ := b.Bytes() // It is short.
	var query wire.Message
	if err := query.Scan(packed, req.Target.Verifier.Type); err != nil {
		return hop.Reply{}, refusal.Malformed.Because(err)
	}
	return x.Next.Answer(ctx, req, h, &query)
}

// isAnchored reports whether a record may be released only with a proof. Some clients ignore the class.
func (x *resolution) isAnchored(owner wire.Name, rrtype, class uint16) bool {
	return rrtype != dns.TypeOPT && (isInternet(x.query.QClass) || class == dns.ClassINET) &&
		(x.Covers(owner, rrtype) || x.Keys.Redirects(owner, rrtype))
}

// reachesAnchor reports whether a reply has a record from under an anchor, or an alias that leads there.
func (x *resolution) reachesAnchor(reply *wire.Message) bool {
	for r := range reply.Records() {
		if x.isAnchored(reply.Owner(r), r.Type, r.Class) {
			return true
		}
		if r.Type == dns.TypeCNAME {
			if _, err := wire.SkipName(reply.Bytes[:r.End], r.Data); err != nil || x.mustProve(wire.NameAt(reply.Bytes, r.Data)) {
				return true
			}
		}
	}
	return false
}

// wayIn returns the name under an anchor that the aliases in a reply lead to, if there is one. It
// refuses an alias that leads there from elsewhere, since a client might apply the RCODE to it.
func (x *resolution) wayIn(name wire.Name, answer []wire.RR, rcode int) (wire.Name, error) {
	if (x.query.QType == dns.TypeCNAME || x.query.QType == dns.TypeANY) && rcode == dns.RcodeSuccess {
		return "", nil // Such a query follows no alias.
	}
	targets, ways := map[wire.Name]wire.Name{}, 0
	for _, r := range answer {
		if r.Type == dns.TypeCNAME && wire.IsName(r.Data) {
			if targets[r.Name()] = wire.Canonical(r.Data); x.mustProve(targets[r.Name()]) {
				ways++
			}
		}
	}
	if ways == 0 {
		return "", nil
	}
	for next, left := name, len(targets); ways == 1 && left > 0; left-- {
		if next = targets[next]; x.mustProve(next) {
			return next, nil
		}
	}
	return "", simple.Wrong.Errorf("the answer for %s has a stray alias that leads under an anchor", name)
}
