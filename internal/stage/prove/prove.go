// Package prove has the interfaces for checking what an upstream says. A [Prover] proves answers, as
// DNSSEC does, and a [TransferChecker] proves whole zones, as ZONEMD does.
//
// A Set, and what is in it, is safe for concurrent use. The nil Set proves nothing. Errors are
// refusals.
package prove

import (
	"context"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/hop"
)

// A Prover proves the answers to some ordinary queries.
type Prover interface {
	// Takes reports whether it is to prove the answer to a query. It must not block.
	Takes(query *wire.Message) bool
	// Answer takes a query upstream on h, and returns the reply that its client may have.
	Answer(ctx context.Context, req Request, h *hop.Hop, query *wire.Message) (hop.Reply, error)
}

// A TransferChecker proves zone transfers.
type TransferChecker interface {
	// Begin returns the check for the replies to one request. End must follow.
	Begin(ctx context.Context, req Request, request *wire.Message) TransferCheck
}

// A TransferCheck follows one transfer. It belongs to one goroutine.
type TransferCheck interface {
	// Add takes the next message, and returns nil if that may be relayed. If the zone fails, it must
	// refuse the last message, so that no client accepts the zone.
	Add(*wire.Message) error
	End()
}

// A Set is the provers and checkers that are turned on. A reload makes a new one.
type Set struct {
	// Provers are asked in order, and the first that takes a query answers it.
	Provers []Prover
	// Checkers must all pass a transfer.
	Checkers []TransferChecker
	// OwnAD means that the proxy sets AD, and ignores the upstream's.
	OwnAD bool
	// Screen, if set, may refuse a reply that no prover sees, since it goes to its client untouched.
	Screen func(*wire.Message) error
}

// ProverFor returns the prover that takes a query, or nil.
func (s *Set) ProverFor(query *wire.Message) Prover {
	if s != nil {
		for _, p := range s.Provers {
			if p.Takes(query) {
				return p
			}
		}
	}
	return nil
}

// OwnsAD reports whether [Set.OwnAD] is set.
func (s *Set) OwnsAD() bool { return s != nil && s.OwnAD }

// Unproven clears AD in the reply to a query that no prover has taken, if OwnAD is set.
func (s *Set) Unproven(reply hop.Reply) hop.Reply {
	if s.OwnsAD() && !reply.Untouched && wire.Has(reply.Bytes, wire.FlagAD) {
		wire.SetFlags(reply.Bytes, wire.Flags(reply.Bytes)&^wire.FlagAD)
		reply.Survivors = nil
	}
	return reply
}

// Screened returns the verdict of [Set.Screen] on the reply to a query that no prover has taken.
func (s *Set) Screened(reply hop.Reply) error {
	if s == nil || s.Screen == nil {
		return nil
	}
	return s.Screen(reply.Message)
}

// Begin is [TransferChecker.Begin] for all the checkers.
func (s *Set) Begin(ctx context.Context, req Request, request *wire.Message) TransferCheck {
	var all checks
	if s != nil {
		for _, checker := range s.Checkers {
			all = append(all, checker.Begin(ctx, req, request))
		}
	}
	return all
}

type checks []TransferCheck

func (all checks) Add(m *wire.Message) error {
	for _, check := range all {
		if err := check.Add(m); err != nil {
			return err
		}
	}
	return nil
}

func (all checks) End() {
	for _, check := range all {
		check.End()
	}
}
