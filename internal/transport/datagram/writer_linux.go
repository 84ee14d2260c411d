//go:build !portable

package datagram

import (
	"slices"

	"golang.org/x/sys/unix"
)

// A train is datagrams to one peer that pass through the kernel's stack as one, and
// are cut apart at its end. All have one size, but the last may be shorter. Trains go
// only to loopback, where no driver can get them wrong.
const (
	maxTrain       = 48
	maxSegmentSize = 1232
)

// A writer is the state of one Sender's sendmmsg calls.
type writer struct {
	headers
	sent, count int
	failure     error
	noTrains    bool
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

// runLength returns how many of the first packets could form trains.
func (w *writer) runLength(c *Conn, packets []packet) int {
	n, to := 1, &packets[0].to
	if c.socket.segments && !w.noTrains && (c.socket.toLoopback || to.Addr.Addr().IsLoopback()) {
		for n < len(packets) && packets[n].to == *to {
			n++
		}
	}
	return n
}

// addRun makes a message of each train in a run, the longest datagrams first.
func (w *writer) addRun(to *Peer, run []unix.Iovec) {
	slices.SortFunc(run, func(a, b unix.Iovec) int { return int(b.Len) - int(a.Len) })
	for len(run) > 0 {
		n, size := 1, run[0].Len
		for size <= maxSegmentSize && n < min(len(run), maxTrain) && run[n-1].Len == size && run[n].Len > 0 {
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
			w.noTrains = true // This one is lost, as datagrams may be.
		default: // One unreachable peer must not cost the others their replies.
			w.sent++
			w.failure = errno
		}
	}
	return true
}
