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
	// Once maxBacklog completions are waiting, no new update is begun. Updates in progress can still
	// add theirs, so that none is lost.
	maxBacklog = 10_000
	// backlogPause is the time between tries while the server is away.
	backlogPause = 100 * time.Millisecond
)

var errBacklog = fmt.Errorf("%w: too many earlier updates are waiting for their outcomes to be stored in it", ErrUnavailable)

// A backlog keeps the outcomes and releases that Redis did not confirm, and sends them again until it
// does. It has a goroutine only while it is not empty.
type backlog struct {
	guard panics.Guard

	mu      sync.Mutex
	waiting []completion
	// cancel is set while the goroutine runs.
	cancel context.CancelFunc
	closed bool
	worker sync.WaitGroup
}

// A completion is an update's outcome or, if it has none, its release.
type completion struct {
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
	b.waiting = append(b.waiting, completion{u, bytes.Clone(outcome)})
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

// drain sends the completions in order until one fails, and reports whether none is left.
func (b *backlog) drain(ctx context.Context) bool {
	for completed := false; ; completed = true {
		s, ok := b.next(completed)
		if !ok {
			return true
		}
		var err error
		if s.update.life() > 0 {
			// One that panics is dropped. Its update stays in flight, which is safe.
			_ = b.guard.Do(func() { err = s.update.complete(ctx, s.outcome) })
		}
		if err != nil {
			return false
		}
	}
}

// next returns the oldest completion. With drop, it first removes the one that it last returned.
func (b *backlog) next(drop bool) (completion, bool) {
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
	return completion{}, false
}

// close makes one last try.
func (b *backlog) close() {
	b.mu.Lock()
	again := b.closed
	b.closed = true
	if b.cancel != nil {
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
