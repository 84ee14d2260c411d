package resolverclient

import (
	"cmp"
	"errors"
	"slices"
	"time"
)

// Limits on the connections that carry at-most-once messages.
const (
	// onceIdle is how long one may be idle. After that, the server might close it just as we send.
	onceIdle = time.Second
	// onceLife is how long one is used, so that updates have left a server's old key before
	// that key is withdrawn.
	onceLife = 10 * time.Second
	// maxOnceConns is how many an upstream has, if they are pipelined. It has maxLowConns more
	// for calls of low priority.
	maxOnceConns, maxLowConns = 32, 16
	// onceUses stays below the 100 messages after which dnsmasq closes a connection,
	// and the 128 of servers built on miekg/dns.
	onceUses = 96
	// maxOpening is how many may be waiting for the server to accept them. Knot's backlog
	// is 10, and a SYN that finds it full is sent again only after a second.
	maxOpening = 8
)

// atMostOnce is the policy for messages that must not arrive twice, such as updates. A call
// has one attempt at a time, and gets another only if the link has recalled the last.
type atMostOnce struct{}

func (o atMostOnce) try(s *shard, call *Call, now time.Time, cause Error) {
	if a := &call.attempts[0]; a.conn != nil {
		o.overdue(a, now)
		return
	}
	for !call.mayHaveLeft && call.tries < len(s.upstreams) {
		u := s.nextInOrder(call.tried, now)
		if u == nil {
			cause.Err = cmp.Or(cause.Err, ErrLoop)
			break
		}
		call.target(u, now)
		err := s.send(call, u, now)
		if errors.Is(err, ErrNoSocket) && s.enqueue(call) {
			return
		}
		s.dequeue(call)
		call.countTry(u)
		if err == nil {
			return
		}
		cause = u.failure(err)
	}
	s.fail(call, cause)
}

// nextInOrder returns the first upstream that is up and has not been tried, or the next best.
// It does not avoid one that fails queries: a primary may refuse those and take updates.
func (c *Client) nextInOrder(tried uint32, now time.Time) *upstream {
	return c.choose(tried, now, false, func(*upstream) int { return 0 })
}

// overdue sends a datagram again if [Query.Repeat] asks for that. Otherwise the call only waits.
func (atMostOnce) overdue(a *attempt, now time.Time) {
	call := a.call
	if call.Repeat <= 0 || a.conn.pool.stream {
		call.retryAt = call.deadline
		return
	}
	call.retryAt = call.retryAt.Add(call.Repeat)
	if now.Before(call.deadline) {
		_ = a.conn.link.send(a) // A failure is the same as a lost datagram.
	}
}

// connFor avoids a connection that the server may be about to close, because the outcome of
// every message on it would then be unknown.
func (o atMostOnce) connFor(s *shard, p *pool, call *Call, now time.Time) (*connection, error) {
	if !p.pipelined && !p.multiplexed { // Such a link is not one connection, so it can be shared with queries.
		return s.pick(p, &p.conns, call, now)
	}
	list, limit := &p.onceConns, maxOnceConns
	if call.LowPriority {
		list, limit = &p.lowConns, maxLowConns
	}
	for i, conn := range slices.Backward(*list) {
		usedUp := now.Sub(conn.openedAt) > onceLife || p.pipelined && conn.queries >= onceUses
		// The first is not retired for mayBeClosing: it shows whether the server keeps connections open.
		risky := now.Sub(conn.activeAt) > onceIdle || p.pipelined && i > 0 && conn.mayBeClosing()
		if usedUp || risky && conn.ids.Waiting() == 0 {
			s.retire(conn)
		}
	}
	if p.pipelined {
		return o.pickPipelined(s, p, list, limit, call, now)
	}
	return s.pick(p, list, call, now)
}

// pickPipelined gives the call a connection to itself, if it can.
func (atMostOnce) pickPipelined(s *shard, p *pool, list *[]*connection, limit int, call *Call, now time.Time) (*connection, error) {
	// Calls of low priority leave the last sockets to the others.
	full := len(*list) >= limit || call.LowPriority && s.socketsScarce() && s.hasOpen(list)
	best := leastLoaded(*list, 1, func(conn *connection) bool { return conn.serverWillRead() && conn.hasIDFor(call) })
	if best != nil && (best.ids.Waiting() == 0 || full || s.socketsScarce()) {
		return best, nil
	}
	if countOpening(p.onceConns, now)+countOpening(p.lowConns, now) >= maxOpening {
		return nil, ErrNoSocket
	}
	if full {
		// Replace one that is idle but cannot take the call, for example because its ID is taken.
		i := slices.IndexFunc(*list, func(conn *connection) bool { return conn.ids.Waiting() == 0 && !conn.mayBeClosing() })
		if i < 0 {
			return nil, ErrNoSocket
		}
		s.retire((*list)[i])
	}
	return s.open(p, list, now)
}

// hasOpen reports whether a connection of the list is open, even one that has been retired.
func (s *shard) hasOpen(list *[]*connection) bool {
	for conn := range s.conns {
		if conn.list == list {
			return true
		}
	}
	return false
}

// countOpening counts the connections that may still be in the server's backlog. If one has
// had no reply for a whole tick, we assume that it was accepted and that its update is slow.
func countOpening(conns []*connection, now time.Time) (n int) {
	for _, conn := range conns {
		if conn.replies == 0 && now.Sub(conn.openedAt) < tick {
			n++
		}
	}
	return n
}

// replied records no latency, because an update's would say little about that of queries.
func (atMostOnce) replied(s *shard, a *attempt, _ Reply, now time.Time) (offer bool) {
	s.recordReply(a.conn.upstream, now)
	return true
}

func (atMostOnce) judged(_ *shard, call *Call, _ *upstream, reply Reply, accepted bool, now time.Time) {
	if !accepted {
		call.shortenDeadline(reply, now)
	}
}

// refund gives u its place in the order back. If the message may have left, try still sends no other.
func (atMostOnce) refund(call *Call, u *upstream) {
	call.tries--
	call.tried &^= u.bit()
}

func (atMostOnce) cancel(s *shard, a *attempt) (notSent bool) {
	conn := a.conn
	if conn.pool.pipelined && conn.ids.Waiting() > 1 {
		return false // A recall would drop the other messages too.
	}
	notSent = conn.link.recall(a)
	if notSent && conn.pool.pipelined {
		s.retire(conn)
	}
	return notSent
}
