package resolverclient

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/originalid"
)

const (
	// A shard has this many UDP ports in use for each upstream. One is replaced after
	// portUses queries or after portLife.
	ports    = 8
	portUses = 1024
	portLife = 10 * time.Second

	// pipelineDepth is about how many queries of one connection BIND works on at a time.
	pipelineDepth = 20
	// Once a pool has usualConns connections, each takes more queries than the transport's
	// depth. The pool then grows only for queries that need the same ID, up to maxConns.
	usualConns, maxConns = 8, 128
)

// A pool is a shard's connections to one upstream, over one transport.
type pool struct {
	*transport
	upstream *upstream
	// onceConns are reserved for at-most-once calls, and lowConns for those of low priority.
	conns, onceConns, lowConns []*connection
	observed                   observedLimits
	// port is the index in conns of the UDP socket for the current batch.
	port int
}

// A connection is one space of message IDs: a connected UDP socket, a TCP, TLS or QUIC
// connection, or a share of an HTTP client.
type connection struct {
	upstream *upstream
	pool     *pool
	link     link
	ids      *originalid.Table[*attempt]
	// channel is set once it is connected.
	channel *Channel

	openedAt time.Time
	// activeAt is when it last had a reply, or got a query while none was waiting.
	activeAt time.Time
	// quiet is the time since activeAt. It is counted in ticks, to leave out a pause of this process.
	quiet            time.Duration
	queries, replies int
	// queriesAtTick is what queries was at the last tick, and at the one before.
	queriesAtTick [2]int
	// list is the one of the pool's lists that has the connection, until it is retired. It
	// then takes no more queries, and closes when the last has ended.
	list    *[]*connection
	retired bool
}

func (c *connection) hasIDFor(call *Call) bool {
	if c.pool.needsOwnID(call) {
		return c.ids.Free(wire.ID(call.Message))
	}
	return !c.ids.Full()
}

func (c *connection) markActive(now time.Time) { c.activeAt, c.quiet = now, 0 }

// dueToRetire reports whether c should take no more queries.
func (c *connection) dueToRetire(now time.Time) bool {
	switch {
	case c.retired:
		return false
	case !c.pool.stream:
		return now.Sub(c.openedAt) > portLife
	case c.ids.Waiting() == 0:
		return now.Sub(c.activeAt) > streamIdle
	}
	abandoned := c.ids.Taken() - c.ids.Waiting()
	return abandoned > portUses || c.stalled(now)
}

// stalled reports whether c is a stream that has been silent too long while queries wait on it.
func (c *connection) stalled(now time.Time) bool {
	return c.pool.stream && !c.retired && c.channel != nil && c.ids.Waiting() > 0 && now.Sub(c.activeAt) > stallTimeout
}

// pick returns a connection in one of p's lists that can take the call. It opens one if need be.
func (s *shard) pick(p *pool, list *[]*connection, call *Call, now time.Time) (*connection, error) {
	if !p.stream {
		return s.pickPort(p, call, now)
	}
	scarce := s.socketsScarce()
	enough := len(*list) >= usualConns || scarce && !p.multiplexed
	best := leastLoaded(*list, p.depth, func(conn *connection) bool { return conn.hasIDFor(call) })
	switch {
	case best != nil && (best.ids.Waiting() < p.depth || enough):
		return best, nil
	case len(*list) >= maxConns, scarce && p.needsOwnID(call) && len(*list) > 0: // As in pickPort.
		return nil, ErrNoSocket
	}
	return s.open(p, list, now)
}

// pickPort picks one of p's UDP sockets at random for each batch of queries.
func (s *shard) pickPort(p *pool, call *Call, now time.Time) (*connection, error) {
	if p.port >= len(p.conns) || s.sender.Idle() {
		p.port = rand.IntN(ports) //nolint:gosec // The secret is the port, which the kernel draws.
	}
	scarce := s.socketsScarce()
	if scarce && len(p.conns) > 0 {
		p.port %= len(p.conns)
	}
	if p.port < len(p.conns) {
		conn := p.conns[p.port]
		if conn.hasIDFor(call) && (conn.ids.Taken() < portUses || scarce) {
			return conn, nil
		}
		if scarce && call.KeepID { // Clients that repeat one ID must not use up everyone's sockets.
			return nil, ErrNoSocket
		}
		s.retire(conn)
	}
	p.port = len(p.conns)
	return s.open(p, &p.conns, now)
}

// socketsScarce reports whether half of the sockets are in use. The other half is kept for
// calls that no open connection can take.
func (c *Client) socketsScarce() bool { return len(c.socketSlots) >= cap(c.socketSlots)/2 }

// leastLoaded returns the first eligible connection that has fewer than depth queries
// waiting, or else the one with the fewest, or nil.
func leastLoaded(conns []*connection, depth int, eligible func(*connection) bool) (best *connection) {
	for _, conn := range conns {
		switch {
		case !eligible(conn):
		case conn.ids.Waiting() < depth:
			return conn
		case best == nil || conn.ids.Waiting() < best.ids.Waiting():
			best = conn
		}
	}
	return best
}

func (s *shard) open(p *pool, list *[]*connection, now time.Time) (*connection, error) {
	select {
	case s.socketSlots <- struct{}{}:
	default:
		return nil, ErrNoSocket
	}
	conn := &connection{upstream: p.upstream, pool: p, ids: originalid.NewTable[*attempt](), list: list, openedAt: now, activeAt: now}
	link, err := p.open(conn)
	if err != nil {
		<-s.socketSlots
		s.markDown(p.upstream, err)
		return nil, err
	}
	conn.link = link
	s.conns[conn] = struct{}{}
	*list = append(*list, conn)
	return conn, nil
}

// connected is called by a link that has finished dialling.
func (s *shard) connected(conn *connection, channel *Channel) {
	s.mu.Lock()
	defer s.mu.Unlock()
	conn.channel, conn.activeAt = channel, time.Now()
}

func (s *shard) retire(conn *connection) {
	if !conn.retired {
		conn.retired = true
		*conn.list = slices.DeleteFunc(*conn.list, func(other *connection) bool { return other == conn })
	}
	if conn.ids.Waiting() == 0 {
		s.closeConn(conn)
	}
}

func (s *shard) retireAll(list *[]*connection) {
	for len(*list) > 0 {
		s.retire((*list)[0])
	}
}

func (s *shard) closeConn(conn *connection) {
	if _, open := s.conns[conn]; open {
		delete(s.conns, conn)
		<-s.socketSlots
		conn.link.close()
	}
}

// broken closes a connection that has failed, and lets its calls try again. If the
// upstream could not be reached at all, it is marked down.
func (s *shard) broken(conn *connection, cause error, unreachable bool) {
	s.mu.Lock()
	defer s.unlock()
	if _, open := s.conns[conn]; !open {
		return
	}
	if unreachable {
		s.markDown(conn.upstream, cause)
	}
	now := time.Now()
	conn.observeHangUp()
	s.retire(conn)
	for a := range conn.ids.All() {
		s.lose(a, cause, now)
	}
}
