package register

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/command/client"
)

const (
	// startSpread keeps devices from all registering at once after a power cut (RFC 9664, 4.2).
	startSpread = 3 * time.Second
	// The pause between tries doubles from the first to the longest.
	firstPause, longestPause = time.Second, 5 * time.Minute
	// pollInterval is the time between checks of the addresses and the wall clock.
	pollInterval = 30 * time.Second
)

// Run keeps the registration alive until ctx ends, and then withdraws it.
func (r *Requester) Run(ctx context.Context) error {
	// An update that is under way is not cancelled, or it could arrive after the withdrawal.
	uncancelled := context.WithoutCancel(ctx)
	sleep(ctx, jitter(startSpread))
	for pause := firstPause; ctx.Err() == nil; {
		switch err := r.Register(uncancelled); {
		case err == nil:
			pause = firstPause
			r.awaitRenewal(ctx)
		case r.isFinal(err):
			return err
		default:
			wait := r.current.capPause(pause)
			wait += jitter(wait / 4)
			fmt.Fprintf(r.Warnings, "%v; trying again in %s\n", err, formatDuration(wait))
			pause = min(2*pause, longestPause)
			sleep(ctx, wait)
		}
	}
	if !r.published {
		return nil
	}
	if err := r.Withdraw(uncancelled); err != nil {
		return fmt.Errorf("cannot withdraw %s, so any records stay until their lease ends: %w", r.host().Name(), err)
	}
	return nil
}

// isFinal reports whether trying again would be of no use. A registration that has
// worked once is not given up for what may be a temporary mistake at the registrar.
func (r *Requester) isFinal(err error) bool {
	temporary := errors.Is(err, client.ErrNoReply) || errors.Is(err, errServerFailure)
	return errors.Is(err, ErrTaken) || !temporary && r.current.name == ""
}

// awaitRenewal returns at 80 to 85% of the lease (RFC 9664, 5.2), or once the addresses have changed.
func (r *Requester) awaitRenewal(ctx context.Context) {
	lease := r.current.granted.Records
	due := lease/5*4 + jitter(lease/20)
	for r.current.age() < due && sleep(ctx, min(due-r.current.age(), pollInterval)) {
		if addresses, err := r.Addresses(ctx); err == nil && !slices.Equal(addresses, r.current.addresses) {
			return
		}
	}
}

// age counts by the wall clock too, since the monotonic clock may stop while the machine sleeps.
func (g registration) age() time.Duration {
	return max(time.Since(g.sent), time.Since(g.sent.Round(0)))
}

// capPause shortens a pause while the lease lasts, so that its last 15% has room for several tries.
func (g registration) capPause(pause time.Duration) time.Duration {
	if g.age() >= g.granted.Records {
		return pause
	}
	return min(pause, max(firstPause, g.granted.Records/80))
}

func jitter(limit time.Duration) time.Duration {
	return rand.N(limit) //nolint:gosec // It only spreads load.
}

// sleep returns false if ctx ends first.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
