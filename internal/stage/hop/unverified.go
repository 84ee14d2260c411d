package hop

import (
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/tsig"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// A mismatch is why a reply could not be verified. It is read from that reply, which may be forged. So
// it is only a hint for the operator, and never decides a request's outcome.
type mismatch uint8

const (
	otherMismatch mismatch = iota
	keyMismatch
	signatureMismatch
	clockMismatch
	mismatchCount
)

var mismatches = [mismatchCount]struct{ label, fix string }{
	otherMismatch:     {"other", ""},
	keyMismatch:       {"key", "check that both sides have the key, under the same name and algorithm, and on Knot that the zone's ACL names it"},
	signatureMismatch: {"signature", "check that both sides have the same secret or key, and that nothing alters messages between them"},
	clockMismatch:     {"clock", "set the clocks of this machine and the upstream"},
}

// A rejection is the error of a reply that says our own signature was not accepted.
type rejection struct {
	error
	code uint16
}

func (r rejection) Unwrap() error { return r.error }

// withCode adds the Error field of a reply's signature to the error of checking it.
func withCode(err error, code uint16) error {
	if err == nil || code == 0 {
		return err
	}
	return rejection{err, code}
}

func mismatchOf(err error) mismatch {
	r, _ := errors.AsType[rejection](err)
	switch {
	case r.code == dns.RcodeBadTime, errors.Is(err, tsig.ErrBadTime), errors.Is(err, sigzero.ErrBadTime):
		return clockMismatch
	case r.code == dns.RcodeBadKey, errors.Is(err, tsig.ErrBadKey), errors.Is(err, sigzero.ErrNoKey):
		return keyMismatch
	case r.code == dns.RcodeBadSig, errors.Is(err, tsig.ErrBadSignature), errors.Is(err, sigzero.ErrBadSignature):
		return signatureMismatch
	}
	return otherMismatch
}

// unverified counts the hops that ended because no reply could be verified. Such an update is refused
// as outcome_unknown, and that alone does not tell the operator that keys or clocks are wrong.
type unverified [mismatchCount]atomic.Uint64

// note counts such a hop, and adds the likely fix to its error.
func (u *unverified) note(err error) error {
	m := mismatchOf(err)
	u[m].Add(1)
	if m == otherMismatch {
		return err
	}
	return fmt.Errorf("%w; %s", err, mismatches[m].fix)
}

// Unverified returns how many hops have failed because no reply could be verified, for every cause.
func (s *Shared) Unverified() map[string]uint64 {
	counts := map[string]uint64{}
	for m := range mismatchCount {
		counts[mismatches[m].label] = s.unverified[m].Load()
	}
	return counts
}
