// Package once is the stage that forwards a granted update at most once. It derives the marks that
// identify a repeat, and keeps them in the store.
//
// A Guard is safe for concurrent use. A Mark belongs to one goroutine.
package once

import (
	"context"
	"errors"
	"net/netip"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/auth"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/state/replay"
	"github.com/sig0proxy/sig0proxy/resolverclient"
)

// storeTimeout bounds a write to the store.
const storeTimeout = 2 * time.Second

// A Guard keeps repeats of granted updates from the upstream.
type Guard struct {
	Store replay.Store
	// UpdateTimeout is how long the first copy of an update may take.
	UpdateTimeout time.Duration
	Quota         *Quota
}

// An Update is a granted update, and how it arrived.
type Update struct {
	*auth.Request
	Source netip.Addr
	// Proven means that the client's own transport is a stream.
	Proven bool
	// Truncated means that whatever its outcome, the reply will send the client to TCP.
	Truncated bool
	// Traced means that datagrams from Source may have left traces.
	Traced bool
	// Stranger is nil unless a register or claim rule has granted it.
	Stranger *Stranger
}

// A Mark is the store's record of an update. It allows the update to be sent, unless First is set. The
// zero Mark is for a request whose repeats cannot be recognised.
type Mark struct {
	// First is the reply that the first copy got. It is set for a repeat, which must not be sent.
	First []byte

	request *wire.Message
	pending replay.Pending
}

// Mark records an update before it is sent. For a repeat, it waits for the first copy's outcome.
func (g Guard) Mark(ctx context.Context, u Update) (Mark, error) {
	ctx, cancel := context.WithTimeout(ctx, g.UpdateTimeout+storeTimeout)
	defer cancel()
	signatures := u.signatureMarks()
	if err := g.Quota.admit(u.Stranger, signatures); err != nil {
		return Mark{}, err
	}
	marks, err := g.copyMarks(ctx, u)
	if err != nil {
		return Mark{}, u.reasonFor(err).Because(err)
	}
	if marks = append(marks, signatures...); len(marks) == 0 {
		return Mark{}, nil
	}
	pending, first, err := g.Store.Begin(ctx, marks)
	switch {
	case err != nil:
		return Mark{}, u.reasonFor(err).Because(err)
	case pending == nil && len(first) < wire.HeaderSize:
		return Mark{}, refusal.OutcomeUnknown
	}
	return Mark{First: first, request: u.Message(), pending: pending}, nil
}

func (u Update) reasonFor(err error) refusal.Reason {
	switch {
	case errors.Is(err, replay.ErrFull):
		return refusal.ReplayFull
	case errors.Is(err, replay.ErrAmbiguous):
		return refusal.AmbiguousUpdate
	case errors.Is(err, replay.ErrInFlight):
		return refusal.OutcomeUnknown
	case (errors.Is(err, replay.ErrExpired) || errors.Is(err, replay.ErrForgotten)) && u.Class() == auth.Verified:
		return refusal.BadTime
	}
	return refusal.ReplayDown
}

// Finish records how the update's hop ended: with a reply, or with a failure. An update that was never
// sent is forgotten. If the store fails, the update stays marked as in flight, which is safe.
func (m Mark) Finish(reply *wire.Message, failure error) error {
	if m.pending == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), storeTimeout)
	defer cancel()
	switch {
	case errors.Is(failure, resolverclient.ErrNotSent):
		return m.pending.Release(ctx)
	case failure != nil:
		return m.pending.Finish(ctx, refusal.OutcomeUnknown.Reply(nil, m.request, true))
	case reply.BodyEnd > replay.MaxOutcome:
		return m.pending.Finish(ctx, m.request.Reply(nil, reply.Rcode(), 0, wire.ExtendedError{}))
	}
	outcome := reply.Stripped(nil)
	wire.SetFlags(outcome, wire.Flags(outcome)&^wire.FlagAD) // AD was true only of this hop.
	return m.pending.Finish(ctx, outcome)
}
