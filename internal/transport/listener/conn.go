package listener

import (
	"crypto/tls"
	"errors"
	"net"
	"sync/atomic"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/transport/descriptors"
	"github.com/sig0proxy/sig0proxy/internal/transport/rawtcp"
	"github.com/sig0proxy/sig0proxy/proxy"
)

// acceptPause is the wait after an error that we can do nothing about.
const acceptPause = 50 * time.Millisecond

// A gate is a listener whose connections are counted, and know their client.
type gate struct {
	net.Listener
	group     *Group
	transport proxy.Transport
}

// Accept fails only when the listener is closed.
func (g gate) Accept() (net.Conn, error) {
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
		if !g.group.regainSpare() {
			_ = accepted.Close() // It is owed nothing.
			g.group.conns.countShed()
			g.group.spare.Hold()
			continue
		}
		addr, known := AddrOf(accepted.RemoteAddr())
		c := &conn{
			Conn: rawtcp.Wrap(accepted), socket: accepted, awaitsHeader: g.group.isBalancer(addr.Addr()),
			source: proxy.Source{Addr: addr, Transport: g.transport, Proven: true},
		}
		if secure, ok := accepted.(*tls.Conn); ok {
			c.socket, c.source.Transport = secure.NetConn(), proxy.TLS
		}
		c.client = c.source
		if known && c.take(&g.group.conns, c, c.source) {
			return c, nil
		}
		_ = c.socket.Close() // It is owed nothing.
	}
}

// regainSpare takes back the descriptor that lets us accept when the process has no other,
// if need be from an idle connection. A client that is not even accepted would hang.
func (g *Group) regainSpare() bool {
	return g.spare.Hold() || g.conns.evictIdleSocket() && g.spare.Hold()
}

// A conn is an accepted connection, below any TLS of ours.
type conn struct {
	net.Conn
	seat
	// socket is what is below Conn, and below the TLS of an adopted listener: closing that could block.
	socket net.Conn
	// source is the other end. client is the same or, once something has been read,
	// whom that load balancer speaks for.
	source, client proxy.Source
	awaitsHeader   bool

	used atomic.Bool // by HTTP
	// partial is what has been read since the last whole request. It is part of held.
	partial atomic.Int64
}

func (c *conn) Read(b []byte) (int, error) {
	if c.awaitsHeader {
		client, err := readProxyHeader(c.Conn, c.source)
		if err != nil {
			return 0, errors.Join(err, c.Close())
		}
		c.client, c.awaitsHeader = client, false
		c.table.reassign(&c.seat, client)
	}
	n, err := c.Conn.Read(b)
	c.hold(n)
	c.partial.Add(int64(n))
	return n, err
}

func (c *conn) Write(b []byte) (int, error) {
	n, err := c.Conn.Write(b)
	if err != nil {
		c.abort()
		return n, err
	}
	c.touch()
	return n, nil
}

// settle notes that what has been read so far is no longer the connection's to keep.
func (c *conn) settle() {
	c.touch()
	c.hold(-int(c.partial.Swap(0)))
}

func (c *conn) Close() error {
	c.vacate()
	return c.socket.Close()
}

func (c *conn) evict() { _ = c.Close() } // It is owed nothing, and may be closed already.

// abort closes c, and has the kernel drop what the client has not read.
func (c *conn) abort() {
	if tcp, ok := c.socket.(interface{ SetLinger(seconds int) error }); ok {
		_ = tcp.SetLinger(0) // Both fail only when it is closed already.
	}
	c.evict()
}

// wrapUp leaves HTTP to see to its own, but that would give one that has not spoken five seconds.
func (c *conn) wrapUp() {
	if !c.used.Load() {
		c.interrupt()
	}
}

// interrupt makes a Read in progress return.
func (c *conn) interrupt() { _ = c.SetReadDeadline(time.Unix(1, 0)) }
