// Package outbox queues DNS messages for a stream, so that no sender waits for a
// slow peer and messages that are ready together leave in one write.
//
// One goroutine calls Run. All else is safe for concurrent use.
package outbox

import (
	"errors"
	"net"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

const (
	// smallBacklog is the backlog up to which Wait returns.
	smallBacklog = 32 << 10
	// maxBacklog is the most that one peer may be behind.
	maxBacklog = 8 << 20
	// keptBuffer is the largest buffer that an idle connection keeps.
	keptBuffer = 8 << 10
)

// ErrBacklog means that the peer reads too slowly.
var ErrBacklog = errors.New("too much is waiting to be written")

// An Outbox is the messages that are waiting for one connection.
type Outbox struct {
	mu      sync.Mutex
	filled  sync.Cond // Run waits for messages.
	drained sync.Cond // Wait waits for room.
	queued  []byte
	batch   []byte // What Run is writing, or the storage of what it wrote last.
	meter   func(delta int)
	metered int
	// taken counts the messages that Send has taken, and begun those that have gone to a write.
	taken, begun int
	err          error
}

// New returns an Outbox, which can be filled before there is a connection.
// Either Run or Discard must follow. meter, unless nil, is told each change in the
// bytes of memory that the Outbox uses, and must not call it.
func New(meter func(delta int)) *Outbox {
	o := &Outbox{meter: meter}
	o.filled.L, o.drained.L = &o.mu, &o.mu
	return o
}

// Send queues a copy of msg with its length prefix. It never blocks.
func (o *Outbox) Send(msg []byte) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	defer o.filled.Signal()
	return o.add(msg)
}

// SendNow is Send, but if nothing else is waiting it offers the message to try, which must
// not block, and returns how many bytes it has written. Run is woken only if some are left.
func (o *Outbox) SendNow(msg []byte, try func([]byte) int) (left bool, err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	alone := o.backlog() == 0
	if err = o.add(msg); err == nil && alone {
		o.queued, o.begun = slices.Delete(o.queued, 0, try(o.queued)), o.taken
	}
	if left = len(o.queued) > 0; left {
		o.filled.Signal()
	}
	return left, err
}

func (o *Outbox) add(msg []byte) error {
	switch {
	case o.err != nil:
		return o.err
	case o.backlog() > maxBacklog:
		return ErrBacklog
	}
	o.queued = wire.AppendFrame(o.queued, msg)
	o.taken++
	o.account()
	return nil
}

func (o *Outbox) backlog() int { return len(o.queued) + len(o.batch) }

func (o *Outbox) account() {
	if delta := cap(o.queued) + cap(o.batch) - o.metered; delta != 0 && o.meter != nil {
		o.metered += delta
		o.meter(delta)
	}
}

// Behind reports whether Wait would block.
func (o *Outbox) Behind() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.err == nil && o.backlog() > smallBacklog
}

// Wait blocks until the peer has nearly caught up, or the Outbox has ended.
func (o *Outbox) Wait() error {
	o.mu.Lock()
	defer o.mu.Unlock()
	for o.err == nil && o.backlog() > smallBacklog {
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
	o.discard()
}

// Recall reports whether no byte of a message has been written, and if so discards all
// that is waiting. The first message that Send took is number 0.
func (o *Outbox) Recall(number int) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	if number < o.begun {
		return false
	}
	o.discard()
	return true
}

func (o *Outbox) discard() {
	o.end(net.ErrClosed)
	o.taken = o.begun
	o.queued, o.batch = nil, nil
	o.account()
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
	for batch := o.next(); len(batch) > 0; batch = o.next() {
		if err := conn.SetWriteDeadline(time.Now().Add(timeout)); err != nil {
			return err
		}
		if _, err := conn.Write(batch); err != nil {
			return err
		}
	}
	return nil
}

// next waits for messages, and swaps their buffer with that of the last batch.
func (o *Outbox) next() []byte {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.batch = o.batch[:0]
	o.drained.Broadcast()
	for len(o.queued) == 0 && o.err == nil {
		if max(cap(o.batch), cap(o.queued)) > keptBuffer {
			o.batch, o.queued = nil, nil
			o.account()
		}
		o.filled.Wait()
		o.mu.Unlock()
		runtime.Gosched() // Whoever else is ready to run may add to the batch.
		o.mu.Lock()
	}
	o.batch, o.queued, o.begun = o.queued, o.batch, o.taken
	return o.batch
}
