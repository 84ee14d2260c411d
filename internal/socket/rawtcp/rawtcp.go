// Package rawtcp reads and writes TCP connections without telling Go's scheduler.
//
// Package net treats each system call as one that may block. That wakes the runtime's
// monitor thread, which costs more than forwarding a query. But its sockets never block,
// so on Linux we make the calls directly. On other systems, connections stay as they are.
package rawtcp

import "net"

// A Conn is a connection that can also be written to without waiting.
type Conn interface {
	net.Conn
	// TryWrite returns how much of b the socket took at once, and must not overlap another
	// write. It takes nothing from a connection that has failed: Write then says why.
	TryWrite(b []byte) int
}

// An Acknowledger is a connection from [Wrap].
type Acknowledger interface {
	// Acknowledge tells the peer now of what has been read, rather than with the next write.
	Acknowledge()
}
