package keycache

import (
	"math"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/state/budget"
)

// A rank orders lookups when they are scarce: the harder one is for a stranger
// to cause, the higher it stands.
type rank int

const (
	rankStranger rank = iota // a name that has not had keys
	rankRecheck              // a new key of a known name, or one renewal too many
	rankRenewal              // a known name's keys, about to expire or gone
)

const (
	// Strangers may start lookups until maxFlights are in flight. Each higher rank
	// has spareFlights more.
	maxFlights, spareFlights = 256, 128
	minReserve               = 10
	// signerRate paces the lookups of [Trust.Signers], per second.
	signerRate = 100
)

// newRenewals returns one name's allowance of renewals at the top rank. Without
// it, a key with a TTL of 0 would let a stranger drain the whole budget.
func newRenewals(now time.Time) *budget.Bucket { return budget.NewBucket(2, 8, now) }

// A gate lets lookups start. All ranks draw on one bucket, so that the rate holds
// overall, and each must leave a reserve in it for every rank above.
type gate struct {
	tokens  *budget.Bucket
	reserve int
	// signers is waited for, so it runs on the real clock.
	signers *budget.Bucket
}

func newGate(perSecond int, now time.Time) gate {
	perSecond = min(perSecond, math.MaxInt32/4) // The burst must not overflow.
	reserve := max(perSecond, minReserve)
	return gate{
		tokens:  budget.NewBucket(perSecond, perSecond+int(rankRenewal)*reserve, now),
		reserve: reserve,
		signers: budget.NewBucket(signerRate, signerRate, time.Now()),
	}
}

// allow charges for a lookup of a name under [Trust.Zones] whose entry is e, if
// it may start beside those in flight. admit is asked last, and may be nil.
func (g gate) allow(e *entry, why purpose, admit func() bool, inFlight int, now time.Time) bool {
	// The asking source pays only for what it could cause over and over. Others
	// can spend its budget by forging its address, and must not lock it out.
	r, sourcePays := rankStranger, true
	switch {
	case why == recheck:
		r, sourcePays = rankRecheck, !e.recheckAt.IsZero()
	case e.isKnown() && e.renewals.Left(now) > 0:
		r, sourcePays = rankRenewal, false
	case e.isKnown():
		r = rankRecheck
	}
	if inFlight >= maxFlights+int(r)*spareFlights ||
		g.tokens.Left(now) <= int(rankRenewal-r)*g.reserve ||
		sourcePays && admit != nil && !admit() {
		return false
	}
	if r == rankRenewal {
		e.renewals.Take(now)
	}
	return g.tokens.Take(now)
}
