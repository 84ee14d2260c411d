//go:build !linux || portable

package datagram

// A wildcard stands for the addresses that are assigned.
var loopbacks = []string{"127.0.0.1"}
