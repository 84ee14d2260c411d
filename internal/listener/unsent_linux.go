package listener

import (
	"net"

	"golang.org/x/sys/unix"
)

// limitUnsent keeps the kernel from queueing megabytes, at our container's expense,
// for a client that does not read. Unlike a small send buffer, it does not slow one
// that does.
func limitUnsent(tcp *net.TCPConn) {
	const maxUnsent = 16 << 10
	if raw, err := tcp.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { // The connection works without.
			_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, maxUnsent)
		})
	}
}
