//go:build !unix

package descriptors

import "math"

// Limit returns how many the process may have open. This system sets no practical limit.
func Limit() int { return math.MaxInt32 }
