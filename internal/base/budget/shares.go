package budget

import (
	"hash/maphash"
	"sync/atomic"
)

// Each spare is one part in spareShare of the limit.
const spareShare = 16

// Shares limits how much of a resource is in use at once, so that one source cannot shut out the
// others.
//
// One source may use the whole limit, as the only client of a sidecar must. Above the limit is a
// spare. A source may take from it only while its total use is less than what is left of the spare. So
// a source that has filled the limit gets none of the spare, and no other gets more than half.
//
// Unproven sources have a separate spare, since an attacker can forge any number of them. Their use
// never counts against a proven source with the same address.
type Shares struct {
	seed                        maphash.Seed
	limit, unprovenLimit, spare int64
	used                        atomic.Int64
	unproven, proven            usage
}

type usage struct {
	usedSpare atomic.Int64
	// bySource counts each source in two slots, and the smaller count is used (a count-min sketch). So
	// a source is mistaken for a heavy user only if they share both slots.
	bySource [slots]atomic.Int64
}

func (h *usage) add(at [2]uint16, n int64) {
	h.bySource[at[0]].Add(n)
	h.bySource[at[1]].Add(n)
}

func (h *usage) usedAt(at [2]uint16) int64 {
	return min(h.bySource[at[0]].Load(), h.bySource[at[1]].Load())
}

// NewShares returns a limit, of which the part above unprovenLimit is for proven sources.
func NewShares(limit, unprovenLimit int) *Shares {
	return &Shares{seed: maphash.MakeSeed(), limit: int64(limit), unprovenLimit: int64(unprovenLimit), spare: int64(Spare(limit))}
}

// Spare returns how far proven sources can take a [Shares] beyond its limit.
func Spare(limit int) int { return (limit + spareShare - 1) / spareShare }

// InUse returns how much is in use, including the spares.
func (s *Shares) InUse() int {
	return int(s.used.Load() + s.proven.usedSpare.Load() + s.unproven.usedSpare.Load())
}

// For returns an empty share for a source.
func (s *Shares) For(from Source) Share {
	const half = slots / 2
	hash := hashOf(s.seed, from.Addr, ipv4Bits, ipv6Bits)
	return Share{shares: s, proven: from.Proven, slots: [2]uint16{uint16(hash % half), uint16(half + hash/half%half)}}
}

// A Share is what one request uses. It belongs to one goroutine at a time. The zero Share can only be
// released.
type Share struct {
	shares           *Shares
	slots            [2]uint16
	proven           bool
	ofLimit, ofSpare int64
}

// Size returns how much the share has taken.
func (h *Share) Size() int { return int(h.ofLimit + h.ofSpare) }

// Grow takes n more, and reports false if there is no room. As in a [Budget], the last caller may go
// over the limit.
func (h *Share) Grow(n int) bool {
	s, kind, limit := h.shares, h.kind(), h.shares.limit
	if !h.proven {
		limit = s.unprovenLimit
	}
	switch {
	case addBelow(&s.used, int64(n), limit):
		h.ofLimit += int64(n)
	case addBelow(&kind.usedSpare, int64(n), s.spare-h.usedBySource()):
		h.ofSpare += int64(n)
	default:
		return false
	}
	kind.add(h.slots, int64(n))
	return true
}

// Release gives back all that the share has taken.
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

func (h *Share) kind() *usage {
	if h.proven {
		return &h.shares.proven
	}
	return &h.shares.unproven
}

func (h *Share) usedBySource() int64 {
	used := h.shares.proven.usedAt(h.slots)
	if !h.proven {
		used += h.shares.unproven.usedAt(h.slots)
	}
	return used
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
