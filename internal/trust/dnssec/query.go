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
	// Weak means that some record has been validated, but by SHA-1 or a short RSA key. It is not Secure.
	Weak bool
	// ProvenUntil is when the first signature ends that the reply depends on, even if only to prove
	// that a zone is unsigned.
	ProvenUntil time.Time
	Rcode       int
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
	// publicRoot means that the root's anchor is IANA's.
	publicRoot bool

	out ValidatedReply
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
	qv := &QueryValidator{validation: v.begin(resolver, newQuotas(chains, maxQueryUnits)), now: v.now, question: q, options: options, publicRoot: v.publicRoot}
	qv.waitLeft = maxWait
	return qv
}

// Anchored reports whether the question's own name is validated under some trust anchor.
func (qv *QueryValidator) Anchored() bool { return qv.anchorOf(nameForZone(qv.question)) != "" }

// Unvalidated reports whether the question's own name is already known not to be validated. The query
// should then go as the client sent it; see [Resolver.Forward].
func (qv *QueryValidator) Unvalidated() bool {
	name := nameForZone(qv.question)
	if !qv.enter(name, true) {
		return true
	}
	z := qv.closestCached(name)
	return z != nil && !z.signed()
}

// Listed reports whether [Options.Insecure] keeps q from being validated.
func (qv *QueryValidator) Listed(q Question) bool {
	name := nameForZone(q)
	return slices.ContainsFunc(qv.options.Insecure, name.Within) && qv.anchorOf(name) == ""
}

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
	if qv.isPublicRoot(anchor) && qv.exemptZone(name, false) != "" {
		return ""
	}
	return anchor
}

// Validate returns what a reply proves, following its aliases, and drops the rest of the reply.
// An error is a [Failure], or means that the chain of trust could not be fetched.
func (qv *QueryValidator) Validate(ctx context.Context, reply *Reply) (ValidatedReply, error) {
	qv.start, qv.out, qv.added, qv.last = qv.now(), ValidatedReply{Secure: true}, nil, nil
	qv.out.ProvenUntil = qv.lifetimeOf(0).signatures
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

// addSignatures answers a query for RRSIG, which nothing signs (RFC 4035, 2.2).
func (qv *QueryValidator) addSignatures(name wire.Name, reply *Reply) (found bool) {
	for _, raw := range reply.rrsigs {
		if raw.Name() == name {
			qv.out.Answer, qv.out.Secure, found = append(qv.out.Answer, raw), false, true
		}
	}
	return found
}

// enter sets the anchor and the special-use zone for name's data, or for its denial. It reports
// whether there is a chain to follow.
func (qv *QueryValidator) enter(name wire.Name, denied bool) bool {
	if qv.anchor, qv.special = qv.anchorOf(name), ""; qv.anchor == "" {
		return false
	}
	qv.special = qv.exemptZone(name, denied)
	return qv.special == "" || !qv.isPublicRoot(qv.anchor)
}

// zoneOf returns the zone that contains target, starting from the anchor of name. The zone
// has no keys if it is unsigned or not to be validated.
func (qv *QueryValidator) zoneOf(ctx context.Context, name wire.Name, denied bool, target func() wire.Name) (_ *zone, err error) {
	if qv.last = new(zone); !qv.enter(name, denied) {
		return qv.last, nil
	}
	if qv.last, err = qv.descend(ctx, deeper(target(), qv.special)); err == nil && !qv.last.signed() {
		qv.out.ProvenUntil = earlier(qv.out.ProvenUntil, qv.last.life.signatures)
	}
	return qv.last, err
}

// addRRset adds an RRset of the answer section, which must be from the zone of name. name
// comes from the question: if it came from the RRset's type, a forger could choose the side of a cut.
func (qv *QueryValidator) addRRset(ctx context.Context, name wire.Name, set *RRset, reply *Reply) error {
	z, err := qv.zoneOf(ctx, name, false, func() wire.Name { return qv.signerZone(name, set) })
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
