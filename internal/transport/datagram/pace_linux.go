//go:build !portable

package datagram

import (
	"runtime"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Waking up for a few datagrams costs more than answering them from memory. So, as a
// network card moderates its interrupts, a socket that is read too often for too long
// lets the next batch gather.
const (
	// readInterval is the least mean time between reads, and the longest pause.
	readInterval = 90 * time.Microsecond
	// readBurst is how far the reads may run ahead of that.
	readBurst = 100 * readInterval
	// fewReplies is the least that shows several requests outstanding. A client that
	// waits for each reply would gain nothing from a pause.
	fewReplies = 3
)

// A pace is a token bucket for reads, kept as the time at which it has the next token.
type pace struct{ next time.Time }

// take notes a read, and returns the time before which there should be no other.
func (p *pace) take(now time.Time) time.Time {
	p.next = now.Add(min(max(p.next.Sub(now), -readBurst), 0) + readInterval)
	return p.next
}

// gather follows a short batch. It reports whether it has let another gather.
func (c *Conn) gather() bool {
	if c.replies == nil {
		return false
	}
	now := time.Now()
	next := c.socket.pace.take(now)
	if !next.After(now) || c.replies.queued() < fewReplies {
		return false
	}
	runtime.Gosched() // The replies leave first, and whoever has work does it.
	if rest := time.Until(next); rest > 0 {
		// Go's timers are too coarse, and its poller would wake for each datagram. The
		// thread is held for about as long as one signature takes to verify.
		t := unix.NsecToTimespec(int64(rest))
		_, _, _ = unix.RawSyscall(unix.SYS_NANOSLEEP, uintptr(unsafe.Pointer(&t)), 0, 0) //nolint:gosec // The kernel's interface is pointers.
	}
	return true
}
