// Package rawtcp accepts, reads and writes TCP connections behind the scheduler's back.
//
// Package net treats each system call as one that may block, and so wakes the runtime's
// monitor thread, which costs more than forwarding a query does. Its sockets never block,
// so on Linux the scheduler need not be told. Elsewhere, connections stay as they are.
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

// A Watcher takes what arrives on a connection that has no goroutine. Its methods must not
// block, and do not overlap.
type Watcher interface {
	// Received is given what has arrived, which it must not keep, or nothing once no more will.
	// It reports whether the watch is to go on.
	Received(data []byte) (more bool)
	// Resume is called once, when the watch has ended. It must not use the connection itself.
	Resume()
}
