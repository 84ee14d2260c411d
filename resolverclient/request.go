package resolverclient

import (
	"bytes"
	"context"
	"sync"
	"time"
)

// A requestLink sends each message on a goroutine of its own, as HTTP and QUIC need.
type requestLink struct {
	roundTripper
	shard  *shard
	conn   *connection
	ctx    context.Context // Ends when the link is closed.
	cancel context.CancelFunc
}

// A roundTripper is the protocol under a requestLink.
type roundTripper interface {
	// roundTrip returns a reply that answers r. It must send no byte of the message unless
	// [request.commit] has reported true.
	roundTrip(ctx context.Context, r *request) (Reply, error)
	// failed learns what it can from an error of roundTrip. It runs under the shard's lock.
	failed(a *attempt, cause error)
}

func (s *shard) newRequestLink(conn *connection, protocol roundTripper) *requestLink {
	ctx, cancel := context.WithCancel(s.ctx)
	return &requestLink{protocol, s, conn, ctx, cancel}
}

func (k *requestLink) send(a *attempt) error {
	r, id := &request{msg: bytes.Clone(a.call.Message), deadline: a.call.deadline}, a.id
	a.request = r
	k.shard.wg.Go(func() { k.run(r, id) })
	return nil
}

func (k *requestLink) run(r *request, id uint16) {
	s := k.shard
	var reply Reply
	err := s.guard.Try(func() (err error) {
		reply, err = k.roundTrip(k.ctx, r)
		return err
	})
	if err == nil {
		s.deliverAs(k.conn, id, reply)
		return
	}
	if k.ctx.Err() != nil || !time.Now().Before(r.deadline) {
		return // The call has ended, or the next tick will time it out.
	}
	s.mu.Lock()
	defer s.unlock()
	if a, waiting := k.conn.ids.Find(id); waiting && a.request == r {
		k.failed(a, err)
		s.lose(a, err, time.Now())
	}
}

func (*requestLink) recall(a *attempt) bool { return a.request.recall() }

func (k *requestLink) close() { k.cancel() }

// A request is one message on a requestLink. Of commit and recall, the first to be called wins.
type request struct {
	msg      []byte
	deadline time.Time

	decided   sync.Once
	committed bool
}

// commit reports whether the message may be sent.
func (r *request) commit() bool {
	r.decided.Do(func() { r.committed = true })
	return r.committed
}

// recall reports whether the message will never be sent.
func (r *request) recall() bool {
	r.decided.Do(func() {})
	return !r.committed
}
