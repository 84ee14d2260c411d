package resolverclient

import (
	"slices"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// An attempt is one copy of a call's message on one connection.
type attempt struct {
	call     *Call
	conn     *connection // nil when the slot is free
	id       uint16
	sentAt   time.Time
	answered bool
	// A link recalls the message by its number on the connection, or by its request.
	number  int
	request *request
}

// send makes an attempt, for which the call must have a free slot. After an error, nothing has left.
func (s *shard) send(call *Call, u *upstream, now time.Time) error {
	p := s.udpPools[u.index]
	if p == nil || call.Stream {
		p = s.streamPools[u.index]
	}
	if p.check != nil {
		if err := p.check(&call.Query); err != nil {
			return err
		}
	}
	conn, err := call.policy.connFor(s, p, call, now)
	if err != nil {
		return err
	}
	a := &call.attempts[slices.IndexFunc(call.attempts[:], func(a attempt) bool { return a.conn == nil })]
	*a = attempt{call: call, conn: conn, id: wire.ID(call.Message), number: conn.queries, sentAt: now}
	if p.needsOwnID(call) {
		conn.ids.Claim(a.id, a)
	} else {
		a.id, _ = conn.ids.Assign(a) // connFor has checked that there is room.
	}
	if !call.KeepID {
		wire.SetID(call.Message, a.id)
	}
	conn.queries++
	if conn.ids.Waiting() == 1 {
		conn.markActive(now)
	}
	if err = conn.link.send(a); err == nil {
		return nil
	}
	s.detach(a)
	if !p.stream {
		return err
	}
	// Its writer has failed or is stuck, and its reader has not noticed yet. A new
	// connection takes any message, so this recursion ends.
	s.retire(conn)
	return s.send(call, u, now)
}

// deliver offers a message that arrived on conn to the call that waits for its ID.
func (s *shard) deliver(conn *connection, reply Reply) {
	if len(reply.Message) >= wire.HeaderSize {
		s.deliverAs(conn, wire.ID(reply.Message), reply)
	}
}

// deliverAs is deliver for a link that knows by other means which attempt a reply is for.
func (s *shard) deliverAs(conn *connection, id uint16, reply Reply) {
	if call := s.match(conn, id, reply); call != nil {
		s.callDone(call, reply, nil)
	}
}

// match returns the call that has accepted the reply, and so has ended, if there is one.
func (s *shard) match(conn *connection, id uint16, reply Reply) (ended *Call) {
	now := time.Now()
	s.mu.Lock()
	defer s.unlock()
	if !conn.ids.Free(id) { // A reply that nobody waits for any more counts too.
		conn.observeReply()
	}
	a, ok := conn.ids.Find(id)
	if !ok {
		return nil
	}
	call := a.call
	s.guarded(call, func() {
		if !wire.Answers(reply.Message, call.Message) {
			return
		}
		wire.ClearFalseCounts(reply.Message)
		a.answered = true
		conn.markActive(now)
		if call.policy.replied(s, a, reply, now) && s.offer(call, conn.upstream, reply, now) {
			ended = call
		}
	})
	return ended
}

// offer ends the call if its handler accepts the reply.
func (s *shard) offer(call *Call, u *upstream, reply Reply, now time.Time) (accepted bool) {
	accepted = call.Handler.Accept(reply)
	if _, judgesLater := call.Handler.(*waiter); !judgesLater {
		call.policy.judged(s, call, u, reply, accepted, now)
	}
	if accepted {
		s.end(call)
	}
	return accepted
}

// lose deals with an attempt to which no reply can come any more.
func (s *shard) lose(a *attempt, cause error, now time.Time) {
	call, conn := a.call, a.conn
	if !conn.link.recall(a) {
		call.mayHaveLeft = true
	}
	s.detach(a)
	if (conn.pool.pipelined || conn.pool.multiplexed) && conn.replies > 0 && !a.answered {
		// Servers close a connection after some number of queries. That is no failure, so only
		// the deadline limits how often it may happen to one call.
		call.policy.refund(call, conn.upstream)
	}
	s.try(call, now, conn.upstream.failure(cause))
}

// detach frees an attempt's slot. Its ID is used again only if no further reply can come.
func (s *shard) detach(a *attempt) {
	conn := a.conn
	a.conn = nil
	if conn.pool.stream && a.answered {
		conn.ids.Release(a.id)
	} else {
		conn.ids.Abandon(a.id)
	}
	if conn.retired && conn.ids.Waiting() == 0 {
		s.closeConn(conn)
	}
}
