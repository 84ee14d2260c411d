package budget

import (
	"context"
	"sync/atomic"
	"time"
)

// A Bucket is a token bucket that all sources share. Its callers pass the time, and must all use one
// clock.
type Bucket struct {
	epoch time.Time
	// One unit takes interval to earn, and an empty bucket takes depth to fill.
	interval, depth time.Duration
	account         account
}

// NewBucket returns a full bucket of burst units, which earns perSecond more each
// second. Both must be positive.
func NewBucket(perSecond, burst int, now time.Time) *Bucket {
	interval := max(timeToEarn(perSecond), 1)
	return &Bucket{epoch: now, interval: interval, depth: time.Duration(burst) * interval}
}

// Left returns how many units could be taken.
func (b *Bucket) Left(now time.Time) int {
	debt := max(b.account.debt(now.Sub(b.epoch)), 0)
	return int(max(b.depth-debt, 0) / b.interval)
}

// Take spends one unit, and reports false if there is none.
func (b *Bucket) Take(now time.Time) bool {
	return b.account.afford(now.Sub(b.epoch), b.interval, b.depth)
}

// Wait is like Take at [time.Now], but waits until there is a unit, or until ctx ends.
func (b *Bucket) Wait(ctx context.Context) error {
	for ctx.Err() == nil {
		if b.Take(time.Now()) {
			return nil
		}
		select {
		case <-ctx.Done():
		case <-time.After(b.account.debt(time.Since(b.epoch)) + b.interval - b.depth):
		}
	}
	return ctx.Err()
}

// timeToEarn returns how long one unit takes to earn. It is zero if there is no limit.
func timeToEarn(perSecond int) time.Duration {
	if perSecond == 0 {
		return 0
	}
	return time.Second / time.Duration(perSecond)
}

// An account records spending as a time since its owner's epoch. The part in the future is its debt.
type account struct{ spentUntil atomic.Int64 }

func (a *account) debt(now time.Duration) time.Duration {
	return time.Duration(a.spentUntil.Load()) - now
}

// spend adds to the debt, but does not take it above ceiling.
func (a *account) spend(now, amount, ceiling time.Duration) {
	for amount > 0 {
		old := a.spentUntil.Load()
		until := int64(min(max(time.Duration(old), now)+amount, now+ceiling))
		if until <= old || a.spentUntil.CompareAndSwap(old, until) {
			return
		}
	}
}

// afford adds to the debt only if all of amount fits under ceiling.
func (a *account) afford(now, amount, ceiling time.Duration) bool {
	for {
		old := a.spentUntil.Load()
		until := max(time.Duration(old), now) + amount
		if until > now+ceiling {
			return false
		}
		if a.spentUntil.CompareAndSwap(old, int64(until)) {
			return true
		}
	}
}
