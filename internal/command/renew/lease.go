package renew

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/command/client"
	"github.com/sig0proxy/sig0proxy/internal/command/exit"
)

var (
	// ErrTaken is YXDOMAIN. Its errors match [client.ErrRefused] too.
	ErrTaken = errors.New("is taken")
	// ErrZeroLease is a NOERROR that has published nothing.
	ErrZeroLease = fmt.Errorf("%w with a lease of 0", client.ErrRefused)
	// ErrKeyLease is for flags that fail [Lease.KeyFits].
	ErrKeyLease = exit.Usagef("--key-lease must be no shorter than --lease, and no longer than 136 years")
)

// Refusal returns the error in the reply to an update of a name, or nil for NOERROR.
func Refusal(reply *client.Reply, name string) error {
	switch reply.Msg.Rcode {
	case dns.RcodeYXDomain:
		return fmt.Errorf("%s %w: %w", name, ErrTaken, reply.Err())
	case dns.RcodeServerFailure:
		return ServerFailure(reply)
	}
	return reply.Err()
}

// ServerFailure returns the error for SERVFAIL, the one error RCODE that does not mean that the request is wrong.
func ServerFailure(reply *client.Reply) error {
	return fmt.Errorf("the server cannot apply the update now: %w", reply.Err())
}

// A Lease is how long records are published, and how long the KEY reserves their names.
type Lease struct{ Records, Key time.Duration }

// KeyFits reports whether the KEY lasts as long as the records, and its time fits the option.
func (l Lease) KeyFits() bool { return l.Records <= l.Key && l.Key <= math.MaxUint32*time.Second }

// Option returns the Update Lease option that asks for l.
func (l Lease) Option() dns.EDNS0 {
	return &dns.EDNS0_UL{Code: dns.EDNS0UL, Lease: Seconds(l.Records), KeyLease: Seconds(l.Key)}
}

// LeaseIn returns the lease that a reply grants: what was asked for, if it states none
// (RFC 9664, 4.2). The form of 4 bytes is for the KEY too (4.3).
func LeaseIn(reply *dns.Msg, asked Lease) (_ Lease, stated bool) {
	if opt := reply.IsEdns0(); opt != nil {
		for _, option := range opt.Option {
			if l, ok := option.(*dns.EDNS0_UL); ok {
				return Lease{time.Duration(l.Lease) * time.Second, time.Duration(cmp.Or(l.KeyLease, l.Lease)) * time.Second}, true
			}
		}
	}
	return asked, false
}

// Seconds returns a lease or a TTL as messages have it.
func Seconds(d time.Duration) uint32 { return uint32(d / time.Second) }

// FormatDuration writes 2h0m0s as 2h.
func FormatDuration(d time.Duration) string {
	return strings.NewReplacer("h0m0s", "h", "m0s", "m").Replace(d.Round(time.Second).String())
}
