package keycache

import (
	"context"
	"errors"
	"fmt"

	"github.com/sig0proxy/sig0proxy/sigzero"
)

// maxWaits bounds how often one request starts over after a cancelled lookup.
const maxWaits = 4

// A Request asks for the keys of a name. Its functions may be nil. They may run
// under a lock, so they must be quick and must not use the Cache.
type Request struct {
	Name string
	// Want picks out the key that is needed. If no cached key is wanted, the name
	// is looked up again: at once the first time, and then once a second.
	Want func(*sigzero.PublicKey) bool
	// Admit charges the asking source for a lookup that is about to start. It is
	// not asked for the ordinary renewal of a known name's keys, nor the first time
	// that Want finds none.
	Admit func() bool
}

// Keys returns all the trusted keys of a name, wanted or not. There are none if
// the name has none or is out of scope. An error is a temporary failure.
func (r *Ring) Keys(ctx context.Context, req Request) ([]*sigzero.PublicKey, error) {
	if req.Name = canonical(req.Name); !r.looksUp(req.Name) {
		return r.pinned[req.Name], nil
	}
	c := r.cache
	if e, now := c.get(req.Name), c.now(); e.canAnswer(req.Want, r.anchors, now) {
		c.hits.Add(1)
		if len(e.keys) > 0 && !now.Before(e.refreshAt) {
			r.refreshAhead(req.Name, e)
		}
		return e.answer(req.Want)
	}
	c.misses.Add(1)
	e, err := r.await(ctx, req)
	if errors.Is(err, ErrThrottled) {
		c.throttled.Add(1)
	}
	if err != nil {
		return nil, err
	}
	return e.answer(req.Want)
}

// await returns the result of a lookup. Its waiters may use that even if it has already
// expired, as it has with a TTL of 0.
func (r *Ring) await(ctx context.Context, req Request) (*entry, error) {
	for range maxWaits {
		e, f, err := r.join(req)
		if f == nil {
			return e, err
		}
		select {
		case <-ctx.Done():
			return nil, fmt.Errorf("waiting for the KEY of %s: %w", req.Name, ctx.Err())
		case <-f.done:
		}
		if f.result != nil && f.anchors == r.anchors {
			return f.result, nil
		}
	}
	return nil, fmt.Errorf("the KEY of %s keeps changing while it is looked up", req.Name)
}

// join returns an entry that has just arrived, or else a flight to wait for.
func (r *Ring) join(req Request) (*entry, *flight, error) {
	c := r.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	e, now := c.get(req.Name), c.now()
	if e.canAnswer(req.Want, r.anchors, now) {
		return e, nil, nil
	}
	why := fill
	if e.isFresh(r.anchors, now) {
		why = recheck
	}
	f, err := r.flightFor(req, e, why)
	return nil, f, err
}

// refreshAhead looks up keys that are still in use before they expire.
func (r *Ring) refreshAhead(name string, e *entry) {
	c := r.cache
	if !c.mu.TryLock() {
		return // A hit does not wait. The next one tries again.
	}
	defer c.mu.Unlock()
	if c.get(name) != e {
		return
	}
	tried := *e
	tried.refreshAt = c.now().Add(retryInterval)
	c.put(name, &tried)
	// Nobody waits for this lookup, and if it is throttled the keys are still valid.
	_, _ = r.flightFor(Request{Name: name}, e, refresh)
}

// flightFor returns the name's flight. If there is none, it starts one if the limiter
// allows. It needs the cache's mu.
func (r *Ring) flightFor(req Request, e *entry, why purpose) (*flight, error) {
	c := r.cache
	switch f := c.flights[req.Name]; {
	case f != nil:
		return f, nil
	case c.closed:
		return nil, errClosed
	case !r.signers[req.Name] && !c.limiter.allow(e, why, req.Admit, len(c.flights), c.now()):
		return nil, ErrThrottled
	}
	return c.startFlight(r, req.Name, why), nil
}
