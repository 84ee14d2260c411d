// Package budget limits the work that untrusted clients can cause. A [Bucket] limits its overall rate,
// a [Budget] also limits each source, and a [Pool] runs it. [RecentSigners] may use a Budget's
// reserve. [Replies] limits the replies to a network, and [Shares] what is in use at once.
//
// A Budget's tables have a fixed size and store no addresses. Sources with the same hash share an
// allowance. The hash has a random seed, so an attacker cannot choose a victim to share with.
// Everything is safe for concurrent use.
package budget

import (
	"hash/maphash"
	"net/netip"
	"time"
)

const (
	slots = 1 << 13
	// burst is how much unused allowance is saved up.
	burst = time.Second
	// maxDebt is the longest that a source is refused after it has overspent.
	maxDebt = 5 * time.Second
	// maxUnprovenDebt is less than burst, so that a UDP flood always leaves some allowance for
	// streams.
	maxUnprovenDebt = burst * 3 / 4
	// The reserve earns 1/reserveShare of the overall rate, and saves up for reserveBurst. So it can
	// go beyond maxUnprovenDebt by an eighth of a burst.
	reserveShare, reserveBurst = 4, burst / 2
	reserveLimit               = maxUnprovenDebt + reserveBurst/reserveShare
	maxReservedDebt            = (reserveLimit + burst) / 2
	// A source is a prefix of the size that one subscriber usually gets.
	ipv4Bits, ipv6Bits = 32, 56
)

// A Source is where a request comes from.
type Source struct {
	Addr netip.Addr
	// Proven means that a handshake has shown the address to be the sender's.
	Proven bool
	// Reserved means that it is not proven, but draws on the reserve.
	Reserved bool
}

// NetworkOf returns the addresses that count as one source with addr.
func NetworkOf(addr netip.Addr) netip.Prefix {
	bits := ipv6Bits
	if addr = addr.Unmap(); addr.Is4() {
		bits = ipv4Bits
	}
	network, _ := addr.Prefix(bits) // That length is valid.
	return network
}

// A Budget limits the rate of some work for each source and overall.
//
// Anyone can send datagrams under another's address, so proven and unproven
// sources have separate tables, and unproven ones get only the upper half of the
// overall allowance. However hard UDP is flooded, a stream still gets through.
//
// A reserve lets chosen datagrams through a flood too. Their cost still counts overall and against
// their source, so the reserve raises no limit.
type Budget struct {
	// Age is its clock, which may be replaced before the first use.
	Age func() time.Duration

	seed             maphash.Seed
	perSource, total time.Duration // The time that one unit takes to earn.
	overall, reserve account
	unproven, proven [slots]account
}

// New returns a budget of so many units a second. Zero means no limit.
func New(perSource, overall int) *Budget {
	return &Budget{Age: stopwatch(), seed: maphash.MakeSeed(), perSource: timeToEarn(perSource), total: timeToEarn(overall)}
}

// Take spends cost units, and reports false if there is nothing left to spend.
// The last caller may overspend. Otherwise a request that costs more than a burst could never be
// served.
func (b *Budget) Take(from Source, cost int) bool {
	if b.Spent(from) {
		return false
	}
	b.Charge(from, cost)
	return true
}

// TakeMore is Take for a later step of a request that Take has let in. It allows a little more debt.
// Otherwise a source at its limit would spend all that it earns on first steps, and a forger would
// never reach the step that fines it.
func (b *Budget) TakeMore(from Source, cost int) bool {
	if b.account(from).debt(b.Age()) >= burst+burst/4 {
		return false
	}
	b.Charge(from, cost)
	return true
}

// Spent reports whether Take would fail.
func (b *Budget) Spent(from Source) bool {
	now, limit := b.Age(), burst
	switch {
	case from.Reserved && b.reserve.debt(now) >= reserveBurst:
		return true
	case from.Reserved:
		limit = reserveLimit
	case !from.Proven:
		limit /= 2
	}
	return b.overall.debt(now) >= limit || b.account(from).debt(now) >= burst
}

// Charge spends cost units on work that has to be done regardless.
func (b *Budget) Charge(from Source, cost int) {
	now, amount, ceiling := b.Age(), time.Duration(cost)*b.total, maxDebt
	switch {
	case from.Reserved:
		b.reserve.spend(now, amount*reserveShare, maxDebt)
		ceiling = maxReservedDebt
	case !from.Proven:
		ceiling = maxUnprovenDebt
	}
	b.overall.spend(now, amount, ceiling)
	b.Fine(from, cost)
}

// Fine takes cost units from a source's allowance, but not from the overall one.
func (b *Budget) Fine(from Source, cost int) {
	b.account(from).spend(b.Age(), time.Duration(cost)*b.perSource, maxDebt)
}

func (b *Budget) account(from Source) *account {
	i := hashOf(b.seed, from.Addr, ipv4Bits, ipv6Bits) % slots
	if from.Proven {
		return &b.proven[i]
	}
	return &b.unproven[i]
}

// hashOf hashes the network of an address, whose prefix is a whole number of bytes.
func hashOf(seed maphash.Seed, addr netip.Addr, bitsOf4, bitsOf6 int) uint64 {
	key, size := addr.As16(), bitsOf6/8
	if addr.Unmap().Is4() {
		size = 12 + bitsOf4/8
	}
	return maphash.Bytes(seed, key[:size])
}

func stopwatch() func() time.Duration {
	start := time.Now()
	return func() time.Duration { return time.Since(start) }
}
