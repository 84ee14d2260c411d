// Package dnssec validates answers and denials, from trust anchors down through DS and
// DNSKEY (RFC 4035, 5). It sends no query itself: the caller does.
//
// [Validator.Validate] says what records a name has of its own, for KEY lookups, and
// [QueryValidator.Validate] follows aliases and wildcards, for clients' queries.
//
// A Validator is safe for concurrent use. A Reply is not modified once parsed.
package dnssec

import (
	"cmp"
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

// A Resolver sends a validation's queries, and accounts for its work.
type Resolver struct {
	// Fetch sends a query with DO and CD set, and returns nil once check accepts a reply.
	// If check fails, Fetch may try another server, and otherwise returns check's error.
	Fetch func(ctx context.Context, q Question, check func(*Reply) error) error
	// Forward, if set, is Fetch with the client's own flags in place of DO and CD. It is for
	// answers that we do not validate, since those two can change an answer: they turn off the
	// upstream's own validation, DNS64 (RFC 6147, 5.5) and some filters. It asks the servers that via went to.
	Forward func(ctx context.Context, q, via Question, check func(*Reply) error) error
	// Work, if set, charges units of about one Ed25519 verification each, and then runs do
	// unless that is nil. An error from it ends the validation.
	Work func(units int, do func()) error
	// Trace, if set, is called for each link once it is validated.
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

// Fetch is for [Resolver].
func (query QueryFunc) Fetch(ctx context.Context, q Question, check func(*Reply) error) error {
	reply, err := query(ctx, q.Name, q.Type)
	if err != nil {
		return err
	}
	return check(reply)
}

// A Validator has trust anchors, and caches the chains that it has built from them.
type Validator struct {
	configured anchors
	publicRoot bool
	now        func() time.Time
	current    atomic.Pointer[trustState]
}

// A trustState is a set of anchors, and the zones that were validated from exactly that set.
type trustState struct {
	anchors  anchors
	zones    *lru.Cache[wire.Name, *zone]
	inFlight inFlight
}

// New returns a Validator that trusts the given DS and DNSKEY records.
func New(trusted []dns.RR, now func() time.Time) (*Validator, error) {
	anchors, err := parseAnchors(trusted)
	if err != nil {
		return nil, err
	}
	v := &Validator{configured: anchors, publicRoot: anchors.hasPublicRoot(), now: now}
	v.setAnchors(anchors)
	return v, nil
}

func (v *Validator) setAnchors(a anchors) {
	zones, _ := lru.New[wire.Name, *zone](maxZones) // It fails only for a size below 1.
	v.current.Store(&trustState{anchors: a, zones: zones, inFlight: inFlight{ended: map[wire.Name]chan struct{}{}}})
}

// Covers reports whether name is at or below an anchor.
func (v *Validator) Covers(name wire.Name) bool { return v.configured.closest(name) != "" }

// Fingerprint is the same for two Validators if they were given the same anchors.
func (v *Validator) Fingerprint() [sha256.Size]byte { return v.configured.fingerprint() }

// A Result is what a reply proves.
type Result struct {
	// Secure is false if the name lies under no anchor, or provably outside the
	// signed tree, or its chain is weak. Nothing is then known of its records.
	Secure bool
	// Records are the name's own. There are none if it provably has none, as for an alias or
	// a name that only a wildcard matches. But an online signer can make a wildcard's records
	// look like the name's own.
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

// Validate validates the reply to a query for name and rrtype, which is not DS. An error
// means that the reply is bogus, or that the chain of trust could not be fetched.
func (v *Validator) Validate(ctx context.Context, resolver Resolver, name wire.Name, rrtype uint16, reply *Reply) (Result, error) {
	run := v.begin(resolver, newQuotas(1, maxLookupUnits))
	if run.anchor = run.anchors.closest(name); run.anchor == "" {
		return Result{}, nil
	}
	var result Result
	check := func(reply *Reply) (err error) {
		result, err = run.validateOwned(ctx, name, rrtype, reply)
		return err
	}
	err := run.retryAfter(check(reply), func() error { return resolver.Fetch(ctx, Question{name, rrtype}, check) })
	return result, err
}

func (v *validation) validateOwned(ctx context.Context, name wire.Name, rrtype uint16, reply *Reply) (Result, error) {
	if set := reply.Owned(name, rrtype); set != nil {
		return v.validateRRset(ctx, name, set, reply)
	}
	if set := reply.alias(name); set != nil {
		result, err := v.validateRRset(ctx, name, set, reply)
		result.Records, result.Alias = nil, result.Secure
		return result, err
	}
	return v.validateDenial(ctx, name, rrtype, reply)
}

// A validation is the work on one question.
type validation struct {
	*trustState
	quotas
	resolver Resolver
	start    time.Time
	// anchor is the trust anchor of the name that is being validated.
	anchor wire.Name
	// special is that name's special-use zone, if it counts as unsigned once it is proven to be
	// outside the signed tree.
	special wire.Name
	// failed has the queries that have failed.
	failed map[Question]error
	// absent is the last name whose DS query was answered with NXDOMAIN.
	absent wire.Name
	// rounds counts the NSEC3 hash rounds that have not been charged yet.
	rounds int
	// waitLeft is how much longer it may wait for zones that others are validating. It is zero
	// for a KEY lookup, since the other's query may be waiting for that same KEY.
	waitLeft time.Duration
}

func (v *Validator) begin(resolver Resolver, q quotas) *validation {
	return &validation{trustState: v.current.Load(), quotas: q, resolver: resolver, start: v.now(), failed: map[Question]error{}}
}

func (v *validation) work(units int, do func()) error {
	if v.resolver.Work != nil && units > 0 {
		return v.resolver.Work(units, do)
	}
	if do != nil {
		do()
	}
	return nil
}

func (v *validation) trace(name wire.Name, rrtype uint16, secure bool, format string, args ...any) {
	if v.resolver.Trace != nil {
		v.resolver.Trace(Link{Question{name, rrtype}, secure, fmt.Sprintf(format, args...)})
	}
}

// validateRRset validates set, which is name's RRset or the alias in its place.
func (v *validation) validateRRset(ctx context.Context, name wire.Name, set *RRset, reply *Reply) (Result, error) {
	// RFC 4035, 5.3.1: the signer must be the zone that contains the RRset, so look for cuts
	// all the way down. Skip those queries for a wildcard, which matches names of any depth
	// and gives no records here.
	target := set.name
	if set.Synthesised() || !target.Within(v.anchor) {
		target = v.signerZone(name, set)
	}
	z, err := v.descend(ctx, target)
	if err != nil || !z.signed() {
		return Result{}, err
	}
	sig, life, err := v.verify(z, set, true)
	if err != nil || life.weak {
		return Result{}, err
	}
	if !set.expands(sig) {
		return Result{Secure: true, Records: set.Records, Zone: z.name, Expires: life.ends()}, nil
	}
	// RFC 4035, 5.3.4: a wildcard's signature fits any name, so a denial must show that this
	// one does not exist.
	d, err := v.findDenial(z, name, ancestors(name)[sig.Labels], reply)
	if err != nil {
		return Result{}, err
	}
	result, err := v.denialResult(z, name, set.rrtype, d, life)
	// A compact denial (RFC 9824) says that the name exists, and so shows no wildcard.
	result.Wildcard = err == nil && len(d.types) == 0
	return result, err
}

func (v *validation) validateDenial(ctx context.Context, name wire.Name, rrtype uint16, reply *Reply) (Result, error) {
	z, err := v.descend(ctx, v.signerZone(name, reply.authority...))
	if err != nil || !z.signed() {
		return Result{}, err
	}
	d, err := v.findDenial(z, name, "", reply)
	if err != nil {
		return Result{}, err
	}
	return v.denialResult(z, name, rrtype, d, v.lifetimeOf(reply.DenialLifetime(v.start)))
}

// denialResult checks that d proves that name has no RRset of the type.
func (v *validation) denialResult(z *zone, name wire.Name, rrtype uint16, d denial, limit lifetime) (Result, error) {
	if !d.denies(rrtype) {
		return Result{}, fail(NoDenial, "no NSEC or NSEC3 of %s proves that %s has no %s of its own", z.name, name, dns.Type(rrtype))
	}
	life, err := v.verifyDenial(z, d)
	if err != nil || d.optOut || life.weak {
		return Result{}, err
	}
	return Result{Secure: true, Expires: life.within(limit).ends()}, nil
}

// signerZone returns the deepest signer of sets that could be name's zone. If there is none,
// it returns name, and validation then needs an unsigned delegation at or above name.
func (v *validation) signerZone(name wire.Name, sets ...*RRset) wire.Name {
	var deepest wire.Name
	for _, set := range sets {
		for _, sig := range set.signatures {
			if len(sig.signer) > len(deepest) && name.Within(sig.signer) && sig.signer.Within(v.anchor) {
				deepest = sig.signer
			}
		}
	}
	return cmp.Or(deepest, name)
}
