package replay

import (
	"bytes"
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/base/panics"
	"github.com/sig0proxy/sig0proxy/internal/state/redisconn"
)

const (
	// maxBacklog is how many settlements may wait before no more updates are begun.
	// Those that were already in progress can still join them, so that none is lost.
	maxBacklog = 10_000
	// backlogPause is the time between tries while the server is away.
	backlogPause = 100 * time.Millisecond
)

var errBacklog = fmt.Errorf("%w: too many earlier updates are yet to be settled in it", ErrUnavailable)

// A backlog holds the outcomes and releases that Redis did not confirm, and sends them
// again until it does. It has a goroutine only while it holds any.
type backlog struct {
	guard panics.Guard

	mu      sync.Mutex
	waiting []settlement
	// cancel is set while the goroutine runs.
	cancel context.CancelFunc
	closed bool
	worker sync.WaitGroup
}

// A settlement without an outcome is a release.
type settlement struct {
	update  *redisUpdate
	outcome []byte
}

func (b *backlog) full() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return len(b.waiting) >= maxBacklog
}

func (b *backlog) add(u *redisUpdate, outcome []byte) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.closed {
		return
	}
	b.waiting = append(b.waiting, settlement{u, bytes.Clone(outcome)})
	if b.cancel == nil {
		var ctx context.Context
		ctx, b.cancel = context.WithCancel(context.Background())
		b.worker.Go(func() {
			for !b.drain(ctx) && ctx.Err() == nil {
				time.Sleep(backlogPause)
			}
		})
	}
}

// drain settles in order until one fails, and reports whether none is left.
func (b *backlog) drain(ctx context.Context) bool {
	for settled := false; ; settled = true {
		s, ok := b.next(settled)
		if !ok {
			return true
		}
		var err error
		if s.update.life() > 0 {
			// One that panics is dropped. Its update stays in flight, which is safe.
			_ = b.guard.Do(func() { err = s.update.settle(ctx, s.outcome) })
		}
		if err != nil {
			return false
		}
	}
}

// next returns the oldest settlement, after dropping one if that has been dealt with.
func (b *backlog) next(drop bool) (settlement, bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if drop {
		b.waiting = b.waiting[1:]
	}
	if len(b.waiting) > 0 {
		return b.waiting[0], true
	}
	if b.cancel != nil {
		b.cancel()
	}
	b.waiting, b.cancel = nil, nil
	return settlement{}, false
}

// close makes one last try.
func (b *backlog) close() {
	b.mu.Lock()
	again := b.closed
	if b.closed = true; b.cancel != nil {
		b.cancel()
	}
	b.mu.Unlock()
	if !again {
		b.worker.Wait()
		ctx, cancel := context.WithTimeout(context.Background(), redisconn.Timeout)
		defer cancel()
		b.drain(ctx)
	}
}
