package resolverclient

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"time"
)

// maxCandidates is how many replies may wait for the judge of an Exchange.
const maxCandidates = 16

// Exchange sends a query and waits for a reply that judge accepts by returning
// nil. Unlike a [Handler], judge runs on the caller's goroutine and may block, and
// it may keep the replies. If it rejects all that come, the error wraps its last
// error and is never [ErrNotSent]. The query's message is not changed.
func (c *Client) Exchange(ctx context.Context, q Query, judge func(Reply) error) (Reply, error) {
	return c.exchange(ctx, q, nil, judge)
}

func (c *Client) exchange(ctx context.Context, q Query, probed *upstream, judge func(Reply) error) (Reply, error) {
	if err := ctx.Err(); err != nil {
		return Reply{}, &Error{Err: err}
	}
	q.Message = bytes.Clone(q.Message)
	w := &waiter{events: make(chan event, maxCandidates+1)}
	w.call = Call{Query: q, Handler: w}
	c.start(&w.call, probed)
	s := w.call.shard
	defer s.abandon(&w.call)

	var rejection error
	for {
		var e event
		select {
		case e = <-w.events:
		case <-ctx.Done():
			e.err = &Error{Err: ctx.Err(), mayHaveLeft: s.abandon(&w.call)}
		}
		switch {
		case e.noRoom != nil:
			return Reply{}, &Error{Err: e.noRoom, mayHaveLeft: true}
		case e.err != nil && rejection != nil:
			return Reply{}, &Error{Err: fmt.Errorf("%w (%w)", rejection, e.err), mayHaveLeft: true}
		case e.err != nil:
			return Reply{}, e.err
		}
		rejection = judge(e.reply)
		s.recordJudgement(&w.call, e.reply, rejection == nil)
		if rejection == nil {
			return e.reply, nil
		}
	}
}

// recordJudgement tells the call's policy what the judge has decided outside the lock.
func (s *shard) recordJudgement(call *Call, reply Reply, accepted bool) {
	s.mu.Lock()
	defer s.unlock()
	if accepted || call.active {
		u := s.upstreams[slices.IndexFunc(s.upstreams, func(u *upstream) bool { return u.name == reply.Upstream })]
		call.policy.judged(s, call, u, reply, accepted, time.Now())
	}
}

// abandon ends a call without telling its handler.
func (s *shard) abandon(call *Call) (mayHaveLeft bool) {
	s.mu.Lock()
	defer s.unlock()
	if call.active {
		s.end(call)
	}
	return call.mayHaveLeft
}

// A waiter hands a call's replies to the goroutine in Exchange.
type waiter struct {
	call   Call
	events chan event
}

// An event is a reply to judge, the error of [Query.MakeRoom], or the end of the call.
type event struct {
	reply       Reply
	noRoom, err error
}

func (w *waiter) Accept(r Reply) bool {
	if len(w.events) < maxCandidates { // The last slot is kept for Done.
		w.events <- w.keep(r)
	}
	return false
}

// keep asks before it copies, because a socket can bring replies faster than their goroutines take them.
func (w *waiter) keep(r Reply) event {
	if w.call.MakeRoom != nil {
		if err := w.call.MakeRoom(len(r.Message)); err != nil {
			return event{noRoom: err}
		}
	}
	return event{reply: Reply{bytes.Clone(r.Message), r.Channel}}
}

func (w *waiter) Done(_ Reply, err error) { w.events <- event{err: err} }
