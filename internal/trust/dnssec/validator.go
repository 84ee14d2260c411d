// Package dnssec validates one RRset, or its absence, from static trust anchors
// down through DS and DNSKEY (RFC 4035, 5). It is no resolver: the caller sends
// its queries, and it follows no alias.
//
// A Validator is safe for concurrent use. A Reply is not modified once parsed.
package dnssec

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// ErrBogus is wrapped by the error for data that should be signed, and whose
// signatures are missing, wrong or out of date.
var ErrBogus = errors.New("DNSSEC validation failed")

func bogus(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrBogus, fmt.Sprintf(format, args...))
}

// A QueryFunc fetches a DS or DNSKEY RRset, with DO and CD set.
type QueryFunc func(ctx context.Context, name wire.Name, rrtype uint16) (*Reply, error)

// A Validator holds trust anchors and the chains that it has built from them.
type Validator struct {
	anchors anchors
	query   QueryFunc
	now     func() time.Time
	zones   *lru.Cache[wire.Name, *zone]
}

// New returns a Validator that trusts the given DS and DNSKEY records.
func New(trusted []dns.RR, query QueryFunc, now func() time.Time) (*Validator, error) {
	anchors, err := parseAnchors(trusted)
	if err != nil {
		return nil, err
	}
	zones, err := lru.New[wire.Name, *zone](maxZones)
	if err != nil {
		return nil, err
	}
	return &Validator{anchors: anchors, query: query, now: now, zones: zones}, nil
}

// Covers reports whether name is at or below an anchor.
func (v *Validator) Covers(name wire.Name) bool { return v.anchors.closest(name) != "" }

// Fingerprint is the same for two Validators if their anchors are.
func (v *Validator) Fingerprint() [sha256.Size]byte { return v.anchors.fingerprint() }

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
func (v *Validator) Validate(ctx context.Context, name wire.Name, rrtype uint16, reply *Reply) (Result, error) {
	anchor := v.anchors.closest(name)
	if anchor == "" {
		return Result{}, nil
	}
	run := validation{Validator: v, quotas: newQuotas(), anchor: anchor, start: v.now()}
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

// A validation is the state of one call of Validate.
type validation struct {
	*Validator
	quotas
	anchor wire.Name
	start  time.Time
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
		return Result{}, bogus("no NSEC or NSEC3 of %s proves that %s has no %s of its own", z.name, name, dns.Type(rrtype))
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
