package listener

import (
	"crypto/tls"
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sig0proxy/sig0proxy/proxy"
)

// acceptPause is the wait after an error such as running out of descriptors.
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
			time.Sleep(acceptPause)
			continue
		}
		addr, known := AddrOf(accepted.RemoteAddr())
		c := &conn{
			Conn: accepted, socket: accepted, table: &g.group.conns, awaitsHeader: g.group.isBalancer(addr.Addr()),
			source: proxy.Source{Addr: addr, Transport: g.transport, Proven: true},
		}
		if secure, ok := accepted.(*tls.Conn); ok {
			c.socket, c.source.Transport = secure.NetConn(), proxy.TLS
		}
		c.client = c.source
		c.touch()
		if known && c.table.add(c) {
			return c, nil
		}
		_ = c.socket.Close() // It is owed nothing.
	}
}

// A conn is an accepted connection, below any TLS of ours.
type conn struct {
	net.Conn
	// socket is Conn, or what is below the TLS of an adopted listener: closing that could block.
	socket net.Conn
	table  *connTable
	// source is the other end. client is the same or, once something has been read,
	// whom that load balancer speaks for.
	source, client proxy.Source
	awaitsHeader   bool

	requests atomic.Int32 // in progress
	used     atomic.Bool  // by HTTP
	// activeAt is when a request last came in whole or was answered, or a write ended.
	activeAt atomic.Int64
	// partial is what has been read since the last whole request. It is part of held.
	partial atomic.Int64

	mu     sync.Mutex // Guards held, and the setting of closed.
	held   int64
	closed atomic.Bool
}

func (c *conn) Read(b []byte) (int, error) {
	if c.awaitsHeader {
		client, err := readProxyHeader(c.Conn, c.source)
		if err != nil {
			return 0, errors.Join(err, c.Close())
		}
		c.client, c.awaitsHeader = client, false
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

// hold notes that so many more bytes, or fewer, wait on the client's pleasure. If all
// connections together hold too much, some are closed, and c may be one of them.
func (c *conn) hold(bytes int) {
	if bytes == 0 {
		return
	}
	c.mu.Lock()
	over := false
	if !c.closed.Load() {
		c.held += int64(bytes)
		over = c.table.held.Add(int64(bytes)) > c.table.maxHeld
	}
	c.mu.Unlock()
	if over && bytes > 0 {
		c.table.relieve()
	}
}

func (c *conn) holding() int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.held
}

// writeOff takes c out of the total for good.
func (c *conn) writeOff() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.table.held.Add(-c.held)
	c.held = 0
	c.closed.Store(true)
}

// Close leaves c its place in the table while requests are in progress, since they
// keep its buffers alive.
func (c *conn) Close() error {
	if c.writeOff(); c.requests.Load() == 0 {
		c.table.remove(c)
	}
	return c.socket.Close()
}

func (c *conn) beginRequest() { c.requests.Add(1) }

func (c *conn) endRequest() {
	c.touch()
	if c.requests.Add(-1) == 0 && c.closed.Load() {
		c.table.remove(c)
	}
}

// abort closes c, and has the kernel drop what the client has not read.
func (c *conn) abort() {
	if tcp, ok := c.socket.(*net.TCPConn); ok {
		_ = tcp.SetLinger(0) // Both fail only when it is closed already.
	}
	_ = c.Close()
}

func (c *conn) touch() { c.activeAt.Store(time.Now().UnixNano()) }

func (c *conn) idleSince() time.Time {
	if c.requests.Load() > 0 {
		return time.Now()
	}
	return time.Unix(0, c.activeAt.Load())
}

// interrupt makes a Read in progress return.
func (c *conn) interrupt() { _ = c.SetReadDeadline(time.Unix(1, 0)) }
