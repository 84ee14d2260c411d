package dnssec

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// Options say how a client's question is validated.
type Options struct {
	// Insecure zones are not validated, except under an anchor below them (RFC 7646).
	Insecure []wire.Name
	// Proofs asks for the signatures and denials too, as the DO bit does.
	Proofs bool
}

// A ValidatedReply is the part of a reply that may be passed on to the client.
type ValidatedReply struct {
	// Secure means that every record, and the RCODE, has been validated. Otherwise those
	// that have not are provably insecure.
	Secure bool
	Rcode  int
	// Compact marks a NOERROR for a name that does not exist (RFC 9824).
	Compact                       bool
	Answer, Authority, Additional []wire.RR
}

// A QueryValidator validates the replies to one client's question. All of them share one quota
// of work. It belongs to one goroutine.
type QueryValidator struct {
	*validation
	now      func() time.Time
	question Question
	options  Options

	out ValidatedReply
	// expires is when the first signature that out depends on expires.
	expires time.Time
	// added has the RRsets that are in out.
	added []rrsetKey
	// last is the zone of the last name, if that could be found.
	last *zone
}

type rrsetKey struct {
	section wire.Section
	Question
	childSide bool
}

// ForQuery begins the validation of a client's question.
func (v *Validator) ForQuery(resolver Resolver, q Question, options Options) *QueryValidator {
	const chains = 3 // Aliases often lead through three providers.
	qv := &QueryValidator{validation: v.begin(resolver, chains), now: v.now, question: q, options: options}
	qv.waitLeft = maxWait
	return qv
}

// Anchored reports whether the question's own name is validated under some trust anchor.
func (qv *QueryValidator) Anchored() bool { return qv.anchorOf(nameForZone(qv.question)) != "" }

// nameForZone returns the name whose zone has the answer. For a DS that is the parent.
func nameForZone(q Question) wire.Name {
	if q.Type == dns.TypeDS && q.Name != wire.Root {
		return q.Name.Parent()
	}
	return q.Name
}

// anchorOf returns the closest anchor, or the zero Name if name is not to be validated.
func (qv *QueryValidator) anchorOf(name wire.Name) wire.Name {
	anchor := qv.anchors.closest(name)
	if slices.ContainsFunc(qv.options.Insecure, func(zone wire.Name) bool { return name.Within(zone) && zone.Within(anchor) }) {
		return ""
	}
	return anchor
}

// Validate returns what a reply proves, following its aliases, and drops the rest of the reply.
// An error is a [Failure], or means that the chain of trust could not be fetched.
func (qv *QueryValidator) Validate(ctx context.Context, reply *Reply) (ValidatedReply, error) {
	qv.start, qv.out, qv.added, qv.last = qv.now(), ValidatedReply{Secure: true}, nil, nil
	qv.expires = qv.lifetimeOf(0).signatures
	if err := qv.follow(ctx, reply); err != nil {
		if errors.Is(err, ErrBogus) {
			qv.evictKeys()
		}
		return ValidatedReply{}, err
	}
	qv.capTTLs()
	return qv.out, nil
}

// evictKeys drops the last zone's keys from the cache, in case they changed before their TTL ended.
func (qv *QueryValidator) evictKeys() {
	if qv.last != nil && qv.start.Sub(qv.last.since) > minZoneLifetime {
		qv.zones.Remove(qv.last.name)
	}
}

func (qv *QueryValidator) follow(ctx context.Context, reply *Reply) error {
	q := qv.question
	for aliases := range maxAliases + 1 {
		next, err := qv.step(ctx, q, reply)
		// A server need not follow an alias out of its zones, and a forger may remove the end
		// of the chain. In both cases we have to ask for the rest.
		if f, ok := errors.AsType[*Failure](err); ok && f.Fault == NoDenial && aliases > 0 && !reply.mentions(q.Name) {
			err = qv.fetch(ctx, q.Name, q.Type, func(rest *Reply) (err error) {
				reply = rest
				next, err = qv.step(ctx, q, rest)
				return err
			})
		}
		if err != nil {
			return err
		}
		if next == "" {
			qv.addExtras(reply)
			return nil
		}
		q.Name = next
	}
	return tooCostly("%s leads through more than %d aliases", qv.question.Name, maxAliases)
}

func (r *Reply) mentions(name wire.Name) bool {
	return slices.ContainsFunc(r.answer, func(s *RRset) bool { return s.name == name })
}

// step adds what the reply says of one name, and returns the name that it leads to, if
// any. If it fails, it adds nothing.
func (qv *QueryValidator) step(ctx context.Context, q Question, reply *Reply) (next wire.Name, err error) {
	out, added := qv.out, qv.added
	defer func() {
		if err != nil {
			qv.out, qv.added = out, added
		}
	}()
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

// addSignatures answers a query for RRSIG, which nothing signs (RFC 4035, 2.2).
func (qv *QueryValidator) addSignatures(name wire.Name, reply *Reply) (found bool) {
	for _, raw := range reply.rrsigs {
		if raw.Name() == name {
			qv.out.Answer, qv.out.Secure, found = append(qv.out.Answer, raw), false, true
		}
	}
	return found
}

// zoneOf returns the zone that contains target, starting from the anchor of name. The zone
// has no keys if it is unsigned or not to be validated.
func (qv *QueryValidator) zoneOf(ctx context.Context, name wire.Name, target func() wire.Name) (_ *zone, err error) {
	qv.anchor, qv.last = qv.anchorOf(name), new(zone)
	if qv.anchor != "" {
		qv.last, err = qv.descend(ctx, target())
	}
	return qv.last, err
}

// addRRset adds an RRset of the answer section, which must be from the zone of name. name
// comes from the question: if it came from the RRset's type, a forger could choose the side of a cut.
func (qv *QueryValidator) addRRset(ctx context.Context, name wire.Name, set *RRset, reply *Reply) error {
	z, err := qv.zoneOf(ctx, name, func() wire.Name { return qv.signerZone(name, set) })
	if err != nil {
		return err
	}
	if !z.signed() {
		qv.addUnsigned(wire.Answer, set)
		return nil
	}
	sig, life, err := qv.verify(z, set, set.rrtype != dns.TypeDNAME)
	if err != nil {
		return err
	}
	if set.expands(sig) {
		// RFC 4035, 5.3.4: a wildcard's signature fits any name below it, so a denial must show
		// that no closer name exists.
		encloser := ancestors(set.name)[sig.Labels]
		d, err := qv.findDenial(z, set.name, encloser, reply)
		if err != nil {
			return err
		}
		if d.encloser != encloser {
			return fail(NoDenial, "no NSEC or NSEC3 of %s proves that %s answers for %s", z.name, encloser.Wildcard(), set.name)
		}
		if life, err = qv.addNSECs(z, d.nsecs, life); err != nil {
			return err
		}
		qv.noteOptOut(Question{set.name, set.rrtype}, d)
	}
	qv.addSigned(wire.Answer, z, set, sig, life)
	return nil
}
