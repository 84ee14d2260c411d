package keycache

import (
	"math"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/base/budget"
)

// A rank is the priority of a lookup when the budget runs low. The harder a lookup is for
// an unauthenticated client to cause, the higher its rank.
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

// newRenewals returns one name's budget of renewals at the top rank. Without it, anyone
// could drain the whole lookup budget by asking for a key with a TTL of 0.
func newRenewals(now time.Time) *budget.Bucket { return budget.NewBucket(2, 8, now) }

// A limiter decides whether a lookup may start. All ranks share one bucket, which enforces
// the overall rate. Each rank must leave a reserve in it for every rank above.
type limiter struct {
	tokens  *budget.Bucket
	reserve int
	// signers is waited for, so it runs on the real clock.
	signers *budget.Bucket
}

func newLimiter(perSecond int, now time.Time) limiter {
	perSecond = min(perSecond, math.MaxInt32/4) // The burst must not overflow.
	reserve := max(perSecond, minReserve)
	return limiter{
		tokens:  budget.NewBucket(perSecond, perSecond+int(rankRenewal)*reserve, now),
		reserve: reserve,
		signers: budget.NewBucket(signerRate, signerRate, time.Now()),
	}
}

// allow reports whether a lookup may start, and charges for it if so. The name is under
// [Trust.Zones], and e is its entry. admit is asked last, and may be nil.
func (l limiter) allow(e *entry, why purpose, admit func() bool, inFlight int, now time.Time) bool {
	// The source is charged only for lookups that it could cause repeatedly. Others can spend
	// its budget by forging its address, and that must not lock it out.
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
		l.tokens.Left(now) <= int(rankRenewal-r)*l.reserve ||
		sourcePays && admit != nil && !admit() {
		return false
	}
	if r == rankRenewal {
		e.renewals.Take(now)
	}
	return l.tokens.Take(now)
}
