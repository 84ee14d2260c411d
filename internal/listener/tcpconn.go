package listener

import (
	"crypto/tls"
	"errors"
	"net"
	"sync/atomic"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/socket/descriptors"
	"github.com/sig0proxy/sig0proxy/internal/socket/rawtcp"
	"github.com/sig0proxy/sig0proxy/proxy"
)

// acceptPause is the wait after an error that we cannot fix.
const acceptPause = 50 * time.Millisecond

// A countingListener gives each connection a slot in the table, and finds out who its client is.
type countingListener struct {
	net.Listener
	group     *Group
	transport proxy.Transport
}

// Accept fails only when the listener is closed.
func (g countingListener) Accept() (net.Conn, error) {
	for {
		accepted, err := g.Listener.Accept()
		if errors.Is(err, net.ErrClosed) || err != nil && g.group.stopping.Load() {
			return nil, err
		} else if err != nil {
			if !descriptors.Exhausted(err) || !g.group.spare.Release() {
				time.Sleep(acceptPause)
			}
			continue
		}
		if !g.group.reserveSpare() {
			_ = accepted.Close() // No request has been read.
			g.group.conns.countShed()
			g.group.spare.Hold()
			continue
		}
		addr, known := AddrOf(accepted.RemoteAddr())
		c := &tcpConn{
			Conn: rawtcp.Wrap(accepted), socket: accepted, awaitsHeader: g.group.isBalancer(addr.Addr()),
			source: proxy.Source{Addr: addr, Transport: g.transport, Proven: true},
		}
		if secure, ok := accepted.(*tls.Conn); ok {
			c.socket, c.source.Transport = secure.NetConn(), proxy.TLS
		}
		c.client = c.source
		if known && c.acquire(&g.group.conns, c, c.source) {
			return c, nil
		}
		_ = c.socket.Close() // No request has been read.
	}
}

// reserveSpare reserves a descriptor again, and closes an idle connection for it if it must.
// With the spare we can accept and close a client when descriptors run out, so that it does not hang.
func (g *Group) reserveSpare() bool {
	return g.spare.Hold() || g.conns.evictIdleSocket() && g.spare.Hold()
}

// A tcpConn is an accepted connection, below any TLS of ours.
type tcpConn struct {
	net.Conn
	slot
	// socket is the lowest layer, below even the TLS of an adopted listener. Closing TLS could block.
	socket net.Conn
	// source is the other end. client is the same, unless source is a load balancer: then
	// the first Read sets it from the PROXY header.
	source, client proxy.Source
	awaitsHeader   bool

	used atomic.Bool // by HTTP
	// partial is what has been read since the last whole request. It is part of buffered.
	partial atomic.Int64
}

func (c *tcpConn) Read(b []byte) (int, error) {
	if c.awaitsHeader {
		client, err := readProxyHeader(c.Conn, c.source)
		if err != nil {
			return 0, errors.Join(err, c.Close())
		}
		c.client, c.awaitsHeader = client, false
		c.table.reassign(&c.slot, client)
	}
	n, err := c.Conn.Read(b)
	c.addBuffered(n)
	c.partial.Add(int64(n))
	return n, err
}

func (c *tcpConn) Write(b []byte) (int, error) {
	n, err := c.Conn.Write(b)
	if err != nil {
		c.abort()
		return n, err
	}
	c.touch()
	return n, nil
}

// finishReading is called when a whole request has been read. Its bytes no longer count as buffered.
func (c *tcpConn) finishReading() {
	c.touch()
	c.addBuffered(-int(c.partial.Swap(0)))
}

func (c *tcpConn) Close() error {
	c.release()
	return c.socket.Close()
}

func (c *tcpConn) evict() { _ = c.Close() } // It may be closed already.

// abort closes c, and has the kernel drop what the client has not read.
func (c *tcpConn) abort() {
	if tcp, ok := c.socket.(interface{ SetLinger(seconds int) error }); ok {
		_ = tcp.SetLinger(0) // Both fail only when it is closed already.
	}
	c.evict()
}

// shutDown interrupts the reader, unless net/http has served a request here and so will close
// the connection itself. For an unused one, net/http would wait five seconds.
func (c *tcpConn) shutDown() {
	if !c.used.Load() {
		c.interrupt()
	}
}

// interrupt makes a Read in progress return.
func (c *tcpConn) interrupt() { _ = c.SetReadDeadline(time.Unix(1, 0)) }
