// Package spans keeps a set of seconds in a fixed amount of memory. A second that was added is always
// in the set. The set may also include seconds that were not added, mostly far from the latest.
//
// A Set is not safe for concurrent use.
package spans

import (
	"cmp"
	"encoding/binary"
	"math"
	"slices"
)

// Max is how many spans a set has at most.
const Max = 64

// A Set is a sorted list of spans, with gaps between them.
type Set []Span

// A Span includes both its ends.
type Span struct{ First, Last int64 }

// find returns the index of the first span that does not end before second.
func (s Set) find(second int64) (i int, has bool) {
	i, _ = slices.BinarySearchFunc(s, second, func(span Span, second int64) int { return cmp.Compare(span.Last, second) })
	return i, i < len(s) && s[i].First <= second
}

// Has reports whether second is in the set.
func (s Set) Has(second int64) bool {
	_, has := s.find(second)
	return has
}

// Add puts second in the set. To make room, it merges two spans: those whose gap is smallest, relative
// to its distance from second. So the wide gap after a clock step is kept.
func (s *Set) Add(second int64) {
	at, has := s.find(second)
	if has {
		return
	}
	*s = slices.Insert(*s, at, Span{second, second})
	least, leastAt := math.Inf(1), 0
	for i := len(*s) - 1; i > 0; i-- {
		from, to := (*s)[i-1].Last, (*s)[i].First
		if cost := float64(to-from-1) / float64(max(second-to, from-second)+1); cost == 0 {
			s.join(i)
		} else if cost < least {
			least, leastAt = cost, i
		}
	}
	if len(*s) > Max {
		s.join(leastAt)
	}
}

// join closes the gap before span i.
func (s *Set) join(i int) {
	(*s)[i-1].Last = (*s)[i].Last
	*s = slices.Delete(*s, i, i+1)
}

// Bytes returns the ends of each span, in 8 big-endian bytes each.
func (s Set) Bytes() []byte {
	b, _ := binary.Append(nil, binary.BigEndian, []Span(s)) // A Span has a fixed size.
	return b
}

// Parse reads what [Set.Bytes] returns.
func Parse(b []byte) Set {
	s := make([]Span, len(b)/binary.Size(Span{}))
	_, _ = binary.Decode(b, binary.BigEndian, s) // There are enough bytes.
	return s
}
