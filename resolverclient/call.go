package resolverclient

import (
	"cmp"
	"crypto"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// A Query is a request and the way to send it.
type Query struct {
	// Message must be a well-formed request. The client writes each attempt's ID into
	// it, so it is the client's until the call ends. The request as the upstream saw
	// it is Message under the reply's ID.
	Message []byte
	// KeepID sends the message under the ID that it has.
	// QUIC has no ID but 0, so one with another passes quic:// upstreams by, unless
	// ZeroForQUIC lets it go to those under 0.
	KeepID, ZeroForQUIC bool
	// Stream rules out UDP.
	Stream bool
	// Once tries the upstreams in the order given, and moves on to the next only if
	// the message provably never left. While all connections are taken, it waits.
	Once bool
	// Timeout bounds the call, retries included. Zero means [Config.Timeout].
	Timeout time.Duration
	// Repeat, with Once, sends a datagram again at this interval from the same port, as
	// a stub resolver does. The upstream may then get several.
	Repeat time.Duration
}

// A Reply came from an upstream and has the ID, opcode and question of the query.
// Nothing after the question has been looked at.
type Reply struct {
	Message []byte
	*Channel
}

// A Channel is what is known about the way that a reply came.
type Channel struct {
	Upstream string
	Stream   bool
	Loopback bool
	// PeerKey is the public key of the upstream's certificate. It is nil without TLS.
	PeerKey crypto.PublicKey
	// Certified means that an authority vouches for PeerKey, and Keyed that
	// [Config.TrustKey] does.
	Certified, Keyed bool
	// Age is how long an HTTP cache has held this reply. Its TTLs are that much too
	// high (RFC 8484, 5.1), and are left so because a signature may cover them.
	Age time.Duration
}

// A Handler follows one call. Its methods run on the goroutine that reads a
// socket, so they must not block; a reply is valid until they return.
type Handler interface {
	// Accept judges a reply. It runs under a lock of the Client, and must not call it.
	Accept(Reply) bool
	// Done is called exactly once, with the accepted reply or with an error.
	Done(Reply, error)
}

// A Call is a query in progress. It can be embedded in the caller's own state, and
// used again once Done has been called, so that a query allocates nothing.
type Call struct {
	Query
	Handler Handler

	progress
	// held is a reply that waits for a better one, if heldFrom is set. Its storage
	// serves the next call too.
	held []byte
}

type progress struct {
	shard       *shard
	index       int  // in its calls
	active      bool // index is valid
	attempts    [maxAttempts]attempt
	only        *upstream // A probe's target.
	last        *upstream
	tried       uint32 // A bit for each upstream.
	failed      uint32 // A bit for each whose reply was of no use.
	heldFrom    *Channel
	tries       int
	queued      bool
	mayHaveLeft bool
	deadline    time.Time
	retryAt     time.Time
	reply       Reply
	err         error
}

// An attempt is one copy of a query on one line. Earlier attempts stay open when
// another is made, since an upstream that is late may only be recursing.
type attempt struct {
	call   *Call
	line   *line // nil when the slot is free
	id     uint16
	number int // among the line's queries
	// departure is for a link that sends each message by itself.
	departure *departure
	sentAt    time.Time
	answered  bool
}

// A departure settles whether a message leaves or is recalled.
type departure struct {
	decided sync.Once
	leaves  bool
}

// decide says whether the message may leave, and reports whether the first to say agreed.
func (d *departure) decide(leaves bool) bool {
	d.decided.Do(func() { d.leaves = leaves })
	return d.leaves == leaves
}

// Start begins a call without blocking. Done may be called before it returns.
func (c *Client) Start(call *Call) { c.start(call, nil) }

func (c *Client) start(call *Call, only *upstream) {
	s, now := c.shardFor(call), time.Now()
	call.progress = progress{shard: s, only: only, deadline: now.Add(cmp.Or(call.Timeout, c.config.Timeout))}
	s.mu.Lock()
	defer s.unlock()
	call.index, call.active = len(s.calls), true
	s.calls = append(s.calls, call)
	s.started++
	if c.closed.Load() {
		s.fail(call, Error{Err: errClosed})
		return
	}
	s.guarded(call, func() { s.try(call, now, Error{}) })
}

// try sends the query to the best upstream that will take it. If none will, and
// no attempt is outstanding, the call fails with the last cause.
func (s *shard) try(call *Call, now time.Time, cause Error) {
	for call.mayTry(len(s.upstreams)) {
		if s.settleForHeld(call, now) {
			return
		}
		u := s.choose(call, now)
		if u == nil {
			cause.Err = cmp.Or(cause.Err, ErrLoop)
			break
		}
		call.last = u
		call.retryAt = now.Add(cmp.Or(call.Repeat, firstRetry<<min(call.tries, maxAttempts)))
		if call.awaits(u) {
			return // A stream that is alive does not lose messages.
		}
		err := s.send(call, u, now)
		if call.Once && errors.Is(err, ErrNoSocket) && s.enqueue(call) {
			return
		}
		s.dequeue(call)
		call.tried |= u.bit()
		call.tries++
		if err == nil {
			return
		}
		cause = u.failure(err)
	}
	call.retryAt = call.deadline
	if !s.settleForHeld(call, now) && call.outstanding() == 0 {
		s.fail(call, cause)
	}
}

func (call *Call) mayTry(upstreams int) bool {
	switch {
	case call.Once:
		return !call.mayHaveLeft && call.outstanding() == 0 && call.tries < upstreams
	case call.only != nil:
		return call.tries < 2
	}
	return call.outstanding() < maxAttempts && call.tries < upstreams+extraTries
}

func (call *Call) outstanding() (n int) {
	for i := range call.attempts {
		if call.attempts[i].line != nil {
			n++
		}
	}
	return n
}

// awaits reports whether the call has an attempt on a live stream to u.
func (call *Call) awaits(u *upstream) bool {
	for i := range call.attempts {
		if l := call.attempts[i].line; l != nil && l.upstream == u && l.stream && !l.retired {
			return true
		}
	}
	return false
}

// send makes an attempt, for which there must be a free slot.
func (s *shard) send(call *Call, u *upstream, now time.Time) error {
	a := &call.attempts[slices.IndexFunc(call.attempts[:], func(a attempt) bool { return a.line == nil })]
	l, err := s.lineFor(&s.bundles[u.index], call, now)
	if err != nil {
		return err
	}
	id := wire.ID(call.Message)
	if l.keepsID(call) {
		l.ids.Claim(id, a)
	} else if id, _ = l.ids.Assign(a); !u.address.IsQUIC() { // lineFor has checked that there is room.
		wire.SetID(call.Message, id)
	}
	*a = attempt{call: call, line: l, id: id, number: l.queries, sentAt: now}
	if l.queries++; l.ids.Waiting() == 1 {
		l.active(now)
	}
	if err = l.link.send(a); err == nil {
		return nil
	}
	s.detach(a)
	if !l.stream {
		return err
	}
	// Its writer has failed or is stuck, and its reader has yet to say so. A new
	// connection takes any message, so this ends.
	s.retire(l)
	return s.send(call, u, now)
}

// hedge deals with a call whose reply is overdue.
func (s *shard) hedge(call *Call, now time.Time) {
	for i := range call.attempts {
		a := &call.attempts[i]
		if a.line == nil || call.only != nil {
			continue
		}
		a.line.upstream.suspect(a.sentAt, now)
		if call.Once && call.Repeat > 0 && !a.line.stream {
			if call.retryAt = call.retryAt.Add(call.Repeat); now.Before(call.deadline) {
				_ = a.line.link.send(a) // It is as if the network had lost it.
			}
			return
		}
	}
	s.try(call, now, Error{})
}

// deliver offers a message that arrived on l to the call that is waiting for it.
func (s *shard) deliver(l *line, reply Reply) {
	if len(reply.Message) >= wire.HeaderSize {
		s.deliverAs(l, wire.ID(reply.Message), reply)
	}
}

func (s *shard) deliverAs(l *line, id uint16, reply Reply) {
	if call := s.match(l, id, reply); call != nil {
		s.tell(call, reply, nil)
	}
}

// match returns the call that has accepted the reply, and so has ended, if there is one.
func (s *shard) match(l *line, id uint16, reply Reply) (ended *Call) {
	now := time.Now()
	s.mu.Lock()
	defer s.unlock()
	if !l.ids.Free(id) { // A reply that is no longer awaited shows progress too.
		l.replies++
		l.bundle.mostServed = max(l.bundle.mostServed, l.replies)
	}
	a, ok := l.ids.Find(id)
	if !ok {
		return nil
	}
	call := a.call
	s.guarded(call, func() {
		if !wire.Answers(reply.Message, call.Message) {
			return
		}
		a.answered = true
		l.active(now)
		s.heard(l.upstream, a.sentAt, now, !call.Once)
		if !s.holdBack(call, l.upstream, reply, now) && s.offer(call, l.upstream, reply, now) {
			ended = call
		}
	})
	return ended
}

// offer ends the call if its handler accepts the reply.
func (s *shard) offer(call *Call, u *upstream, reply Reply, now time.Time) (accepted bool) {
	if call.Handler.Accept(reply) {
		s.accepted(call, u, reply, now)
		s.end(call)
		return true
	}
	if _, judgesLater := call.Handler.(*waiter); !judgesLater {
		s.turnedDown(call, u, reply, now)
	}
	return false
}

// lose deals with an attempt to which no reply can come any more.
func (s *shard) lose(a *attempt, cause error, now time.Time) {
	call, l, left := a.call, a.line, !a.line.link.recall(a)
	s.detach(a)
	call.mayHaveLeft = call.mayHaveLeft || left
	if l.connection() && l.replies > 0 && !a.answered && (!call.Once || !left) {
		// Servers close connections that have served some number of queries. That is
		// progress, and only the deadline limits it.
		if call.tries--; call.Once {
			call.tried &^= l.upstream.bit()
		}
	}
	s.guarded(call, func() { s.try(call, now, l.upstream.failure(cause)) })
}

func (s *shard) detach(a *attempt) {
	l := a.line
	a.line = nil
	if l.stream && a.answered {
		l.ids.Release(a.id)
	} else {
		l.ids.Abandon(a.id)
	}
	if l.retired && l.ids.Waiting() == 0 {
		s.closeLine(l)
	}
}

// end forgets a call.
func (s *shard) end(call *Call) {
	for i := range call.attempts {
		a := &call.attempts[i]
		switch l := a.line; {
		case l == nil:
			continue
		case !call.Once, l.pipelined() && l.ids.Waiting() > 1, !l.link.recall(a):
			call.mayHaveLeft = true
		case l.pipelined():
			s.retire(l)
		}
		s.detach(a)
	}
	s.dequeue(call)
	last := len(s.calls) - 1
	s.calls[call.index] = s.calls[last]
	s.calls[call.index].index = call.index
	s.calls[last] = nil
	s.calls, call.active = s.calls[:last], false
}

// fail ends a call, whose handler is told when the lock is released.
func (s *shard) fail(call *Call, cause Error) {
	s.guarded(call, func() {
		if !s.offerHeld(call) {
			s.endWith(call, cause)
		}
	})
}

func (s *shard) endWith(call *Call, cause Error) {
	s.end(call)
	cause.mayHaveLeft = call.mayHaveLeft
	call.err = &cause
	s.ended = append(s.ended, call)
}
