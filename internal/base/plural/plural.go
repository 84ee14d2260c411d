// Package plural writes counts for people to read.
package plural

import "strconv"

// Of returns a count with its noun, such as "1 rule" or "2 rules". The noun's plural must end in a plain s.
func Of(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return strconv.Itoa(n) + " " + noun
}
