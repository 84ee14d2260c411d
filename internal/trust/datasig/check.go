package datasig

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/rdata"
	"github.com/sig0proxy/sig0proxy/internal/format/rsakey"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// A Fault is a kind of [Failure]. Of several, the greatest says most about the cause.
type Fault uint8

// The faults. The last is our own limit.
const (
	Unsigned Fault = iota
	NoKey
	Wrong
	OutOfTime
	TooCostly
)

// A Failure says why an RRset does not count as signed by its owner.
type Failure struct {
	Fault Fault
	Text  string
}

func (f *Failure) Error() string { return f.Text }

// IsFailure reports whether err is a verdict on the data, and not a failure to get it.
func IsFailure(err error) bool {
	_, is := errors.AsType[*Failure](err)
	return is
}

func fail(fault Fault, set wire.RRset, format string, args ...any) *Failure {
	return &Failure{fault, Describe(set) + " " + fmt.Sprintf(format, args...)}
}

// Describe returns the name and type of an RRset.
func Describe(set wire.RRset) string { return set.Name.String() + " " + rdata.TypeName(set.Type) }

// A Checker checks signatures for one request.
type Checker struct {
	// Keys returns the trusted keys of a signature's signer.
	Keys func(context.Context, Signature) ([]*sigzero.PublicKey, error)
	// Work, if set, charges units of about one Ed25519 verification each, and then runs do unless that is nil.
	Work func(units int, do func()) error
	// Skew is how far in the future a signature may begin.
	Skew time.Duration
	// Now is the clock.
	Now func() time.Time
	// Limit bounds the signatures that are tried, and each further key with the same tag counts as one.
	Limit int

	tried int
}

// Check returns nil if s is a signature of an RRset by a trusted key with authority, and is in time.
// signedAs is the RRset's name, or that of the wildcard that it was made from. An error is a
// [Failure], or that of Keys or Work.
func (c *Checker) Check(ctx context.Context, s Signature, signedAs wire.Name, records []wire.RR) error {
	set := records[0].RRset()
	if err := c.screen(s, signedAs, records); err != nil {
		return err
	}
	if err := c.count(set); err != nil {
		return err
	}
	keys, err := c.Keys(ctx, s)
	if err != nil {
		return err
	}
	failure := fail(NoKey, set, "is signed by key %d of %s, which is not trusted", s.KeyTag, s.Signer)
	for _, key := range keys {
		switch {
		case !s.Matches(key):
			continue
		// Nothing proves that a name does not exist. So a wildcard counts only where its key could have signed.
		case !MaySign(key, signedAs) || !MaySign(key, set.Name):
			failure = noAuthority(s, set)
			continue
		case failure.Fault == Wrong:
			if err := c.count(set); err != nil {
				return err
			}
		}
		if valid, err := c.verify(key, s, s.signedData(signedAs, records)); valid || err != nil {
			return err
		}
		failure = fail(Wrong, set, "is not what key %d of %s has signed", s.KeyTag, s.Signer)
	}
	return failure
}

// screen makes the checks that need no key (RFC 3008, 2).
func (c *Checker) screen(s Signature, signedAs wire.Name, records []wire.RR) *Failure {
	set, now := records[0].RRset(), c.Now().Truncate(time.Second)
	begins, ends := closest(s.Inception, now), s.Ends(now)
	switch {
	case s.Covered != set.Type || s.Labels != labels(signedAs):
		return fail(Wrong, set, "has a signature with the wrong type or number of labels")
	case slices.ContainsFunc(records, func(r wire.RR) bool { return r.Class != dns.ClassINET }):
		return fail(Wrong, set, "is not of class IN")
	case !couldSign(s.Signer, signedAs):
		return noAuthority(s, set)
	case now.After(ends):
		return fail(OutOfTime, set, "has a signature that ended at %s", ends.Format(time.RFC3339))
	case now.Add(c.Skew).Before(begins):
		return fail(OutOfTime, set, "has a signature that does not begin until %s", begins.Format(time.RFC3339))
	}
	return nil
}

func noAuthority(s Signature, set wire.RRset) *Failure {
	return fail(NoKey, set, "is signed by key %d of %s, which has no authority there", s.KeyTag, s.Signer)
}

func (c *Checker) count(set wire.RRset) error {
	if c.tried++; c.tried > c.Limit {
		return fail(TooCostly, set, "takes the request past %d signature checks", c.Limit)
	}
	return nil
}

func (c *Checker) verify(key *sigzero.PublicKey, s Signature, data []byte) (valid bool, _ error) {
	const bytesPerUnit = 32 << 10
	units := 1 + len(data)/bytesPerUnit
	switch key.Algorithm() {
	case sigzero.ED25519, sigzero.ECDSAP256SHA256:
	case sigzero.ED448, sigzero.ECDSAP384SHA384:
		units += 5
	case sigzero.MLDSA44:
		units *= 2
	default: // RSA
		units += max(len(key.Data())/128, rsakey.CostOf(key.Key())-1)
	}
	err := c.work(units, func() { valid = key.VerifyData(data, []byte(s.Value)) })
	return valid, err
}

func (c *Checker) work(units int, do func()) error {
	if c.Work != nil {
		return c.Work(units, do)
	}
	if do != nil {
		do()
	}
	return nil
}
