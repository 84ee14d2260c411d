// Package outbox queues DNS messages for a stream, so that no sender waits for a
// slow peer and messages that are ready together leave in one write.
//
// One goroutine calls Run. All else is safe for concurrent use.
package outbox

import (
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/wire"
)

const (
	// Comfortable is the backlog below which Wait returns.
	Comfortable = 32 << 10
	// maxBacklog is the most that one peer may be behind.
	maxBacklog = 8 << 20
	// maxTotal is the most that all peers may be behind, but for one message each.
	maxTotal = 24 << 20
	// keptBuffer is the largest buffer that an idle connection holds on to.
	keptBuffer = 8 << 10
)

// ErrBacklog means that the peer reads too slowly.
var ErrBacklog = errors.New("too much is waiting to be written")

var total atomic.Int64

// An Outbox is the messages that are waiting for one connection.
type Outbox struct {
	mu      sync.Mutex
	filled  sync.Cond // Run waits for messages.
	drained sync.Cond // Wait waits for room.
	queued  []byte
	backlog int // queued, and what is being written
	err     error
}

// New returns an Outbox, which can be filled before there is a connection.
// Either Run or Discard must follow.
func New() *Outbox {
	o := new(Outbox)
	o.filled.L, o.drained.L = &o.mu, &o.mu
	return o
}

// Send queues a copy of msg with its length prefix. It never blocks.
func (o *Outbox) Send(msg []byte) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	switch {
	case o.err != nil:
		return o.err
	case o.backlog > maxBacklog, o.backlog > Comfortable && total.Load() > maxTotal:
		return ErrBacklog
	}
	o.queued = wire.AppendFrame(o.queued, msg)
	o.account(2 + len(msg))
	o.filled.Signal()
	return nil
}

func (o *Outbox) account(bytes int) {
	o.backlog += bytes
	total.Add(int64(bytes))
}

// Wait blocks until the peer has nearly caught up, or the Outbox has ended.
func (o *Outbox) Wait() error {
	o.mu.Lock()
	defer o.mu.Unlock()
	for o.err == nil && o.backlog > Comfortable {
		o.drained.Wait()
	}
	return o.err
}

// Close refuses further messages, and makes Run return once the rest is written.
func (o *Outbox) Close() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.end(net.ErrClosed)
}

// Discard is Close, but drops what is waiting.
func (o *Outbox) Discard() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.end(net.ErrClosed)
	o.account(-len(o.queued))
	o.queued = nil
}

func (o *Outbox) end(err error) {
	if o.err == nil {
		o.err = err
	}
	o.filled.Signal()
	o.drained.Broadcast()
}

// Run writes to conn until Close, or until a write fails or outlasts timeout.
func (o *Outbox) Run(conn net.Conn, timeout time.Duration) error {
	defer o.Discard()
	var batch []byte
	for {
		if batch = o.next(batch); len(batch) == 0 {
			return nil
		}
		err := conn.SetWriteDeadline(time.Now().Add(timeout))
		if err == nil {
			_, err = conn.Write(batch)
		}
		o.mu.Lock()
		o.account(-len(batch))
		if err != nil {
			o.end(err)
		}
		o.drained.Broadcast()
		o.mu.Unlock()
		if err != nil {
			return err
		}
	}
}

// next waits for messages, and trades them for the storage of the last batch.
func (o *Outbox) next(spent []byte) []byte {
	o.mu.Lock()
	defer o.mu.Unlock()
	for len(o.queued) == 0 && o.err == nil {
		if max(cap(spent), cap(o.queued)) > keptBuffer {
			spent, o.queued = nil, nil
		}
		o.filled.Wait()
	}
	batch := o.queued
	o.queued = spent[:0]
	return batch
}
