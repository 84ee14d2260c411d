//go:build !portable

package datagram

import (
	"runtime"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Waking up for a few datagrams costs more than answering them from memory. So, as a
// network card moderates its interrupts, a socket that has just answered many lets the next
// batch gather. The pause follows the size of the batch, and the next batch that of the
// pause: under a heavy load both grow, and under a moderate one both die away.
const (
	// fewReplies is the least that is worth a pause. A client that waits for each reply
	// never causes one.
	fewReplies = 8
	// pausePerReply is about twice what it takes to send one, which is done meanwhile.
	pausePerReply = 7 * time.Microsecond
	maxPause      = 300 * time.Microsecond
)

// pauseAfter returns the time from a batch with so many replies to the next read.
func pauseAfter(replies int) time.Duration {
	if replies < fewReplies {
		return 0
	}
	return min(time.Duration(replies)*pausePerReply, maxPause)
}

// gather follows a short batch. It reports whether it has let another gather.
func (c *Conn) gather() bool {
	if c.replies == nil {
		return false
	}
	pause := pauseAfter(c.replies.queued())
	if pause == 0 {
		return false
	}
	began := time.Now()
	runtime.Gosched() // The replies leave first, and whoever has work does it.
	if rest := pause - time.Since(began); rest > 0 {
		// Go's timers are too coarse, and its poller would wake for each datagram. The
		// thread is held for about as long as a few signatures take to verify.
		t := unix.NsecToTimespec(int64(rest))
		_, _, _ = unix.RawSyscall(unix.SYS_NANOSLEEP, uintptr(unsafe.Pointer(&t)), 0, 0) //nolint:gosec // The kernel's interface is pointers.
	}
	return true
}
