package dnssec

import (
	"context"
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// A source is a reply, and the question that it was sent for.
type source struct {
	*Reply
	asked Question
}

func (qv *QueryValidator) follow(ctx context.Context, reply *Reply) error {
	q, from := qv.question, source{reply, qv.question}
	for range maxAliases + 1 {
		next, err := qv.resolve(ctx, q, &from)
		if err != nil {
			return err
		}
		if next == "" {
			qv.addExtras(from.Reply)
			return nil
		}
		q.Name = next
	}
	return tooCostly("%s leads through more than %d aliases", qv.question.Name, maxAliases)
}

// resolve adds the answer for one name, and returns the name that it leads to, if any. A signed zone's
// answer needs a query with DO and CD, and any other needs one without. If from will not do, resolve
// asks for the name, and replaces from.
func (qv *QueryValidator) resolve(ctx context.Context, q Question, from *source) (next wire.Name, _ error) {
	if apex := qv.fixedZoneOf(q); apex != "" {
		qv.addFixed(apex, q)
		return "", nil
	}
	out, added, aliased := qv.out, qv.added, q != from.asked
	use := func(reply *Reply) (err error) {
		qv.out, qv.added, from.Reply = out, added, reply // This undoes an earlier try.
		next, err = qv.step(ctx, q, reply)
		return err
	}
	err := use(from.Reply)
	// A server need not follow an alias out of its zones, and may have no signatures if it does.
	if (aliased || from.Flags != OurFlags) && qv.worthAskingAgain(err) {
		from.asked, aliased = q, false
		err = qv.fetch(ctx, q.Name, q.Type, use)
	}
	// An alias must not carry a listed name's CD to a name that the upstream would have validated.
	forwarded := from.Flags == ClientsFlags || from.Flags == ClientsFlagsAndCD && qv.Listed(q)
	if err != nil || forwarded || qv.resolver.Forward == nil || qv.last == nil || qv.last.signed() {
		return next, err
	}
	if aliased && !from.recursionAvailable && len(qv.added) == len(added) {
		return next, nil // The server has not followed the alias, and may refuse its target.
	}
	if err = qv.payForQuery(); err == nil {
		err = qv.resolver.Forward(ctx, q, from.asked, use)
	}
	return next, err
}

// step adds what the reply says of one name, and returns the name that it leads to, if any.
func (qv *QueryValidator) step(ctx context.Context, q Question, reply *Reply) (next wire.Name, err error) {
	qv.last = nil
	for _, set := range reply.answer {
		// Ignore a DNAME under another anchor: it could move the name out of the signed tree.
		if set.rrtype == dns.TypeDNAME && q.Name.Parent().Within(set.name) && qv.anchorOf(set.name) == qv.anchorOf(nameForZone(q)) {
			return qv.addDNAME(ctx, q, set, reply)
		}
	}
	if q.Type == dns.TypeRRSIG && qv.addSignatures(q.Name, reply) {
		return "", nil
	}
	found := false
	for _, set := range reply.answer {
		if set.name == q.Name && (set.rrtype == q.Type || q.Type == dns.TypeANY) {
			if err := qv.addRRset(ctx, nameForZone(q), set, reply); err != nil {
				return "", err
			}
			found = true
		}
	}
	if found {
		return "", nil
	}
	if set := find(reply.answer, q.Name, dns.TypeCNAME); set != nil && set.target() != "" {
		return set.target(), qv.addRRset(ctx, nameForZone(q), set, reply)
	}
	return "", qv.addNegative(ctx, q, reply)
}

// target returns the name that a CNAME or DNAME points to, or the zero Name.
func (s *RRset) target() wire.Name {
	if _, unread := s.Records[0].(*dns.RFC3597); unread {
		return ""
	}
	return wire.Name(s.raw[0].CanonicalData())
}

// addDNAME adds a DNAME, and synthesises its CNAME, since the server's is unsigned
// (RFC 6672, 5.3.1).
func (qv *QueryValidator) addDNAME(ctx context.Context, q Question, set *RRset, reply *Reply) (wire.Name, error) {
	if set.target() == "" {
		return "", fail(Wrong, "%s is malformed", set.describe())
	}
	if err := qv.addRRset(ctx, set.name, set, reply); err != nil {
		return "", err
	}
	next := q.Name[:len(q.Name)-len(set.name)] + set.target()
	if len(next) > wire.MaxNameSize {
		qv.out.Rcode = dns.RcodeYXDomain
		return "", nil
	}
	dname := slices.IndexFunc(qv.out.Answer, func(raw wire.RR) bool { return raw.Type == dns.TypeDNAME && raw.Name() == set.name })
	qv.out.Answer = append(qv.out.Answer, wire.RR{
		Owner: string(q.Name), Type: dns.TypeCNAME, Class: dns.ClassINET, TTL: qv.out.Answer[dname].TTL, Data: string(next),
	})
	if q.Type == dns.TypeCNAME || q.Type == dns.TypeANY {
		return "", nil
	}
	return next, nil
}
