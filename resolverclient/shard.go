package resolverclient

import (
	"slices"
	"sync"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/socket/datagram"
)

// A shard is some of a Client's calls and the connections that they use, under one lock.
// Shards share only the upstreams' health and the limit on sockets.
//
// The first shard takes every call until the load needs more, so that a quiet client keeps
// few connections, and uses them often enough to keep them open.
type shard struct {
	*Client
	sender *datagram.Sender
	// The pools are in the order of the upstreams. One that takes no UDP has nil in udpPools.
	udpPools, streamPools []*pool

	mu    sync.Mutex
	conns map[*connection]struct{} // with those that are retired but still open
	calls []*Call
	// queue has the calls that wait for a connection, oldest first. lowQueue has those of
	// low priority.
	queue, lowQueue []*Call
	// ended has the calls whose Done is to be called once the lock is released.
	ended []*Call
	// started counts the calls since the last tick.
	started int
}

func (c *Client) newShard() *shard {
	s := &shard{Client: c, sender: datagram.NewSender(c.guard), conns: map[*connection]struct{}{}}
	s.udpPools, s.streamPools = make([]*pool, len(c.upstreams)), make([]*pool, len(c.upstreams))
	for i, u := range c.upstreams {
		udp, stream := s.transportsTo(u)
		s.streamPools[i] = &pool{transport: stream, upstream: u}
		if udp != nil {
			s.udpPools[i] = &pool{transport: udp, upstream: u}
		}
	}
	return s
}

// tick is the only timer: one pass over the calls costs less than a timer for each.
func (c *Client) tick() {
	started := 0
	for _, s := range c.shards {
		started += s.expire()
	}
	c.shardsInUse.Store(int64(min(1+started/c.config.shardLoad, len(c.shards))))
}

// expire deals with what is overdue, and returns how many calls have started since the last tick.
func (s *shard) expire() (started int) {
	s.mu.Lock()
	defer s.unlock()
	now := time.Now()
	for conn := range s.conns {
		conn.observeTick()
		if conn.pool.onStall != nil && conn.stalled(now) {
			conn.pool.onStall(conn.pool, now)
		}
		if conn.dueToRetire(now) {
			s.retire(conn)
		}
	}
	for _, call := range slices.Backward(s.calls) { // Ending a call moves only one that has been visited.
		switch {
		case now.After(call.deadline):
			s.fail(call, call.last.failure(ErrTimeout))
		case now.After(call.retryAt):
			call.recordOverdue(now)
			s.try(call, now, Error{})
		}
	}
	started, s.started = s.started, 0
	return started
}

// close fails the calls, and closes the connections.
func (s *shard) close() {
	s.mu.Lock()
	defer s.unlock()
	for len(s.calls) > 0 {
		s.fail(s.calls[0], Error{Err: errClosed})
	}
	for conn := range s.conns {
		s.closeConn(conn)
	}
}

// unlock gives queued calls the connections that have become free, releases the lock, and
// then calls Done for the calls that ended under it.
func (s *shard) unlock() {
	s.advance(&s.queue)
	s.advance(&s.lowQueue)
	ended := s.ended
	s.ended = nil
	s.mu.Unlock()
	for _, call := range ended {
		s.callDone(call, call.reply, call.err)
	}
}
