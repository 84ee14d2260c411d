package dnssec

import (
	"context"
	"sync"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// proofs are the zones that are being proven. There is at most one for each validation
// in progress.
type proofs struct {
	mu    sync.Mutex
	ended map[wire.Name]chan struct{}
}

// begin returns a function that ends the proof of name or, if that has begun already, a
// channel that is closed when it ends.
func (p *proofs) begin(name wire.Name) (end func(), other <-chan struct{}) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if ended := p.ended[name]; ended != nil {
		return nil, ended
	}
	if p.ended == nil {
		p.ended = map[wire.Name]chan struct{}{}
	}
	ended := make(chan struct{})
	p.ended[name] = ended
	return func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		delete(p.ended, name)
		close(ended)
	}, nil
}

// shared returns the zone at name as another validation proves it, or else what prove
// makes of name.
//
// Only a proven zone is handed on, by way of the cache. A failure may come of the other's
// budget, deadline or way of asking, so those who have waited for it try for themselves.
func (v *validation) shared(ctx context.Context, name wire.Name, prove func() (*zone, error)) (*zone, error) {
	if v.patience > 0 {
		if end, other := v.proofs.begin(name); other == nil {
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
	case <-time.After(v.patience):
	case <-ctx.Done():
	}
	v.patience -= time.Since(began)
}
