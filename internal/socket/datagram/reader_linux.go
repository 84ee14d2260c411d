//go:build !portable

package datagram

import (
	"os"
	"runtime"
	"sync"

	"golang.org/x/sys/unix"
)

// slotSize fits any datagram. Usually only the start of a slot is used, and the extra
// 320 bytes put those starts in different sets of the processor's cache.
const slotSize = 1<<16 + 320

// A reader is the buffers for one recvmmsg. Sockets borrow one only while they
// have something to read, so idle sockets cost no memory.
type reader struct {
	headers
	data []byte
}

// readers is not a sync.Pool, because its buffers are mapped outside the heap:
// there only the pages that datagrams have touched take memory, and the garbage
// collector's target does not grow by megabytes that are empty.
var readers struct {
	sync.Mutex
	free []*reader
}

func borrowReader() (*reader, error) {
	readers.Lock()
	defer readers.Unlock()
	if last := len(readers.free) - 1; last >= 0 {
		r := readers.free[last]
		readers.free = readers.free[:last]
		return r, nil
	}
	data, err := unix.Mmap(-1, 0, batchSize*slotSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		return nil, os.NewSyscallError("mmap", err)
	}
	_ = unix.Madvise(data, unix.MADV_NOHUGEPAGE) // Advice only.
	r := &reader{data: data}
	for i := range batchSize {
		r.reset(i)
	}
	return r, nil
}

func (r *reader) giveBack() {
	readers.Lock()
	defer readers.Unlock()
	if len(readers.free) > 2*maxSockets {
		_ = unix.Munmap(r.data) // It fails only for memory that is not mapped.
		return
	}
	readers.free = append(readers.free, r)
}

func (r *reader) reset(i int) {
	r.setData(i, r.data[i*slotSize:][:slotSize])
	r.point(i, r.iovecs[i:i+1], len(r.slots[i].name), unix.CmsgSpace(unix.SizeofInet6Pktinfo))
}

// read stays in one RawConn.Read for as long as it can, because Go's poller then loses no
// wake-up. So after a short batch we can wait, without one more call to get EAGAIN.
func (c *Conn) read(handle func([]byte, Peer)) (failure error) {
	err := c.socket.raw.Read(func(fd uintptr) (done bool) {
		for !c.stopped.Load() {
			var n int
			n, failure = readBatch(fd, handle)
			if n < batchSize {
				c.fullBatches = 0
				return failure != nil
			}
			c.fullBatches++
			runtime.Gosched() // Let the batch be sent before the next is read.
		}
		return true
	})
	if failure != nil {
		return failure
	}
	return err
}

func readBatch(fd uintptr, handle func([]byte, Peer)) (int, error) {
	r, err := borrowReader()
	if err != nil {
		return 0, err
	}
	defer r.giveBack()
	n, errno := r.call(unix.SYS_RECVMMSG, fd, 0, batchSize)
	if errno == unix.EAGAIN {
		return 0, nil
	} else if errno != 0 {
		return 0, errno
	}
	for i := range n {
		size := int(r.msgs[i].size)
		handle(r.data[i*slotSize:][:size:size], r.peer(i))
		r.reset(i)
	}
	return n, nil
}
