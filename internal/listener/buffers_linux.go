package listener

import (
	"syscall"

	"golang.org/x/sys/unix"
)

// limitBuffers keeps the kernel from queueing much, at our container's expense, for
// each connection of a listening socket. Requests are small. Replies may be many, so
// the limit is on what is unsent: unlike a small buffer, that does not slow a transfer.
func limitBuffers(_, _ string, raw syscall.RawConn) error {
	const size = 16 << 10
	return raw.Control(func(fd uintptr) { // Connections work without.
		_ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUF, size)
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, size)
	})
}
