// Package budget shares out work that strangers can make us do. A [Bucket] limits
// its rate, a [Budget] does so for each source too, and a [Pool] runs it.
//
// A Budget's tables have a fixed size and no keys: sources that hash alike share an
// allowance, and the hash is seeded, so nobody can choose whom to share with.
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
	// maxDebt bounds how long a source pays for what it has done.
	maxDebt = 5 * time.Second
	// maxUnprovenDebt is less than burst, so that no overdraft of theirs stops a stream.
	maxUnprovenDebt = burst * 3 / 4
	// ipv6Bits is the prefix that one subscriber usually holds. An IPv4 source is
	// one address.
	ipv6Bits = 56
)

// A Source is who asks.
type Source struct {
	Addr netip.Addr
	// Proven means that a handshake has shown the address to be the sender's.
	Proven bool
}

// A Budget limits the rate of some work for each source and overall.
//
// Anyone can send datagrams under another's address, so proven and unproven
// sources have separate tables, and unproven ones get only the upper half of the
// overall allowance. However hard UDP is flooded, a stream still gets through.
type Budget struct {
	epoch            time.Time
	seed             maphash.Seed
	perSource, total time.Duration // The time that one unit takes to earn.
	overall          account
	unproven, proven [slots]account
}

// New returns a budget of so many units a second. Zero means no limit.
func New(perSource, overall int) *Budget {
	return &Budget{epoch: time.Now(), seed: maphash.MakeSeed(), perSource: timeToEarn(perSource), total: timeToEarn(overall)}
}

// Take spends cost units, and reports false if there is nothing left to spend.
// The last taker may overdraw, so that no request is too dear ever to be served.
func (b *Budget) Take(from Source, cost int) bool {
	if b.Spent(from) {
		return false
	}
	b.Charge(from, cost)
	return true
}

// Spent reports whether Take would fail.
func (b *Budget) Spent(from Source) bool {
	now, limit := time.Since(b.epoch), burst
	if !from.Proven {
		limit /= 2
	}
	return b.account(from).debt(now) >= burst || b.overall.debt(now) >= limit
}

// Charge spends cost units on work that has to be done regardless.
func (b *Budget) Charge(from Source, cost int) {
	ceiling := maxDebt
	if !from.Proven {
		ceiling = maxUnprovenDebt
	}
	b.overall.spend(time.Since(b.epoch), time.Duration(cost)*b.total, ceiling)
	b.Fine(from, cost)
}

// Fine takes cost units from a source without using up anyone else's.
func (b *Budget) Fine(from Source, cost int) {
	b.account(from).spend(time.Since(b.epoch), time.Duration(cost)*b.perSource, maxDebt)
}

func (b *Budget) account(from Source) *account {
	addr := from.Addr.Unmap()
	key := addr.As16()
	if !addr.Is4() {
		clear(key[ipv6Bits/8:])
	}
	i := maphash.Bytes(b.seed, key[:]) % slots
	if from.Proven {
		return &b.proven[i]
	}
	return &b.unproven[i]
}
