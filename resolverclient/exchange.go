package resolverclient

import (
	"bytes"
	"context"
	"errors"
	"fmt"
)

// Exchange sends a query and waits for a reply that judge accepts by returning
// nil. Unlike a [Handler], judge runs on the caller's goroutine and may block; the
// replies are its to keep. If it objects to all that come, the error wraps its last
// objection and is never [ErrNotSent]. The query's message is not changed.
func (c *Client) Exchange(ctx context.Context, q Query, judge func(Reply) error) (Reply, error) {
	return c.exchange(ctx, q, nil, judge)
}

func (c *Client) exchange(ctx context.Context, q Query, only *upstream, judge func(Reply) error) (Reply, error) {
	if err := ctx.Err(); err != nil {
		return Reply{}, fmt.Errorf("%w: %w", ErrNotSent, err)
	}
	q.Message = bytes.Clone(q.Message)
	w := &waiter{events: make(chan event, maxCandidates+1)}
	w.call = Call{Query: q, Handler: w}
	c.start(&w.call, only)
	defer c.abandon(&w.call)

	var objection error
	for {
		var e event
		select {
		case e = <-w.events:
		case <-ctx.Done():
			if e.err = ctx.Err(); !c.abandon(&w.call) {
				e.err = fmt.Errorf("%w: %w", ErrNotSent, e.err)
			}
		}
		switch {
		case e.err != nil && objection != nil:
			return Reply{}, answeredError{fmt.Errorf("%w (%w)", objection, e.err)}
		case e.err != nil:
			return Reply{}, e.err
		}
		if objection = judge(e.reply); objection == nil {
			return e.reply, nil
		}
	}
}

// An answeredError ends an exchange that got a reply. It wraps all that its cause does
// but ErrNotSent, which a judge may have from a query of its own.
type answeredError struct{ cause error }

func (e answeredError) Error() string { return e.cause.Error() }

func (e answeredError) Is(target error) bool {
	return !errors.Is(target, ErrNotSent) && errors.Is(e.cause, target)
}

func (e answeredError) As(target any) bool { return errors.As(e.cause, target) }

// abandon ends a call without telling its handler.
func (c *Client) abandon(call *Call) (mayHaveLeft bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if call.active {
		c.end(call)
	}
	return call.mayHaveLeft
}

// A waiter hands a call's replies to the goroutine in Exchange.
type waiter struct {
	call   Call
	events chan event
}

// An event is a reply to judge, or the end of the call.
type event struct {
	reply Reply
	err   error
}

func (w *waiter) Accept(r Reply) bool {
	if len(w.events) < maxCandidates { // The last place is Done's.
		w.events <- event{reply: Reply{bytes.Clone(r.Message), r.Channel}}
	}
	return false
}

func (w *waiter) Done(_ Reply, err error) { w.events <- event{err: err} }
