package dnssec

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// Terms say how a client's question is validated.
type Terms struct {
	// Insecure zones are not validated, short of an anchor below them (RFC 7646).
	Insecure []wire.Name
	// Proofs asks for the signatures and denials too, as the DO bit does.
	Proofs bool
}

// A Verdict is the part of a reply that may be passed on.
type Verdict struct {
	// Secure means that every record, and the RCODE, has been proven. Otherwise those
	// that have not are provably outside the signed tree.
	Secure bool
	Rcode  int
	// Compact marks a NOERROR for a name that does not exist (RFC 9824).
	Compact                       bool
	Answer, Authority, Additional []wire.RR
}

// An Inquiry judges the replies to one question. However many there are, they share
// one allowance of work. It belongs to one goroutine.
type Inquiry struct {
	*validation
	now      func() time.Time
	question Question
	terms    Terms

	verdict Verdict
	// expires is when the first signature behind the verdict does.
	expires time.Time
	// taken has the RRsets that are in the verdict.
	taken []placed
	// last is the zone of the last name, if that could be found.
	last *zone
}

type placed struct {
	section wire.Section
	Question
	childSide bool
}

// Inquire begins the validation of a client's question.
func (v *Validator) Inquire(means Means, q Question, terms Terms) *Inquiry {
	const chains = 3 // Aliases often lead through as many providers.
	in := &Inquiry{validation: v.begin(means, chains), now: v.now, question: q, terms: terms}
	in.patience = maxPatience
	return in
}

// Anchored reports whether anything could be proven of the question itself.
func (in *Inquiry) Anchored() bool { return in.anchorOf(home(in.question)) != "" }

// home returns the name whose zone holds the answer: a DS is the parent's.
func home(q Question) wire.Name {
	if q.Type == dns.TypeDS && q.Name != wire.Root {
		return q.Name.Parent()
	}
	return q.Name
}

// anchorOf returns the zero Name for a name that is not to be validated.
func (in *Inquiry) anchorOf(name wire.Name) wire.Name {
	anchor := in.anchors.closest(name)
	if slices.ContainsFunc(in.terms.Insecure, func(zone wire.Name) bool { return name.Within(zone) && zone.Within(anchor) }) {
		return ""
	}
	return anchor
}

// Answer builds a verdict from what a reply proves, alias by alias. Whatever else the
// reply holds is left behind. An error is a [Failure], or else the chain is out of reach.
func (in *Inquiry) Answer(ctx context.Context, reply *Reply) (Verdict, error) {
	in.start, in.verdict, in.taken, in.last = in.now(), Verdict{Secure: true}, nil, nil
	in.expires = in.lasting(0).signatures
	if err := in.follow(ctx, reply); err != nil {
		if errors.Is(err, ErrBogus) {
			in.doubtKeys()
		}
		return Verdict{}, err
	}
	in.cutTTLs()
	return in.verdict, nil
}

// doubtKeys has the last zone's keys fetched anew, in case they have changed too soon.
func (in *Inquiry) doubtKeys() {
	if in.last != nil && in.start.Sub(in.last.since) > minZoneLifetime {
		in.zones.Remove(in.last.name)
	}
}

func (in *Inquiry) follow(ctx context.Context, reply *Reply) error {
	q := in.question
	for aliases := range maxAliases + 1 {
		next, err := in.step(ctx, q, reply)
		// A server need not follow an alias out of its zones, and a forger may cut it
		// short. Either way the rest has to be asked for.
		if f, ok := errors.AsType[*Failure](err); ok && f.Fault == NoDenial && aliases > 0 && !reply.mentions(q.Name) {
			err = in.fetch(ctx, q.Name, q.Type, func(rest *Reply) (err error) {
				reply = rest
				next, err = in.step(ctx, q, rest)
				return err
			})
		}
		if err != nil {
			return err
		}
		if q.Name = next; next == "" {
			in.takeExtras(reply)
			return nil
		}
	}
	return tooCostly("%s leads through more than %d aliases", in.question.Name, maxAliases)
}

func (r *Reply) mentions(name wire.Name) bool {
	return slices.ContainsFunc(r.answer, func(s *RRset) bool { return s.name == name })
}

