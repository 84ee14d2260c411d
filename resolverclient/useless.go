package resolverclient

import (
	"errors"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// An upstream can be alive and of no use: it fails every query, or its replies are all
// turned down. One reply cannot tell that from a broken name, so the query is put to the
// others, and the failure counts only if one of them does better.

var errUseless = errors.New("it fails queries that another upstream answers")

// contested reports whether another upstream may be asked for a better reply.
func (c *Client) contested(call *Call) bool {
	return len(c.upstreams) > 1 && !call.Once && call.only == nil && wire.Opcode(call.Message) == dns.OpcodeQuery
}

func isFailure(reply Reply) bool {
	rcode := wire.Rcode(reply.Message)
	return rcode == dns.RcodeServerFailure || rcode == dns.RcodeRefused || rcode == dns.RcodeNotImplemented
}

// hopeful reports whether a live upstream that has not failed the call may yet answer it.
func (c *Client) hopeful(call *Call, now time.Time) bool {
	return c.contested(call) && (call.awaitsUnfailed(func(u *upstream) bool { return !c.isDown(u.standing.Load(), now) }) ||
		call.tries < len(c.upstreams)+extraTries && slices.ContainsFunc(c.upstreams, func(u *upstream) bool {
			return call.failed&u.bit() == 0 && c.usable(u.standing.Load(), now)
		}))
}

func (call *Call) awaitsUnfailed(eligible func(*upstream) bool) bool {
	return slices.ContainsFunc(call.attempts[:], func(a attempt) bool {
		return a.line != nil && call.failed&a.line.upstream.bit() == 0 && eligible(a.line.upstream)
	})
}

// holdBack keeps a failure from the handler while a better reply may come.
func (s *shard) holdBack(call *Call, u *upstream, reply Reply, now time.Time) bool {
	if !isFailure(reply) || len(reply.Message) > maxHeld {
		return false
	}
	if call.failed |= u.bit(); !s.hopeful(call, now) {
		return false
	}
	call.held, call.heldFrom = append(call.held[:0], reply.Message...), reply.Channel
	s.askAnother(call, now)
	return true
}

// askAnother leaves the failed attempts open while it can: their replies may be forged.
func (s *shard) askAnother(call *Call, now time.Time) {
	if call.awaitsUnfailed(func(*upstream) bool { return true }) {
		return
	}
	if call.outstanding() == maxAttempts {
		call.mayHaveLeft = true
		s.detach(&call.attempts[0])
	}
	s.try(call, now, Error{})
}

// settleForHeld reports whether the call has ended with the failure that was held back.
func (s *shard) settleForHeld(call *Call, now time.Time) bool {
	return call.heldFrom != nil && !s.hopeful(call, now) && s.offerHeld(call)
}

func (s *shard) offerHeld(call *Call) (accepted bool) {
	reply := Reply{call.held, call.heldFrom}
	if call.heldFrom = nil; reply.Channel == nil || !call.Handler.Accept(reply) {
		return false
	}
	s.end(call)
	call.reply = reply
	s.ended = append(s.ended, call)
	return true
}

// turnedDown deals with a reply that the caller would not have.
func (s *shard) turnedDown(call *Call, u *upstream, reply Reply, now time.Time) {
	call.failed |= u.bit()
	if s.hopeful(call, now) {
		s.askAnother(call, now)
	} else if soon := now.Add(afterBadReply); !s.offerHeld(call) && reply.Stream && soon.Before(call.deadline) {
		call.deadline = soon
	}
}

// accepted counts a real answer for u, and against those that failed the same query.
func (c *Client) accepted(call *Call, u *upstream, reply Reply, now time.Time) {
	if rcode := wire.Rcode(reply.Message); !c.contested(call) || rcode != dns.RcodeSuccess && rcode != dns.RcodeNameError {
		return
	}
	if u.standing.Load().strikes > 0 {
		c.revise(u, func(s *standing) { s.strikes = 0 })
	}
	for _, other := range c.upstreams {
		if other != u && call.failed&other.bit() != 0 && !other.standing.Load().useless() {
			c.revise(other, func(s *standing) { s.strikes, s.trialAt = s.strikes+1, now.Add(trialInterval) })
		}
	}
}

func (s *standing) useless() bool { return s.strikes >= maxStrikes }

// dueForTrial returns a useless upstream that is to get this query, to show whether it
// has mended. A probe cannot: a good server may refuse it, and a useless one answer it.
func (c *Client) dueForTrial(call *Call, now time.Time) *upstream {
	for _, u := range c.upstreams {
		s := u.standing.Load()
		due := s.useless() && now.After(s.trialAt) && call.tried == 0 && c.contested(call) && c.usable(s, now)
		if due { // Another shard may have been first.
			c.revise(u, func(s *standing) { due, s.trialAt = now.After(s.trialAt), now.Add(trialInterval) })
		}
		if due {
			return u
		}
	}
	return nil
}
