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
	return c.contested(call) && (call.awaitsUnfailed(func(u *upstream) bool { return !c.isDown(u, now) }) ||
		call.tries < len(c.upstreams)+extraTries && slices.ContainsFunc(c.upstreams, func(u *upstream) bool {
			return call.failed&u.bit() == 0 && !c.isDown(u, now) && !now.Before(u.loopedUntil)
		}))
}

func (call *Call) awaitsUnfailed(eligible func(*upstream) bool) bool {
	return slices.ContainsFunc(call.attempts[:], func(a attempt) bool {
		return a.line != nil && call.failed&a.line.upstream.bit() == 0 && eligible(a.line.upstream)
	})
}

// holdBack keeps a failure from the handler while a better reply may come.
func (c *Client) holdBack(call *Call, u *upstream, reply Reply, now time.Time) bool {
	if !isFailure(reply) || len(reply.Message) > maxHeld {
		return false
	}
	if call.failed |= u.bit(); !c.hopeful(call, now) {
		return false
	}
	call.held, call.heldFrom = append(call.held[:0], reply.Message...), reply.Channel
	c.askAnother(call, now)
	return true
}

// askAnother leaves the failed attempts open while it can: their replies may be forged.
func (c *Client) askAnother(call *Call, now time.Time) {
	if call.awaitsUnfailed(func(*upstream) bool { return true }) {
		return
	}
	if call.outstanding() == maxAttempts {
		call.mayHaveLeft = true
		c.detach(&call.attempts[0])
	}
	c.try(call, now, Error{})
}

// settleForHeld reports whether the call has ended with the failure that was held back.
func (c *Client) settleForHeld(call *Call, now time.Time) bool {
	return call.heldFrom != nil && !c.hopeful(call, now) && c.offerHeld(call)
}

func (c *Client) offerHeld(call *Call) (accepted bool) {
	reply := Reply{call.held, call.heldFrom}
	if call.heldFrom = nil; reply.Channel == nil || !call.Handler.Accept(reply) {
		return false
	}
	c.end(call)
	call.reply = reply
	c.ended = append(c.ended, call)
	return true
}

// turnedDown deals with a reply that the caller would not have.
func (c *Client) turnedDown(call *Call, u *upstream, reply Reply, now time.Time) {
	call.failed |= u.bit()
	if c.hopeful(call, now) {
		c.askAnother(call, now)
	} else if soon := now.Add(afterBadReply); !c.offerHeld(call) && reply.Stream && soon.Before(call.deadline) {
		call.deadline = soon
	}
}

// accepted counts a real answer for u, and against those that failed the same query.
func (c *Client) accepted(call *Call, u *upstream, reply Reply, now time.Time) {
	if rcode := wire.Rcode(reply.Message); !c.contested(call) || rcode != dns.RcodeSuccess && rcode != dns.RcodeNameError {
		return
	}
	if u.useless() && u.down == nil && u.loopedUntil.IsZero() {
		c.report(u, nil)
	}
	u.strikes = 0
	for _, other := range c.upstreams {
		if other == u || call.failed&other.bit() == 0 || other.useless() {
			continue
		}
		if other.strikes++; other.useless() {
			other.trialAt = now.Add(trialInterval)
			c.report(other, errUseless)
		}
	}
}

func (u *upstream) useless() bool { return u.strikes >= maxStrikes }

// dueForTrial returns a useless upstream that is to get this query, to show whether it
// has mended. A probe cannot: a good server may refuse it, and a useless one answer it.
func (c *Client) dueForTrial(call *Call, now time.Time) *upstream {
	for _, u := range c.upstreams {
		if u.useless() && now.After(u.trialAt) && call.tried == 0 && c.contested(call) && !c.isDown(u, now) && !now.Before(u.loopedUntil) {
			u.trialAt = now.Add(trialInterval)
			return u
		}
	}
	return nil
}
