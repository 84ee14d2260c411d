package holder

import (
	"container/list"
	"context"
	"errors"
	"net/netip"
	"sync"

	"github.com/sig0proxy/sig0proxy/internal/state/budget"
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
	// From is the request's source.
	From budget.Source
}

// ErrBusy is a signature that found no room in the queue, or waited there too long.
var ErrBusy = errors.New("too many signatures are waiting for the host key's holder")

// A line gives out one turn at a time: by rank, within that to each source in turn, and
// within that in order of arrival. Each rank has room of its own, so that none can crowd
// out another.
type line struct {
	room int

	mu    sync.Mutex
	taken bool
	lanes [ranks]lane
}

type lane struct {
	// room is made for the first that waits.
	room *budget.Shares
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
	share  budget.Share
	called chan struct{}
	// source is in its lane's list, and place in its source's.
	source, place *list.Element
}

// add returns nil if there is no room.
func (l *lane) add(t Ticket, room int) *waiter {
	if l.room == nil {
		l.room, l.bySource = budget.NewShares(room, room), map[sourceKey]*list.Element{}
	}
	w := &waiter{share: l.room.For(t.From), called: make(chan struct{})}
	if !w.share.Grow(max(t.Weight, 1)) {
		return nil
	}
	key := sourceKey{budget.NetworkOf(t.From.Addr), t.From.Proven}
	if w.source = l.bySource[key]; w.source == nil {
		w.source = l.sources.PushBack(&source{key: key})
		l.bySource[key] = w.source
	}
	w.place = w.source.Value.(*source).waiters.PushBack(w)
	l.waiting++
	return w
}

func (l *lane) remove(w *waiter) {
	from := w.source.Value.(*source)
	if from.waiters.Remove(w.place); from.waiters.Len() == 0 {
		l.sources.Remove(w.source)
		delete(l.bySource, from.key)
	}
	w.share.Release()
	l.waiting--
}

// callNext gives the turn to a waiter, of which there must be one.
func (l *lane) callNext() {
	w := l.sources.Front().Value.(*source).waiters.Front().Value.(*waiter)
	l.sources.MoveToBack(w.source)
	l.remove(w)
	close(w.called)
}

// enter waits for the turn, which leave passes on.
func (l *line) enter(ctx context.Context, t Ticket) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.taken {
		l.taken = true
		return nil
	}
	lane := &l.lanes[t.Rank]
	w := lane.add(t, l.room)
	if w == nil {
		return ErrBusy
	}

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
		lane.remove(w)
		return ErrBusy
	}
}

func (l *line) leave() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for i := range l.lanes {
		if lane := &l.lanes[len(l.lanes)-1-i]; lane.waiting > 0 {
			lane.callNext()
			return
		}
	}
	l.taken = false
}

func (l *line) waiting() (n int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for i := range l.lanes {
		n += l.lanes[i].waiting
	}
	return n
}
