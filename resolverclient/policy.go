package resolverclient

import (
	"math/rand/v2"
	"time"
)

// A retryPolicy makes every decision in which [repeatable] and [atMostOnce] calls differ.
// Its methods run under the shard's lock.
type retryPolicy interface {
	// try is called when a call starts, when its reply is overdue, and when it has lost an
	// attempt. It sends the message, or waits, or fails the call with the last cause.
	try(s *shard, call *Call, now time.Time, cause Error)
	// connFor returns a connection of p that can take the call.
	connFor(s *shard, p *pool, call *Call, now time.Time) (*connection, error)
	// replied sees a matching reply first, and reports whether to offer it to the handler.
	replied(s *shard, a *attempt, reply Reply, now time.Time) (offer bool)
	// judged is told whether the handler has accepted u's reply.
	judged(s *shard, call *Call, u *upstream, reply Reply, accepted bool, now time.Time)
	// refund stops an attempt at u from counting against the call's limit.
	refund(call *Call, u *upstream)
	// cancel gives up an attempt whose call has ended, and reports whether it provably never left.
	cancel(s *shard, a *attempt) (notSent bool)
}

// assign returns the policy and the shard for a query. Those that must wait for their turn,
// or keep their ID, all go to the first shard.
func (c *Client) assign(q *Query) (retryPolicy, *shard) {
	inUse := c.shardsInUse.Load()
	switch {
	case q.Once:
		return atMostOnce{}, c.shards[0]
	case q.KeepID || inUse <= 1:
		return repeatable{}, c.shards[0]
	}
	return repeatable{}, c.shards[rand.N(inUse)] //nolint:gosec // It is no secret.
}

// Reasons to avoid an upstream for a call's next attempt, from the weakest to the strongest.
const (
	penaltyLast = 1 << iota
	penaltyFailing
	penaltyDown
	penaltyTried
	penaltyFailed
)

// choose returns the upstream with the least penalty, to which it adds those for being down
// and for being among the tried. A tie goes to the first or, with byLatency, to the fastest.
// It returns nil if all upstreams loop.
func (c *Client) choose(tried uint32, now time.Time, byLatency bool, penaltyOf func(*upstream) int) (best *upstream) {
	least := 0
	for _, u := range c.upstreams {
		status, penalty := u.status.Load(), penaltyOf(u)
		if c.isDown(status, now) {
			penalty |= penaltyDown
		}
		if tried&u.bit() != 0 {
			penalty |= penaltyTried
		}
		faster := byLatency && best != nil && u.latency.Load() < best.latency.Load()
		if !status.loops(now) && (best == nil || penalty < least || penalty == least && faster) {
			best, least = u, penalty
		}
	}
	return best
}
