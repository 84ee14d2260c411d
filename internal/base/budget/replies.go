package budget

import (
	"hash/maphash"
	"net/netip"
	"slices"
	"time"
)

// bytesPerReply is how much longer than its request a reply may be, and count as one.
// Short answers so flow freely, while the bytes that a forger gains stay few.
const bytesPerReply = 128

// tiers are the networks that a reply counts against. The first is that of BIND and Knot.
// The second is for a victim who has many of those, as a site with a /48 has.
var tiers = [...]struct {
	ipv4Bits, ipv6Bits int
	allowances         time.Duration
}{{24, 56, 1}, {16, 32, 16}}

// Replies limits the datagrams to one network that are longer than their requests, whose
// source may be forged. Nothing is ever evicted, so other traffic can only tighten it.
type Replies struct {
	// Age is its clock, which may be replaced before the first use.
	Age func() time.Duration

	seed     maphash.Seed
	interval time.Duration
	exempt   []netip.Prefix
	networks [len(tiers)][slots]account
}

// NewReplies returns a limit of so many replies a second. Zero means no limit.
func NewReplies(perSecond int, exempt []netip.Prefix) *Replies {
	return &Replies{Age: stopwatch(), seed: maphash.MakeSeed(), interval: timeToEarn(perSecond), exempt: exempt}
}

// Covers reports whether replies to an address are limited.
func (r *Replies) Covers(to netip.Addr) bool {
	return r.interval > 0 && !slices.ContainsFunc(r.exempt, func(network netip.Prefix) bool { return network.Contains(to) })
}

// Take counts a reply that is gain bytes longer than its request, and reports false if
// its network has had enough. As in a [Budget], the last may overdraw.
func (r *Replies) Take(to netip.Addr, gain int) bool {
	if gain <= 0 {
		return true
	}
	now := r.Age()
	var accounts [len(tiers)]*account
	for i, tier := range tiers {
		if accounts[i] = &r.networks[i][hashOf(r.seed, to, tier.ipv4Bits, tier.ipv6Bits)%slots]; accounts[i].debt(now) >= burst {
			return false
		}
	}
	cost := time.Duration((gain+bytesPerReply-1)/bytesPerReply) * r.interval
	for i, tier := range tiers {
		accounts[i].spend(now, cost/tier.allowances, maxDebt)
	}
	return true
}
