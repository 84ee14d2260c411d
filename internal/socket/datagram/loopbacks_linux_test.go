//go:build !portable

package datagram

// The kernel's own choice of a source would be the first, whichever was asked.
var loopbacks = []string{"127.0.0.1", "127.0.0.2", "127.9.8.7"}
