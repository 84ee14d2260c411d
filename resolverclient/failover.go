package resolverclient

import (
	"errors"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// An upstream can be alive and still fail every query, or give only replies that are rejected.
// One reply cannot tell that from a broken name. So a repeatable query is sent to the other
// upstreams too, and the failure counts only if one of them does better.

const (
	// maxFailures is how many such failures in a row make an upstream count as failing.
	maxFailures = 5
	// trialInterval is the time between the queries that a failing upstream gets.
	trialInterval = time.Second
	// maxFallback is the longest error reply that is kept. It has room for any signature.
	maxFallback = 4096
)

var errFailing = errors.New("it fails queries that another upstream answers")

// canFailOver reports whether another upstream may be asked for a better reply.
func (c *Client) canFailOver(call *Call) bool {
	return len(c.upstreams) > 1 && call.probed == nil && wire.Opcode(call.Message) == dns.OpcodeQuery
}

func isFailure(reply Reply) bool {
	rcode := rcodeOf(reply)
	return rcode == dns.RcodeServerFailure || rcode == dns.RcodeRefused || rcode == dns.RcodeNotImplemented || rcode == dns.RcodeBadVers
}

// rcodeOf looks for the upper bits only in a reply without records, so that an answer costs no scan.
func rcodeOf(reply Reply) int {
	if wire.Count(reply.Message, wire.Answer)+wire.Count(reply.Message, wire.Authority) > 0 {
		return wire.Rcode(reply.Message)
	}
	return wire.WholeRcode(reply.Message)
}

// mayGetBetter reports whether a live upstream that has not failed the call may still answer it.
func (c *Client) mayGetBetter(call *Call, now time.Time) bool {
	if !c.canFailOver(call) {
		return false
	}
	if call.awaitsUnfailed(func(u *upstream) bool { return !c.isDown(u.status.Load(), now) }) {
		return true
	}
	return call.tries < len(c.upstreams)+extraTries && slices.ContainsFunc(c.upstreams, func(u *upstream) bool {
		return call.failed&u.bit() == 0 && c.usable(u.status.Load(), now)
	})
}

// awaitsUnfailed reports whether the call has an attempt at an eligible upstream that has not failed it.
func (call *Call) awaitsUnfailed(eligible func(*upstream) bool) bool {
	return slices.ContainsFunc(call.attempts[:], func(a attempt) bool {
		return a.conn != nil && call.failed&a.conn.upstream.bit() == 0 && eligible(a.conn.upstream)
	})
}

// keepAsFallback keeps an error reply from the handler while a better reply may come.
func (s *shard) keepAsFallback(call *Call, u *upstream, reply Reply, now time.Time) (kept bool) {
	if !isFailure(reply) || len(reply.Message) > maxFallback {
		return false
	}
	call.failed |= u.bit()
	if !s.mayGetBetter(call, now) {
		return false
	}
	call.fallback, call.fallbackFrom = append(call.fallback[:0], reply.Message...), reply.Channel
	s.askAnother(call, now)
	return true
}

// askAnother leaves the failed attempts open while it can, because their replies may be forged.
func (s *shard) askAnother(call *Call, now time.Time) {
	if call.awaitsUnfailed(func(*upstream) bool { return true }) {
		return
	}
	if call.outstanding() == maxAttempts {
		call.mayHaveLeft = true
		s.detach(&call.attempts[0])
	}
	call.policy.try(s, call, now, Error{})
}

// endWithFallback offers the fallback if nothing better can come, and reports whether that ended the call.
func (s *shard) endWithFallback(call *Call, now time.Time) bool {
	return call.fallbackFrom != nil && !s.mayGetBetter(call, now) && s.offerFallback(call)
}

func (s *shard) offerFallback(call *Call) (accepted bool) {
	reply := Reply{call.fallback, call.fallbackFrom}
	call.fallbackFrom = nil
	if reply.Channel == nil || !call.Handler.Accept(reply) {
		return false
	}
	s.end(call)
	call.reply = reply
	s.ended = append(s.ended, call)
	return true
}

// countFailures follows an accepted reply from u. If that is a real answer, it clears u's
// failures, and counts one for each upstream that failed the same query.
func (c *Client) countFailures(call *Call, u *upstream, reply Reply, now time.Time) {
	rcode := rcodeOf(reply)
	if !c.canFailOver(call) || rcode != dns.RcodeSuccess && rcode != dns.RcodeNameError {
		return
	}
	if u.status.Load().failures > 0 {
		c.updateStatus(u, func(s *status) { s.failures = 0 })
	}
	for _, other := range c.upstreams {
		if other != u && call.failed&other.bit() != 0 && !other.status.Load().failing() {
			c.updateStatus(other, func(s *status) { s.failures, s.trialAt = s.failures+1, now.Add(trialInterval) })
		}
	}
}

func (s *status) failing() bool { return s.failures >= maxFailures }

// dueForTrial returns a failing upstream that should get this query, to show whether it has
// recovered. A probe cannot show that: a good server may refuse it, and a failing one answer it.
func (c *Client) dueForTrial(call *Call, now time.Time) *upstream {
	for _, u := range c.upstreams {
		s := u.status.Load()
		due := s.failing() && now.After(s.trialAt) && call.tried == 0 && c.canFailOver(call) && c.usable(s, now)
		if due { // Another shard may have been first.
			c.updateStatus(u, func(s *status) { due, s.trialAt = now.After(s.trialAt), now.Add(trialInterval) })
		}
		if due {
			return u
		}
	}
	return nil
}
