// Package dnssec validates answers and denials, from trust anchors down through DS and
// DNSKEY (RFC 4035, 5). It is no resolver: the caller sends its queries.
//
// [Validator.Validate] says what records a name has of its own, for KEY lookups, and
// [Inquiry.Answer] follows aliases and wildcards, for clients' queries.
//
// A Validator is safe for concurrent use. A Reply is not modified once parsed.
package dnssec

import (
	"context"
	"crypto/sha256"
	"fmt"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// A Question is of class IN.
type Question struct {
	Name wire.Name
	Type uint16
}

func (q Question) String() string { return q.Name.String() + " " + dns.Type(q.Type).String() }

// Means are what a validation needs from its caller.
type Means struct {
	// Fetch sends a query with DO and CD set, and returns nil once judge has accepted a
	// reply. After an objection it may try another server, and else returns one.
	Fetch func(ctx context.Context, q Question, judge func(*Reply) error) error
	// Work, if set, pays so many units, of about one Ed25519 verification, and then
	// runs do unless that is nil. Its error ends the validation.
	Work func(units int, do func()) error
	// Trace, if set, is told of each link as it is proven.
	Trace func(Link)
}

// A Link is a step of a chain of trust.
type Link struct {
	Question
	// Secure is false for the step at which the chain provably ends.
	Secure bool
	Text   string
}

// A QueryFunc fetches an RRset from one server, with DO and CD set.
type QueryFunc func(ctx context.Context, name wire.Name, rrtype uint16) (*Reply, error)

// Fetch is for [Means].
func (query QueryFunc) Fetch(ctx context.Context, q Question, judge func(*Reply) error) error {
	reply, err := query(ctx, q.Name, q.Type)
	if err != nil {
		return err
	}
	return judge(reply)
}

// A Validator holds trust anchors and the chains that it has built from them.
type Validator struct {
	configured anchors
	now        func() time.Time
	current    atomic.Pointer[trust]
}

// A trust is anchors, and the zones that have been proven from just those.
type trust struct {
	anchors anchors
	zones   *lru.Cache[wire.Name, *zone]
	proofs  proofs
}

// New returns a Validator that trusts the given DS and DNSKEY records.
func New(trusted []dns.RR, now func() time.Time) (*Validator, error) {
	anchors, err := parseAnchors(trusted)
	if err != nil {
		return nil, err
	}
	v := &Validator{configured: anchors, now: now}
	v.trustOnly(anchors)
	return v, nil
}

func (v *Validator) trustOnly(a anchors) {
	zones, _ := lru.New[wire.Name, *zone](maxZones) // It fails only for a size below 1.
	v.current.Store(&trust{anchors: a, zones: zones})
}

// Covers reports whether name is at or below an anchor.
func (v *Validator) Covers(name wire.Name) bool { return v.configured.closest(name) != "" }

// Fingerprint is the same for two Validators if they were given the same anchors.
func (v *Validator) Fingerprint() [sha256.Size]byte { return v.configured.fingerprint() }

// A Result is what a reply proves.
type Result struct {
	// Secure is false if the name lies under no anchor, or provably outside the
	// signed tree. Nothing is then known of its records.
	Secure bool
	// Records are the name's own. There are none if it provably has none: that
	// includes an alias, and a name that only a wildcard matches. But a server that
	// signs on the fly can pass a wildcard's records off as the name's own.
	Records []dns.RR
	// Zone has signed Records.
	Zone wire.Name
	// Alias is set if a CNAME or DNAME redirects the name.
	Alias bool
	// Wildcard is set if the answer is signed as one made from a wildcard.
	Wildcard bool
	// Expires is when the TTL or a signature in the chain runs out, if Secure.
	Expires time.Time
}

// Validate judges the reply to a query for name and rrtype, which is not DS.
// An error means that the reply is bogus or the chain out of reach.
func (v *Validator) Validate(ctx context.Context, means Means, name wire.Name, rrtype uint16, reply *Reply) (Result, error) {
	run := v.begin(means, 1)
	if run.anchor = run.anchors.closest(name); run.anchor == "" {
		return Result{}, nil
	}
	if set := reply.Owned(name, rrtype); set != nil {
		return run.answer(ctx, name, set, reply)
	}
	if set := reply.alias(name); set != nil {
		result, err := run.answer(ctx, name, set, reply)
		result.Records, result.Alias = nil, result.Secure
		return result, err
	}
	return run.denial(ctx, name, rrtype, reply)
}

// A validation is the work on one question.
type validation struct {
	*trust
	quotas
	means Means
	start time.Time
	// anchor is that of the name in hand.
	anchor wire.Name
	// failed has the queries that came to nothing.
	failed map[Question]error
	// absent is the last name that the zone above it was said not to have.
	absent wire.Name
	// rounds is the hashing that has yet to be paid for.
	rounds int
	// patience is how much longer it may wait for zones that others are proving. A KEY
	// lookup has none, since the other's query may be waiting for that very KEY.
	patience time.Duration
}

func (v *Validator) begin(means Means, chains int) *validation {
	return &validation{trust: v.current.Load(), quotas: newQuotas(chains), means: means, start: v.now(), failed: map[Question]error{}}
}

func (v *validation) work(units int, do func()) error {
	if v.means.Work != nil && units > 0 {
		return v.means.Work(units, do)
	}
	if do != nil {
		do()
	}
	return nil
}

func (v *validation) trace(name wire.Name, rrtype uint16, secure bool, format string, args ...any) {
	if v.means.Trace != nil {
		v.means.Trace(Link{Question{name, rrtype}, secure, fmt.Sprintf(format, args...)})
	}
}

// answer validates set, which is name's RRset or the alias in its place.
func (v *validation) answer(ctx context.Context, name wire.Name, set *RRset, reply *Reply) (Result, error) {
	// RFC 4035, 5.3.1: the signer must be the zone that holds the RRset, so look
	// for cuts all the way down. A wildcard matches names of any depth and yields
	// no records here, so it is not worth those queries.
	target := set.name
	if set.Synthesised() || !target.Within(v.anchor) {
		target = v.claimedZone(name, set)
	}
	z, err := v.descend(ctx, target)
	if err != nil || !z.signed() {
		return Result{}, err
	}
	sig, life, err := v.verify(z, set, true)
	if err != nil {
		return Result{}, err
	}
	if !set.expands(sig) {
		return Result{Secure: true, Records: set.Records, Zone: z.name, Expires: life.ends()}, nil
	}
	// RFC 4035, 5.3.4: a wildcard's signature fits any name, so it takes a denial
	// to show that this one does not exist.
	c, err := v.examine(z, name, lineage(name)[sig.Labels], reply)
	if err != nil {
		return Result{}, err
	}
	result, err := v.absence(z, name, set.rrtype, c, life)
	// A compact denial (RFC 9824) says that the name exists, and so shows no wildcard.
	result.Wildcard = err == nil && len(c.types) == 0
	return result, err
}

func (v *validation) denial(ctx context.Context, name wire.Name, rrtype uint16, reply *Reply) (Result, error) {
	z, err := v.descend(ctx, v.claimedZone(name, reply.authority...))
	if err != nil || !z.signed() {
		return Result{}, err
	}
	c, err := v.examine(z, name, "", reply)
	if err != nil {
		return Result{}, err
	}
	return v.absence(z, name, rrtype, c, v.lasting(reply.DenialLifetime(v.start)))
}

// absence checks that c denies name an RRset of the type.
func (v *validation) absence(z *zone, name wire.Name, rrtype uint16, c claim, limit lifetime) (Result, error) {
	if !c.denies(rrtype) {
		return Result{}, fail(NoDenial, "no NSEC or NSEC3 of %s proves that %s has no %s of its own", z.name, name, dns.Type(rrtype))
	}
	life, err := v.prove(z, c)
	if err != nil || c.optOut {
		return Result{}, err
	}
	return Result{Secure: true, Expires: life.within(limit).ends()}, nil
}

// claimedZone returns the deepest signer of sets that could be name's zone. With
// none it returns name: only an unsigned delegation above it can excuse that.
func (v *validation) claimedZone(name wire.Name, sets ...*RRset) wire.Name {
	var deepest wire.Name
	for _, set := range sets {
		for _, sig := range set.signatures {
			if len(sig.signer) > len(deepest) && name.Within(sig.signer) && sig.signer.Within(v.anchor) {
				deepest = sig.signer
			}
		}
	}
	if deepest == "" {
		return name
	}
	return deepest
}
