// Package renew is what register and publish share: a host's addresses, its lease (RFC 9664),
// and the loop that keeps both current.
//
// A Loop is for one goroutine, and has one update under way at a time.
package renew

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/command/client"
)

// DefaultInterval is the usual [Loop.Interval].
const DefaultInterval = 30 * time.Second

const firstPause = time.Second

// A Loop keeps a host's records published.
type Loop struct {
	// Name returns the host's name, for messages.
	Name      func() string
	Addresses Addresses
	// Send publishes the addresses, and returns how long they last.
	Send     func(context.Context, []netip.Addr) (time.Duration, error)
	Withdraw func(context.Context) error

	// StartSpread is the longest random wait before the first update.
	StartSpread time.Duration
	// Interval is the time between checks of the addresses and the wall clock.
	Interval time.Duration
	// The pause between tries doubles from a second to LongestPause.
	LongestPause time.Duration
	// Warnings gets the failures that are tried again.
	Warnings io.Writer

	// published means that the server has, or may have, records of ours.
	published bool
	current   accepted
}

// accepted is the last update that the server acknowledged.
type accepted struct {
	addresses []netip.Addr
	lease     time.Duration
	// sent is the earliest that the lease can have begun.
	sent time.Time
}

// Run renews the records until ctx ends, and then withdraws them.
func (l *Loop) Run(ctx context.Context) error {
	// An update that is under way is not cancelled, or it could arrive after the withdrawal.
	uncancelled := context.WithoutCancel(ctx)
	sleep(ctx, jitter(l.StartSpread))
	for pause := firstPause; ctx.Err() == nil; {
		switch err := l.Once(uncancelled); {
		case err == nil:
			pause = firstPause
			l.awaitRenewal(ctx)
		case l.isFinal(err):
			return err
		default:
			wait := l.current.capPause(pause)
			wait += jitter(wait / 4)
			fmt.Fprintf(l.Warnings, "%v; trying again in %s\n", err, FormatDuration(wait))
			pause = min(2*pause, l.LongestPause)
			sleep(ctx, wait)
		}
	}
	if !l.published {
		return nil
	}
	if err := l.Withdraw(uncancelled); err != nil {
		return fmt.Errorf("cannot withdraw %s, so any records stay until their lease ends: %w", l.Name(), err)
	}
	return nil
}

// Once publishes the addresses that the host has now.
func (l *Loop) Once(ctx context.Context) error {
	addresses, err := l.Addresses(ctx)
	if err != nil {
		return err
	}
	sent := time.Now()
	lease, err := l.Send(ctx, addresses)
	// Only a refusal shows that nothing was published.
	l.published = l.published || err == nil || isTemporary(err) || errors.Is(err, client.ErrUntrusted)
	if err == nil {
		l.current = accepted{addresses, lease, sent}
	}
	return err
}

// isFinal reports whether trying again would be of no use. Records that were accepted
// once are not given up for what may be a temporary mistake at the server.
func (l *Loop) isFinal(err error) bool {
	return errors.Is(err, ErrTaken) || !isTemporary(err) && l.current.sent.IsZero()
}

func isTemporary(err error) bool {
	return errors.Is(err, client.ErrNoReply) || client.IsBusy(err)
}

// awaitRenewal returns at 80 to 85% of the lease (RFC 9664, 5.2), or once the addresses have changed.
func (l *Loop) awaitRenewal(ctx context.Context) {
	due := l.current.lease/5*4 + jitter(l.current.lease/20)
	for sleep(ctx, min(due-l.current.age(), l.Interval)) && l.current.age() < due {
		// A slow answer must not delay the renewal.
		limited, cancel := context.WithTimeout(ctx, due-l.current.age())
		addresses, err := l.Addresses(limited)
		cancel()
		if err == nil && !slices.Equal(addresses, l.current.addresses) {
			return
		}
	}
}

// age counts by the wall clock too, since the monotonic clock may stop while the machine sleeps.
func (a accepted) age() time.Duration {
	return max(time.Since(a.sent), time.Since(a.sent.Round(0)))
}

// capPause shortens a pause while the lease lasts, so that its last 15% has room for several tries.
func (a accepted) capPause(pause time.Duration) time.Duration {
	if a.age() >= a.lease {
		return pause
	}
	return min(pause, max(firstPause, a.lease/80))
}

func jitter(limit time.Duration) time.Duration {
	return rand.N(limit + 1) //nolint:gosec // It only spreads load.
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
