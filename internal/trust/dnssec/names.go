package dnssec

import (
	"slices"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// ancestors returns the names from the root down to name itself. The index of each is its
// number of labels.
func ancestors(name wire.Name) []wire.Name {
	var names []wire.Name
	for ; name != ""; name = name.Parent() {
		names = append(names, name)
	}
	slices.Reverse(names)
	return names
}

func depth(name wire.Name) int {
	n := 0
	for ; len(name) > 1; name = name.Parent() {
		n++
	}
	return n
}

// signedLabels returns the Labels field of a signature on name itself, which
// does not count a leading asterisk (RFC 4034, 3.1.3).
func signedLabels(name wire.Name) int {
	if name.IsWildcard() {
		return depth(name) - 1
	}
	return depth(name)
}

// commonAncestor returns the deepest name that is at or above both a and b.
func commonAncestor(a, b wire.Name) wire.Name {
	for a != b {
		if len(a) > len(b) {
			a = a.Parent()
		} else {
			b = b.Parent()
		}
	}
	return a
}

// deeper chooses between two ancestors of one name.
func deeper(a, b wire.Name) wire.Name {
	if len(b) > len(a) {
		return b
	}
	return a
}

func firstLabel(name wire.Name) string { return string(name[1 : 1+int(name[0])]) }

// precedes reports whether a sorts before b in a zone (RFC 4034, 6.1).
func precedes(a, b wire.Name) bool {
	// Where their depths differ and all else is equal, the ancestor comes first.
	depthA, depthB := depth(a), depth(b)
	before := depthA < depthB
	for ; depthA > depthB; depthA-- {
		a = a.Parent()
	}
	for ; depthB > depthA; depthB-- {
		b = b.Parent()
	}
	for ; len(a) > 1; a, b = a.Parent(), b.Parent() { // The label nearest the root decides.
		if x, y := firstLabel(a), firstLabel(b); x != y {
			before = x < y
		}
	}
	return before
}
