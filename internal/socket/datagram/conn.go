// Package datagram reads and writes UDP in batches, without allocating.
//
// Linux gets recvmmsg, sendmmsg and a socket per core. Other systems, and Linux
// with the build tag "portable", get the same behaviour one packet at a time.
//
// One goroutine calls Read on a Conn. All else is safe for concurrent use.
package datagram

import (
	"errors"
	"net"
	"net/netip"
	"os"
	"sync/atomic"
	"syscall"
	"time"
)

// socketBuffer is large enough for bursts. The kernel may grant less.
const socketBuffer = 4 << 20

// A Peer is where a datagram came from, and so where its reply goes.
type Peer struct {
	// Addr is as the socket gave it: an IPv4 address may be mapped into IPv6.
	Addr netip.AddrPort
	path path
}

// A Conn is a UDP socket.
type Conn struct {
	udp     *net.UDPConn
	socket  socket
	refused func(error)
	stopped atomic.Bool
	// fullBatches counts the reads in a row that have filled a whole batch.
	fullBatches int
}

func newConn(udp *net.UDPConn, refused func(error)) (*Conn, error) {
	_ = udp.SetReadBuffer(socketBuffer) // The default will do otherwise.
	_ = udp.SetWriteBuffer(socketBuffer)
	socket, err := newSocket(udp)
	if err != nil {
		return nil, errors.Join(err, udp.Close())
	}
	return &Conn{udp: udp, socket: socket, refused: refused}, nil
}

// Dial opens a socket on a random port that receives only from addr. refused is
// told when the network reports that addr cannot be reached.
func Dial(addr netip.AddrPort, refused func(error)) (*Conn, error) {
	udp, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(addr))
	if err != nil {
		return nil, err
	}
	return newConn(udp, refused)
}

// Read passes each datagram to handle until Stop or Close is called. The message
// is valid, and may be changed, until handle returns.
func (c *Conn) Read(handle func(msg []byte, from Peer)) {
	for !c.stopped.Load() {
		c.fail(c.read(handle))
	}
}

// Behind reports, to Read's handler, whether datagrams are coming faster than it deals
// with them. Only Linux can tell.
func (c *Conn) Behind() bool {
	const tolerated = 3 // A burst is not a backlog.
	return c.fullBatches > tolerated
}

// fail passes on an error that concerns the peer rather than our own closing.
func (c *Conn) fail(err error) {
	switch {
	case err == nil, errors.Is(err, os.ErrDeadlineExceeded):
	case errors.Is(err, syscall.EMSGSIZE): // That is one datagram's fault.
	case errors.Is(err, net.ErrClosed):
		c.stopped.Store(true)
	case c.refused != nil:
		c.refused(err)
	}
}

// Stop makes Read return. It does not wait, and sending still works.
func (c *Conn) Stop() {
	c.stopped.Store(true)
	_ = c.udp.SetReadDeadline(time.Unix(1, 0)) // It fails only when closed.
}

// Close closes the socket. It must not be called from Read's handler.
func (c *Conn) Close() {
	c.stopped.Store(true)
	_ = c.udp.Close() // Nothing is buffered that could be lost.
}

func closeAll(conns []*Conn) {
	for _, c := range conns {
		c.Close()
	}
}
