package wire

import (
	"slices"
	"strings"
)

// SortKey returns a string that sorts as the name does in canonical order (RFC 4034, 6.1). It spells
// the name from the root down, so that the end of a label sorts first.
func (n Name) SortKey() string {
	var labels []Name
	for ; n != Root; n = n.Parent() {
		labels = append(labels, n[1:1+int(n[0])])
	}
	var s strings.Builder
	for _, label := range slices.Backward(labels) {
		for _, c := range []byte(label) {
			if c <= 1 {
				s.WriteByte(1)
			}
			s.WriteByte(c)
		}
		s.WriteByte(0)
	}
	return s.String()
}
