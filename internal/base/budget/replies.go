package budget

import (
	"hash/maphash"
	"net/netip"
	"slices"
	"time"
)

// A reply counts once for each bytesPerReply by which it is longer than its request. So short answers
// are cheap, and an attacker gets little amplification.
const bytesPerReply = 128

// tiers are the prefix lengths that a reply counts against. The first is the one that BIND and Knot
// use. The second protects a victim with many such prefixes, such as a site with a /48.
var tiers = [...]struct {
	ipv4Bits, ipv6Bits int
	allowances         time.Duration
}{{24, 56, 1}, {16, 32, 16}}

// Replies is response rate limiting. It limits the UDP replies to a network that are longer than their
// requests. No entry is ever evicted, so other traffic cannot reset a victim's count.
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

// Take counts a reply that is gain bytes longer than its request, and reports false if its network is
// over the limit. As in a [Budget], the last caller may overspend.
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
