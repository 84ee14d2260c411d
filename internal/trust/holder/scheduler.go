package holder

import (
	"container/list"
	"context"
	"errors"
	"net/netip"
	"sync"

	"github.com/sig0proxy/sig0proxy/internal/base/budget"
)

// A Rank is the priority of a signature. Each rank is served before all lower ones.
type Rank uint8

// The ranks, from the lowest.
const (
	// Stranger is for a request that is not verified, and its reply.
	Stranger Rank = iota
	// Handshake is for TLS, whose client has at least proved its address.
	Handshake
	// Verified is for a verified client's query, and its reply.
	Verified
	// Granted is for an update, a transfer or a NOTIFY that the policy allows.
	Granted
	// Outcome is for the reply to an update that has been sent upstream.
	Outcome
	ranks
)

// A Ticket describes a request to a [Queue].
type Ticket struct {
	Rank Rank
	// Weight is how much of its rank's capacity it takes while it waits. It counts as at least 1.
	Weight int
	// From is the request's source.
	From budget.Source
}

// ErrBusy means that the queue was full, or that a signature waited in it too long.
var ErrBusy = errors.New("too many signatures are waiting for the host key's holder")

// A scheduler gives out one turn at a time: by rank, then round-robin among sources, then in
// order of arrival. Each rank has its own capacity, so that one cannot crowd out another.
type scheduler struct {
	capacity int

	mu     sync.Mutex
	taken  bool
	byRank [ranks]rankQueue
}

type rankQueue struct {
	// capacity is nil until the first request waits.
	capacity *budget.Shares
	// sources has those with waiters, the next to be served first.
	sources  list.List // of *source
	bySource map[sourceKey]*list.Element
	waiting  int
}

type sourceKey struct {
	network netip.Prefix
	proven  bool
}

type source struct {
	key     sourceKey
	waiters list.List // of *waiter
}

type waiter struct {
	share budget.Share
	ready chan struct{}
	// source is an element of rankQueue.sources, and element one of source.waiters.
	source, element *list.Element
}

// add returns nil if the rank, or the source's share of it, is full.
func (q *rankQueue) add(t Ticket, capacity int) *waiter {
	if q.capacity == nil {
		q.capacity, q.bySource = budget.NewShares(capacity, capacity), map[sourceKey]*list.Element{}
	}
	w := &waiter{share: q.capacity.For(t.From), ready: make(chan struct{})}
	if !w.share.Grow(max(t.Weight, 1)) {
		return nil
	}
	key := sourceKey{budget.NetworkOf(t.From.Addr), t.From.Proven}
	if w.source = q.bySource[key]; w.source == nil {
		w.source = q.sources.PushBack(&source{key: key})
		q.bySource[key] = w.source
	}
	w.element = w.source.Value.(*source).waiters.PushBack(w)
	q.waiting++
	return w
}

func (q *rankQueue) remove(w *waiter) {
	from := w.source.Value.(*source)
	from.waiters.Remove(w.element)
	if from.waiters.Len() == 0 {
		q.sources.Remove(w.source)
		delete(q.bySource, from.key)
	}
	w.share.Release()
	q.waiting--
}

// wakeNext gives the turn to the next waiter. There must be one.
func (q *rankQueue) wakeNext() {
	w := q.sources.Front().Value.(*source).waiters.Front().Value.(*waiter)
	q.sources.MoveToBack(w.source)
	q.remove(w)
	close(w.ready)
}

// acquire waits for the turn. release passes it on.
func (s *scheduler) acquire(ctx context.Context, t Ticket) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.taken {
		s.taken = true
		return nil
	}
	queue := &s.byRank[t.Rank]
	w := queue.add(t, s.capacity)
	if w == nil {
		return ErrBusy
	}

	s.mu.Unlock()
	select {
	case <-w.ready:
	case <-ctx.Done():
	}
	s.mu.Lock()

	select {
	case <-w.ready: // Take the turn even if ctx has ended too, or it would be lost.
		return nil
	default:
		queue.remove(w)
		return ErrBusy
	}
}

func (s *scheduler) release() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for i := range s.byRank {
		if queue := &s.byRank[len(s.byRank)-1-i]; queue.waiting > 0 {
			queue.wakeNext()
			return
		}
	}
	s.taken = false
}

func (s *scheduler) waiting() (n int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for i := range s.byRank {
		n += s.byRank[i].waiting
	}
	return n
}
