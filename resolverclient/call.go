package resolverclient

import (
	"cmp"
	"crypto"
	"time"
)

// A Query is a request and the way to send it.
type Query struct {
	// Message must be a well-formed request. The client writes each attempt's ID into
	// it, so the caller must not touch it until the call ends. The request that the
	// upstream saw is Message with the reply's ID.
	Message []byte
	// KeepID sends the message with the ID that it has. QUIC allows only ID 0, so a
	// message with another ID skips quic:// upstreams. With ZeroForQUIC it goes to them
	// too, with ID 0.
	KeepID, ZeroForQUIC bool
	// Stream rules out UDP.
	Stream bool
	// Once tries the upstreams in the order given, and moves on to the next only if
	// the message provably never left. While all connections are taken, it waits.
	Once bool
	// LowPriority, with Once, keeps the call from holding up other such calls. It waits in a
	// queue of its own and, except over HTTPS, for a smaller set of connections of its own.
	LowPriority bool
	// Timeout bounds the call, retries included. Zero means [Config.Timeout].
	Timeout time.Duration
	// Repeat, with Once, sends a datagram again at this interval from the same port, as
	// a stub resolver does. The upstream may then get several.
	Repeat time.Duration
	// MakeRoom, if set, is called before [Client.Exchange] copies a reply of that size for its judge. An
	// error ends the exchange. MakeRoom runs as [Handler.Accept] does, so it must not block.
	MakeRoom func(size int) error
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
	// Age is how long an HTTP cache has kept this reply. Its TTLs are that much too
	// high (RFC 8484, 5.1), and we do not change them because a signature may cover them.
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
	// fallback is an error reply that is kept in case no better one comes. It is valid if
	// fallbackFrom is set. The next call uses its storage again.
	fallback []byte
}

type progress struct {
	policy   retryPolicy
	shard    *shard
	index    int  // in the shard's calls
	active   bool // index is valid
	queued   bool // in one of the shard's queues
	attempts [maxAttempts]attempt
	// mayHaveLeft is set when an attempt ends that was not recalled. Nothing clears it, and
	// the call's error is [ErrNotSent] only without it.
	mayHaveLeft bool

	probed       *upstream // If the call is a probe, this is the only upstream for it.
	last         *upstream
	tries        int
	tried        uint32 // A bit for each upstream.
	failed       uint32 // A bit for each upstream whose reply was an error, or was rejected.
	fallbackFrom *Channel

	deadline, retryAt time.Time
	reply             Reply
	err               error
}

// Start begins a call without blocking. Done may be called before it returns.
func (c *Client) Start(call *Call) { c.start(call, nil) }

func (c *Client) start(call *Call, probed *upstream) {
	policy, s := c.assign(&call.Query)
	now := time.Now()
	call.progress = progress{policy: policy, shard: s, probed: probed, deadline: now.Add(cmp.Or(call.Timeout, c.config.Timeout))}
	s.mu.Lock()
	defer s.unlock()
	call.index, call.active = len(s.calls), true
	s.calls = append(s.calls, call)
	s.started++
	if c.closed.Load() {
		s.fail(call, Error{Err: errClosed})
		return
	}
	s.try(call, now, Error{})
}

// try lets the call's policy take the next step, under the panic guard.
func (s *shard) try(call *Call, now time.Time, cause Error) {
	s.guarded(call, func() { call.policy.try(s, call, now, cause) })
}

// target records that the call now waits for u, and sets when its reply is overdue.
func (call *Call) target(u *upstream, now time.Time) {
	call.last, call.retryAt = u, now.Add(cmp.Or(call.Repeat, firstRetry<<min(call.tries, maxAttempts)))
}

func (call *Call) countTry(u *upstream) {
	call.tries++
	call.tried |= u.bit()
}

func (call *Call) outstanding() (n int) {
	for i := range call.attempts {
		if call.attempts[i].conn != nil {
			n++
		}
	}
	return n
}

// shortenDeadline follows a rejected reply. One that came over a stream is hard to forge,
// so a better one is unlikely.
func (call *Call) shortenDeadline(rejected Reply, now time.Time) {
	if soon := now.Add(afterBadReply); rejected.Stream && soon.Before(call.deadline) {
		call.deadline = soon
	}
}

// end cancels a call's attempts, and removes it from the shard.
func (s *shard) end(call *Call) {
	for i := range call.attempts {
		if a := &call.attempts[i]; a.conn != nil {
			if !call.policy.cancel(s, a) {
				call.mayHaveLeft = true
			}
			s.detach(a)
		}
	}
	s.dequeue(call)
	last := len(s.calls) - 1
	s.calls[call.index] = s.calls[last]
	s.calls[call.index].index = call.index
	s.calls[last] = nil
	s.calls, call.active = s.calls[:last], false
}

// fail ends a call with its fallback, or else with cause. Done is called when the lock is released.
func (s *shard) fail(call *Call, cause Error) {
	s.guarded(call, func() {
		if !s.offerFallback(call) {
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
