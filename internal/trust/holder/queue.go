package holder

import (
	"context"
	"crypto"
	"errors"
	"io"
	"sync/atomic"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/base/panics"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// testMessage is what a holder signs to show that it can. It is no DNS, TLS or SSH message.
const testMessage = "sig0proxy asks whether this key can sign"

// A Queue shares a [Key] among requests, one signature at a time. Its callers wait on their
// own goroutines. Once the holder has failed, they fail at once, until [Queue.Check] finds
// that it signs again.
type Queue struct {
	key       *Key
	timeout   time.Duration
	scheduler scheduler
	guard     atomic.Pointer[panics.Guard]
	// down is why the holder does not sign, or nil.
	down                 atomic.Pointer[error]
	signed, failed, shed atomic.Uint64
}

// NewQueue returns a queue that is down until its first Check. A request may wait for timeout,
// and signing may take as long again. capacity is roughly the total weight that may wait in one rank.
func NewQueue(key *Key, timeout time.Duration, capacity int) *Queue {
	q := &Queue{key: key, timeout: timeout, scheduler: scheduler{capacity: max(capacity, 1)}}
	q.SetGuard(nil)
	q.setDown(errors.New(key.Holder() + " has not been asked yet"))
	return q
}

// QueueOf returns the queue that a key signs through. It is nil for a key in memory, or none.
func QueueOf(key *sigzero.PrivateKey) *Queue {
	if key == nil {
		return nil
	}
	s, _ := key.Signer().(queued)
	return s.queue
}

// SetGuard makes a panic fail one signature. The caller's own guard is not enough, because
// a QUIC handshake signs on a goroutine that is not ours.
func (q *Queue) SetGuard(guard panics.Guard) { q.guard.Store(&guard) }

// Key returns the key that the queue signs with.
func (q *Queue) Key() *Key { return q.key }

// For returns the key for a request. Signing with it blocks.
func (q *Queue) For(t Ticket) *sigzero.PrivateKey {
	key, _ := sigzero.NewPrivateKey(q.key.record, queued{q.key, q, t}) // Open has made the same checks.
	return key
}

// queued is a Key that waits for its turn.
type queued struct {
	*Key
	queue  *Queue
	ticket Ticket
}

func (s queued) SignMessage(_ io.Reader, message []byte, opts crypto.SignerOpts) (signature []byte, err error) {
	if err := s.allows(opts); err != nil {
		return nil, err
	}
	err = s.queue.use(s.ticket, func(ctx context.Context) (err error) {
		signature, err = s.sign(ctx, message)
		return err
	})
	if err == nil {
		s.queue.signed.Add(1)
	}
	return signature, err
}

// Confirm asks the holder whether it has the key. Call it before work whose result must be signed.
func (q *Queue) Confirm(t Ticket) error { return q.use(t, q.key.find) }

func (q *Queue) use(t Ticket, work func(context.Context) error) (err error) {
	defer func() {
		if errors.Is(err, ErrBusy) {
			q.shed.Add(1)
		} else if err != nil {
			q.failed.Add(1)
		}
	}()
	if err := q.Down(); err != nil {
		return err
	}
	ctx := context.Background()
	return q.withTurn(ctx, t, func() error {
		if err := q.Down(); err != nil {
			return err
		}
		err := q.withTimeout(ctx, work)
		switch {
		case errors.Is(err, errTimeout):
			q.setDown(err)
		case err != nil:
			// A token may refuse just this message, for its length. Whoever sent it must
			// not be able to stop all signing.
			q.setDown(q.withTimeout(ctx, q.signTest))
		}
		return err
	})
}

// Check asks the holder, and returns what [Queue.Down] will say from then on. A holder that
// was down must make a signature. One that was up need only have the key.
func (q *Queue) Check(ctx context.Context) error {
	_ = q.withTurn(ctx, Ticket{Rank: Outcome}, func() error { // If we get no turn, the request that has it tests the holder.
		test := q.key.find
		if q.Down() != nil {
			test = q.signTest
		}
		err := q.withTimeout(ctx, test)
		if ctx.Err() == nil {
			q.setDown(err)
		}
		return nil
	})
	return q.Down()
}

func (q *Queue) signTest(ctx context.Context) error {
	_, err := q.key.sign(ctx, []byte(testMessage))
	return err
}

func (q *Queue) withTurn(ctx context.Context, t Ticket, work func() error) error {
	if err := q.withTimeout(ctx, func(ctx context.Context) error { return q.scheduler.acquire(ctx, t) }); err != nil {
		return err
	}
	defer q.scheduler.release()
	return work()
}

func (q *Queue) withTimeout(ctx context.Context, work func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, q.timeout)
	defer cancel()
	return q.guard.Load().Try(func() error { return work(ctx) })
}

func (q *Queue) setDown(err error) { q.down.Store(&err) }

// Down returns why the holder does not sign, or nil.
func (q *Queue) Down() error { return *q.down.Load() }

// Stats is a queue's state, and what it has done so far.
type Stats struct {
	Up      bool
	Waiting int
	// Shed counts [ErrBusy], and Failed all other errors.
	Signed, Failed, Shed uint64
}

// Stats does not ask the holder.
func (q *Queue) Stats() Stats {
	return Stats{q.Down() == nil, q.scheduler.waiting(), q.signed.Load(), q.failed.Load(), q.shed.Load()}
}
