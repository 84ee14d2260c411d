// Package once is the stage that lets a granted update leave at most once. It says what
// a repeat is known by, and keeps that in the store.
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

// A Guard stands between granted updates and the upstream.
type Guard struct {
	Store replay.Store
	// UpdateTimeout is how long the first copy of an update may take.
	UpdateTimeout time.Duration
	Quota         *Quota
}

// An Update is a granted update, and the way that it came.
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

// A Mark is the right to send an update, or else the reply that its first copy got. The
// zero Mark is for a request that there is nothing to know again by.
type Mark struct {
	// First is set for a repeat, which must not be sent.
	First []byte

	request *wire.Message
	held    replay.Claim
}

// Mark remembers an update before it leaves. For a repeat, it waits for the first.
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
	held, first, err := g.Store.Begin(ctx, marks)
	switch {
	case err != nil:
		return Mark{}, u.reasonFor(err).Because(err)
	case held == nil && len(first) < wire.HeaderSize:
		return Mark{}, refusal.OutcomeUnknown
	}
	return Mark{First: first, request: u.Message(), held: held}, nil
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

// Finish records how the update's hop ended: with a reply, or with a failure. One that
// never left is forgotten. Should the store fail, the update stays remembered as in
// flight, which is safe.
func (c Mark) Finish(reply *wire.Message, failure error) error {
	if c.held == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), storeTimeout)
	defer cancel()
	switch {
	case errors.Is(failure, resolverclient.ErrNotSent):
		return c.held.Release(ctx)
	case failure != nil:
		return c.held.Finish(ctx, refusal.OutcomeUnknown.Reply(nil, c.request, true))
	case reply.BodyEnd > replay.MaxOutcome:
		return c.held.Finish(ctx, c.request.Reply(nil, reply.Rcode(), 0, wire.ExtendedError{}))
	}
	outcome := reply.Stripped(nil)
	wire.SetFlags(outcome, wire.Flags(outcome)&^wire.FlagAD) // It held only for this hop.
	return c.held.Finish(ctx, outcome)
}