// step adds what the reply says of one name, and returns the name that it leads to, if
// any. If it fails, it adds nothing.
func (in *Inquiry) step(ctx context.Context, q Question, reply *Reply) (next wire.Name, err error) {
	verdict, taken := in.verdict, in.taken
	defer func() {
		if err != nil {
			in.verdict, in.taken = verdict, taken
		}
	}()
	for _, set := range reply.answer {
		// One from beyond the name's anchor could take it out of the signed tree.
		if set.rrtype == dns.TypeDNAME && q.Name.Parent().Within(set.name) && in.anchorOf(set.name) == in.anchorOf(home(q)) {
			return in.redirect(ctx, q, set, reply)
		}
	}
	if q.Type == dns.TypeRRSIG && in.takeSignatures(q.Name, reply) {
		return "", nil
	}
	found := false
	for _, set := range reply.answer {
		if set.name == q.Name && (set.rrtype == q.Type || q.Type == dns.TypeANY) {
			if err := in.data(ctx, home(q), set, reply); err != nil {
				return "", err
			}
			found = true
		}
	}
	if found {
		return "", nil
	}
	if set := find(reply.answer, q.Name, dns.TypeCNAME); set != nil && set.target() != "" {
		return set.target(), in.data(ctx, home(q), set, reply)
	}
	return "", in.absence(ctx, q, reply)
}

// target returns the name that a CNAME or DNAME holds, or the zero Name.
func (s *RRset) target() wire.Name {
	if _, unread := s.Records[0].(*dns.RFC3597); unread {
		return ""
	}
	return wire.Name(s.raw[0].CanonicalData())
}

// redirect adds a DNAME, and a CNAME of our own making: the server's is unsigned
// (RFC 6672, 5.3.1).
func (in *Inquiry) redirect(ctx context.Context, q Question, set *RRset, reply *Reply) (wire.Name, error) {
	if set.target() == "" {
		return "", fail(Wrong, "%s is malformed", set.describe())
	}
	if err := in.data(ctx, set.name, set, reply); err != nil {
		return "", err
	}
	next := q.Name[:len(q.Name)-len(set.name)] + set.target()
	if len(next) > wire.MaxNameSize {
		in.verdict.Rcode = dns.RcodeYXDomain
		return "", nil
	}
	dname := slices.IndexFunc(in.verdict.Answer, func(l wire.RR) bool { return l.Type == dns.TypeDNAME && l.Name() == set.name })
	in.verdict.Answer = append(in.verdict.Answer, wire.RR{
		Owner: string(q.Name), Type: dns.TypeCNAME, Class: dns.ClassINET, TTL: in.verdict.Answer[dname].TTL, Data: string(next),
	})
	if q.Type == dns.TypeCNAME || q.Type == dns.TypeANY {
		return "", nil
	}
	return next, nil
}

// takeSignatures answers a query for RRSIG, which nothing signs (RFC 4035, 2.2).
func (in *Inquiry) takeSignatures(name wire.Name, reply *Reply) (found bool) {
	for _, l := range reply.rrsigs {
		if l.Name() == name {
			in.verdict.Answer, in.verdict.Secure, found = append(in.verdict.Answer, l), false, true
		}
	}
	return found
}

// zoneOf returns the zone that target is in, as seen from the anchor of name. It has
// no keys if that is unsigned or not to be validated.
func (in *Inquiry) zoneOf(ctx context.Context, name wire.Name, target func() wire.Name) (_ *zone, err error) {
	if in.anchor, in.last = in.anchorOf(name), new(zone); in.anchor != "" {
		in.last, err = in.descend(ctx, target())
	}
	return in.last, err
}

// data adds an RRset of the answer section, which has to be from the zone of name. That
// follows from the question: by the RRset's type, a forger could choose a side of a cut.
func (in *Inquiry) data(ctx context.Context, name wire.Name, set *RRset, reply *Reply) error {
	z, err := in.zoneOf(ctx, name, func() wire.Name { return in.claimedZone(name, set) })
	if err != nil {
		return err
	}
	if !z.signed() {
		in.takeUnsigned(wire.Answer, set)
		return nil
	}
	sig, life, err := in.verify(z, set, set.rrtype != dns.TypeDNAME)
	if err != nil {
		return err
	}
	if set.expands(sig) {
		// RFC 4035, 5.3.4: a wildcard's signature fits any name below it, so it takes a
		// denial to show that nothing closer exists.
		encloser := lineage(set.name)[sig.Labels]
		c, err := in.examine(z, set.name, encloser, reply)
		if err != nil {
			return err
		}
		if c.encloser != encloser {
			return fail(NoDenial, "no NSEC or NSEC3 of %s proves that %s answers for %s", z.name, encloser.Wildcard(), set.name)
		}
		if life, err = in.takeEvidence(z, c.evidence, life); err != nil {
			return err
		}
		in.noteOptOut(Question{set.name, set.rrtype}, c)
	}
	in.takeSigned(wire.Answer, z, set, sig, life)
	return nil
}
