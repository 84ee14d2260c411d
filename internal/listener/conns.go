package listener

import (
	"errors"
	"maps"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sig0proxy/sig0proxy/proxy"
)

// acceptPause is the wait after an error such as running out of descriptors.
const acceptPause = 50 * time.Millisecond

// A gate is a TCP listener whose connections are counted, and know their client.
type gate struct {
	net.Listener
	group     *Group
	transport proxy.Transport
}

// Accept fails only when the listener is closed.
func (g gate) Accept() (net.Conn, error) {
	for {
		tcp, err := g.Listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return nil, err
		} else if err != nil {
			time.Sleep(acceptPause)
			continue
		}
		addr := plain(tcp.RemoteAddr().(*net.TCPAddr).AddrPort())
		c := &conn{
			Conn: tcp, table: &g.group.conns, awaitsHeader: g.group.isBalancer(addr.Addr()),
			source: proxy.Source{Addr: addr, Transport: g.transport, Proven: true},
		}
		c.client = c.source
		c.touch(time.Now())
		loser := c.table.add(c)
		if loser != nil {
			_ = loser.Close() // It is owed nothing.
		}
		if loser != c {
			return c, nil
		}
	}
}

// A conn is an accepted connection, below any TLS.
type conn struct {
	net.Conn
	table *connTable
	// source is the other end. client is the same or, once something has been read,
	// whom that load balancer speaks for.
	source, client proxy.Source
	awaitsHeader   bool

	requests atomic.Int32 // in progress
	activeAt atomic.Int64
}

func (c *conn) Read(b []byte) (int, error) {
	if c.awaitsHeader {
		client, err := readProxyHeader(c.Conn, c.source)
		if err != nil {
			return 0, errors.Join(err, c.Close())
		}
		c.client, c.awaitsHeader = client, false
	}
	return c.Conn.Read(b)
}

func (c *conn) Close() error {
	c.table.remove(c)
	return c.Conn.Close()
}

func (c *conn) touch(now time.Time) { c.activeAt.Store(now.UnixNano()) }

// interrupt makes a Read in progress return.
func (c *conn) interrupt() { _ = c.SetReadDeadline(time.Unix(1, 0)) }

// A connTable holds the open connections of all listeners.
type connTable struct {
	mu    sync.Mutex
	limit int
	open  map[*conn]struct{}
	shed  uint64
}

// add enters c. In a full table it takes the place of the connection that has been
// idle longest, so that idle clients cannot shut out a new one. It returns the
// connection to close, which is c if all are busy.
func (t *connTable) add(c *conn) (loser *conn) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.open) >= t.limit {
		t.shed++
		for other := range t.open {
			if other.requests.Load() == 0 && (loser == nil || other.activeAt.Load() < loser.activeAt.Load()) {
				loser = other
			}
		}
		if loser == nil {
			return c
		}
		delete(t.open, loser)
	}
	t.open[c] = struct{}{}
	return loser
}

func (t *connTable) remove(c *conn) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.open, c)
}

func (t *connTable) all() []*conn {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Collect(maps.Keys(t.open))
}

// close admits no more connections, and returns those that are open.
func (t *connTable) close() []*conn {
	t.mu.Lock()
	defer t.mu.Unlock()
	open := slices.Collect(maps.Keys(t.open))
	t.limit = 0
	clear(t.open)
	return open
}

func (t *connTable) stats() (open int, shed uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.open), t.shed
}
