package budget

import (
	"hash/maphash"
	"sync/atomic"
)

// Each spare is one part in spareShare of the limit.
const spareShare = 16

// Shares limits how much of something is held at one time, so that no one source can
// shut out the others.
//
// Any source may fill the limit, as the only client of a sidecar needs to. Beyond the
// limit lies a spare, which is open to a source while it holds less in all than the spare
// has left. So the source that has filled the limit gets none of it, and no other gets more
// than half. Unproven sources have a spare of their own, since a forger can be any number
// of them. What they hold never counts against the address that they claim.
type Shares struct {
	seed                        maphash.Seed
	limit, unprovenLimit, spare int64
	used                        atomic.Int64
	unproven, proven            holders
}

type holders struct {
	usedSpare atomic.Int64
	// held counts each source in two slots, and the lesser is believed. So it is taken for
	// a source that holds much only if they share both.
	held [slots]atomic.Int64
}

func (h *holders) add(at [2]uint16, n int64) {
	h.held[at[0]].Add(n)
	h.held[at[1]].Add(n)
}

func (h *holders) heldAt(at [2]uint16) int64 { return min(h.held[at[0]].Load(), h.held[at[1]].Load()) }

// NewShares returns a limit, of which the part above unprovenLimit is for proven sources.
func NewShares(limit, unprovenLimit int) *Shares {
	return &Shares{seed: maphash.MakeSeed(), limit: int64(limit), unprovenLimit: int64(unprovenLimit), spare: int64(Spare(limit))}
}

// Spare returns how far proven sources can take a [Shares] beyond its limit.
func Spare(limit int) int { return (limit + spareShare - 1) / spareShare }

// Held returns how much is held, the spares included.
func (s *Shares) Held() int {
	return int(s.used.Load() + s.proven.usedSpare.Load() + s.unproven.usedSpare.Load())
}

// For returns an empty share for a source.
func (s *Shares) For(from Source) Share {
	const half = slots / 2
	hash := hashOf(s.seed, from.Addr, ipv4Bits, ipv6Bits)
	return Share{shares: s, proven: from.Proven, slots: [2]uint16{uint16(hash % half), uint16(half + hash/half%half)}}
}

// A Share is what one request holds. It is for one goroutine at a time. The zero Share
// can only be released.
type Share struct {
	shares           *Shares
	slots            [2]uint16
	proven           bool
	ofLimit, ofSpare int64
}

// Size returns how much it holds.
func (h *Share) Size() int { return int(h.ofLimit + h.ofSpare) }

// Grow takes n more, and reports false if there is no room. As in a [Budget], the last
// taker may overdraw.
func (h *Share) Grow(n int) bool {
	s, kind, limit := h.shares, h.kind(), h.shares.limit
	if !h.proven {
		limit = s.unprovenLimit
	}
	switch {
	case addBelow(&s.used, int64(n), limit):
		h.ofLimit += int64(n)
	case addBelow(&kind.usedSpare, int64(n), s.spare-h.heldBySource()):
		h.ofSpare += int64(n)
	default:
		return false
	}
	kind.add(h.slots, int64(n))
	return true
}

// Release gives back all that it holds.
func (h *Share) Release() {
	if h.Size() == 0 {
		return
	}
	kind := h.kind()
	kind.add(h.slots, -h.ofLimit-h.ofSpare)
	if h.ofSpare > 0 {
		kind.usedSpare.Add(-h.ofSpare)
	}
	h.shares.used.Add(-h.ofLimit)
	h.ofLimit, h.ofSpare = 0, 0
}

func (h *Share) kind() *holders {
	if h.proven {
		return &h.shares.proven
	}
	return &h.shares.unproven
}

func (h *Share) heldBySource() int64 {
	held := h.shares.proven.heldAt(h.slots)
	if !h.proven {
		held += h.shares.unproven.heldAt(h.slots)
	}
	return held
}

// addBelow adds n to a count that is below limit.
func addBelow(count *atomic.Int64, n, limit int64) bool {
	for old := count.Load(); old < limit; old = count.Load() {
		if count.CompareAndSwap(old, old+n) {
			return true
		}
	}
	return false
}
