package resolverclient

import (
	"cmp"
	"slices"
	"time"
)

const (
	// extraTries is how many copies a query may have beyond one for each upstream.
	extraTries = 2
	probeTries = 2
)

// repeatable is the policy for messages that do no harm if they arrive twice. A query that
// is overdue, lost or failed is sent again, and its earlier attempts stay open.
type repeatable struct{}

func (r repeatable) try(s *shard, call *Call, now time.Time, cause Error) {
	for r.mayTry(call, len(s.upstreams)) {
		if s.endWithFallback(call, now) {
			return
		}
		u := r.choose(s.Client, call, now)
		if u == nil {
			cause.Err = cmp.Or(cause.Err, ErrLoop)
			break
		}
		call.target(u, now)
		if call.awaitsStream(u) {
			return // A live stream loses no messages, so a second copy would not help.
		}
		err := s.send(call, u, now)
		call.countTry(u)
		if err == nil {
			return
		}
		cause = u.failure(err)
	}
	call.retryAt = call.deadline
	if !s.endWithFallback(call, now) && call.outstanding() == 0 {
		s.fail(call, cause)
	}
}

func (repeatable) mayTry(call *Call, upstreams int) bool {
	if call.probed != nil {
		return call.tries < probeTries
	}
	return call.outstanding() < maxAttempts && call.tries < upstreams+extraTries
}

func (repeatable) choose(c *Client, call *Call, now time.Time) *upstream {
	if u := cmp.Or(call.probed, c.dueForTrial(call, now)); u != nil {
		return u
	}
	return c.choose(call.tried, now, !c.config.InOrder, func(u *upstream) (penalty int) {
		if u == call.last {
			penalty |= penaltyLast
		}
		if u.status.Load().failing() {
			penalty |= penaltyFailing
		}
		if call.failed&u.bit() != 0 {
			penalty |= penaltyFailed
		}
		return penalty
	})
}

// awaitsStream reports whether the call has an attempt on a live stream to u.
func (call *Call) awaitsStream(u *upstream) bool {
	return slices.ContainsFunc(call.attempts[:], func(a attempt) bool {
		return a.conn != nil && a.conn.upstream == u && a.conn.pool.stream && !a.conn.retired
	})
}

func (repeatable) connFor(s *shard, p *pool, call *Call, now time.Time) (*connection, error) {
	return s.pick(p, &p.conns, call, now)
}

func (repeatable) replied(s *shard, a *attempt, reply Reply, now time.Time) (offer bool) {
	u := a.conn.upstream
	u.recordLatency(now.Sub(a.sentAt))
	s.recordReply(u, now)
	return !s.keepAsFallback(a.call, u, reply, now)
}

func (repeatable) judged(s *shard, call *Call, u *upstream, reply Reply, accepted bool, now time.Time) {
	if accepted {
		s.countFailures(call, u, reply, now)
		return
	}
	call.failed |= u.bit()
	if s.mayGetBetter(call, now) {
		s.askAnother(call, now)
	} else if !s.offerFallback(call) {
		call.shortenDeadline(reply, now)
	}
}

func (repeatable) refund(call *Call, _ *upstream) { call.tries-- }

func (repeatable) cancel(*shard, *attempt) (notSent bool) { return false }
