// Package owner is mode A of RFC 2137, for the domains in OWNER_SIGNED. A [Prover] releases only the
// records that their owners have signed. An [Update] checks the signatures that a client brings, and
// keeps the stored ones in step with whatever changes the zone.
//
// A Stage and a Prover are safe for concurrent use. Their errors are refusals.
package owner

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/stage/prove"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/trust/datasig"
	"github.com/sig0proxy/sig0proxy/keycache"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// A Stage is what queries and updates share. It outlasts a reload.
type Stage struct {
	Domains datasig.Domains
	// Timeout is for one answer and all the queries that it needs.
	Timeout time.Duration

	// loadRevoked fails until the revoked keys have been read once.
	loadRevoked func(context.Context) error
	ends        *ends
}

// New returns a Stage, or nil if there are no domains.
func New(domains datasig.Domains, timeout time.Duration, loadRevoked func(context.Context) error) *Stage {
	if len(domains) == 0 {
		return nil
	}
	return &Stage{Domains: domains, Timeout: timeout, loadRevoked: loadRevoked, ends: newEnds()}
}

// lookUp returns the keys of a signer that the ring has and trusts.
func (s *Stage) lookUp(ctx context.Context, req prove.Request, signature datasig.Signature) ([]*sigzero.PublicKey, error) {
	if err := s.loadRevoked(ctx); err != nil {
		return nil, refusal.LookupFailed.Because(fmt.Errorf("reading the revoked keys: %w", err))
	}
	ring := req.Target.Keys()
	keys, err := ring.Keys(ctx, keycache.Request{Name: signature.Signer.String(), Want: signature.Matches, Admit: req.MayLookUp})
	switch {
	case errors.Is(err, keycache.ErrThrottled):
		return nil, refusal.LookupThrottled.Because(err)
	case err != nil:
		return nil, refusal.LookupFailed.Because(fmt.Errorf("the KEY of %s: %w", signature.Signer, err))
	}
	return ring.Trusted(keys), nil
}

// reasons has a refusal for each kind of failure.
type reasons [datasig.TooCostly + 1]refusal.Reason

// of gives a failure its reason. Other errors have theirs.
func (r *reasons) of(err error) error {
	if f, ok := errors.AsType[*datasig.Failure](err); ok {
		return r[f.Fault].Because(f)
	}
	return err
}
