package holder

import (
	"container/list"
	"context"
	"errors"
	"sync"
)

// A Rank says how soon a signature is made. Each goes before all the lower ones.
type Rank uint8

// The ranks, from the lowest.
const (
	// Stranger is for a request that is not verified, and its reply.
	Stranger Rank = iota
	// Handshake is for TLS, whose client at least owns its address.
	Handshake
	// Verified is for a verified client's query, and its reply.
	Verified
	// Granted is for an update, a transfer or a NOTIFY that the policy allows.
	Granted
	// Outcome is for the reply to an update that has left.
	Outcome
	ranks
)

// A Ticket is a request's claim to a place in a [Queue].
type Ticket struct {
	Rank Rank
	// Weight is how much of its rank's room it takes while it waits. It counts as at least 1.
	Weight int
}

// ErrBusy is a signature that found no room in the queue, or waited there too long.
var ErrBusy = errors.New("too many signatures are waiting for the host key's holder")

// A line gives out one turn at a time: by rank, and within that in order of arrival. Each
// rank has room of its own, so that none can crowd out another.
type line struct {
	room int

	mu    sync.Mutex
	taken bool
	lanes [ranks]lane
}

type lane struct {
	waiters list.List // of *waiter
	weight  int
}

type waiter struct {
	weight int
	called chan struct{}
}

func (l *lane) remove(place *list.Element) *waiter {
	w := l.waiters.Remove(place).(*waiter)
	l.weight -= w.weight
	return w
}

// enter waits for the turn, which leave passes on.
func (l *line) enter(ctx context.Context, t Ticket) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	lane := &l.lanes[t.Rank]
	switch {
	case !l.taken:
		l.taken = true
		return nil
	case lane.weight >= l.room:
		return ErrBusy
	}
	w := &waiter{max(t.Weight, 1), make(chan struct{})}
	place := lane.waiters.PushBack(w)
	lane.weight += w.weight

	l.mu.Unlock()
	select {
	case <-w.called:
	case <-ctx.Done():
	}
	l.mu.Lock()

	select {
	case <-w.called: // Perhaps only just, but nobody else will take this turn.
		return nil
	default:
		lane.remove(place)
		return ErrBusy
	}
}

func (l *line) leave() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for i := range l.lanes {
		if lane := &l.lanes[len(l.lanes)-1-i]; lane.weight > 0 {
			close(lane.remove(lane.waiters.Front()).called)
			return
		}
	}
	l.taken = false
}

func (l *line) waiting() (n int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for i := range l.lanes {
		n += l.lanes[i].waiters.Len()
	}
	return n
}
