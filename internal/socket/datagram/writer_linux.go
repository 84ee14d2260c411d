//go:build !portable

package datagram

import (
	"slices"

	"golang.org/x/sys/unix"
)

// With UDP segmentation offload (GSO), several datagrams to one peer pass through the
// kernel as one message. All have the same size, but the last may be shorter. We use it only
// on loopback, where no driver can get it wrong.
const (
	maxSegments    = 48
	maxSegmentSize = 1232
)

// A writer is the state of one Sender's sendmmsg calls.
type writer struct {
	headers
	sent, count int
	failure     error
	noGSO       bool
	flush       func(fd uintptr) bool // send, bound once so that passing it does not allocate.
}

func newWriter() *writer {
	w := new(writer)
	w.flush = w.send
	return w
}

func (w *writer) write(c *Conn, data []byte, packets []packet) {
	for batch := range slices.Chunk(packets, batchSize) {
		w.sent, w.count, w.failure = 0, 0, nil
		for i := range batch {
			w.setData(i, data[batch[i].start:batch[i].end])
		}
		for i := 0; i < len(batch); {
			n := w.runLength(c, batch[i:])
			w.addRun(&batch[i].to, w.iovecs[i:i+n])
			i += n
		}
		c.fail(c.socket.raw.Write(w.flush))
		c.fail(w.failure)
	}
}

// runLength returns how many of the first packets have one peer, and so could use GSO.
func (w *writer) runLength(c *Conn, packets []packet) int {
	n, to := 1, &packets[0].to
	if c.socket.segments && !w.noGSO && (c.socket.toLoopback || to.Addr.Addr().IsLoopback()) {
		for n < len(packets) && packets[n].to == *to {
			n++
		}
	}
	return n
}

// addRun sorts datagrams to one peer by size, and makes one message of those with equal sizes.
func (w *writer) addRun(to *Peer, run []unix.Iovec) {
	slices.SortFunc(run, func(a, b unix.Iovec) int { return int(b.Len) - int(a.Len) })
	for len(run) > 0 {
		n, size := 1, run[0].Len
		for size <= maxSegmentSize && n < min(len(run), maxSegments) && run[n-1].Len == size && run[n].Len > 0 {
			n++
		}
		s := &w.slots[w.count]
		controlSize := s.setSource(to.path.local)
		if n > 1 {
			controlSize = s.setSegmentSize(controlSize, int(size))
		}
		w.point(w.count, run[:n], s.setName(to), controlSize)
		w.count, run = w.count+1, run[n:]
	}
}

func (w *writer) send(fd uintptr) (done bool) {
	for w.sent < w.count {
		switch n, errno := w.call(unix.SYS_SENDMMSG, fd, w.sent, w.count); {
		case errno == 0:
			w.sent += n
		case errno == unix.EAGAIN:
			return false
		case w.msgs[w.sent].Iovlen > 1 && (errno == unix.EIO || errno == unix.EINVAL):
			w.sent++
			w.noGSO = true // This one is lost, as datagrams may be.
		default: // One unreachable peer must not cost the others their replies.
			w.sent++
			w.failure = errno
		}
	}
	return true
}
