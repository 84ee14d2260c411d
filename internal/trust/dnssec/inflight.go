package dnssec

import (
	"context"
	"sync"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// inFlight has the zones that are being validated now. There is at most one for each
// validation in progress.
type inFlight struct {
	mu    sync.Mutex
	ended map[wire.Name]chan struct{}
}

// begin marks name as in flight, and returns the function that ends that. If name is in
// flight already, it returns instead a channel that is closed at the end.
func (f *inFlight) begin(name wire.Name) (end func(), other <-chan struct{}) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if ended := f.ended[name]; ended != nil {
		return nil, ended
	}
	ended := make(chan struct{})
	f.ended[name] = ended
	return func() {
		f.mu.Lock()
		defer f.mu.Unlock()
		delete(f.ended, name)
		close(ended)
	}, nil
}

// proveOnce returns the zone at name. If another validation is already proving it, proveOnce
// waits and reads the cache. Otherwise it calls prove.
//
// Failures are not shared. One may be due to the other validation's budget, deadline or
// resolver, so after a failure each waiter tries for itself.
func (v *validation) proveOnce(ctx context.Context, name wire.Name, prove func() (*zone, error)) (*zone, error) {
	if v.waitLeft > 0 {
		if end, other := v.inFlight.begin(name); other == nil {
			defer end()
		} else {
			v.await(ctx, other)
		}
	}
	if z := v.cached(name); z != nil {
		return z, nil
	}
	return prove()
}

func (v *validation) await(ctx context.Context, other <-chan struct{}) {
	began := time.Now()
	select {
	case <-other:
	case <-time.After(v.waitLeft):
	case <-ctx.Done():
	}
	v.waitLeft -= time.Since(began)
}
