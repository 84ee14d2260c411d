// Package order is the stage that keeps the updates of one connection in the order in
// which they were sent, wherever they share a name. Others stay concurrent.
//
// A Queue is safe for concurrent use. It holds only requests in progress, which the
// proxy bounds.
package order

import (
	"context"
	"hash/maphash"
	"net/netip"
	"slices"
	"sync"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
)

var seed = maphash.MakeSeed()

// A Queue holds the updates in progress. The zero Queue is empty.
type Queue struct {
	mu sync.Mutex
	// lines has each connection's, oldest first.
	lines map[netip.AddrPort][]*Turn
}

// A Turn is the place of one update. A nil Turn never waits.
type Turn struct {
	queue      *Queue
	connection netip.AddrPort
	// names are sorted hashes. Two that collide cost only a wait.
	names []uint64
	left  chan struct{}
	// spoiled is guarded by the queue's lock.
	spoiled bool
}

// Enter puts an update behind those that its connection has sent before. It does not
// block, and must be called in the order of their arrival.
func (q *Queue) Enter(connection netip.AddrPort, update *wire.Message) *Turn {
	t := &Turn{queue: q, connection: connection, left: make(chan struct{})}
	for name := range update.UpdatedNames() {
		t.names = append(t.names, maphash.String(seed, string(name)))
	}
	slices.Sort(t.names)

	q.mu.Lock()
	defer q.mu.Unlock()
	if q.lines == nil {
		q.lines = map[netip.AddrPort][]*Turn{}
	}
	q.lines[connection] = append(q.lines[connection], t)
	return t
}

// Wait returns once every earlier update that shares a name has ended.
func (t *Turn) Wait(ctx context.Context) error {
	for t != nil {
		earlier, err := t.behind()
		if earlier == nil {
			return err
		}
		select {
		case <-earlier.left:
		case <-ctx.Done():
			return refusal.EarlierUpdateFailed.Because(ctx.Err())
		}
	}
	return nil
}

// behind returns the latest update that t has to wait for, if any.
func (t *Turn) behind() (*Turn, error) {
	t.queue.mu.Lock()
	defer t.queue.mu.Unlock()
	if t.spoiled {
		return nil, refusal.EarlierUpdateFailed
	}
	line := t.queue.lines[t.connection]
	for _, earlier := range slices.Backward(line[:slices.Index(line, t)]) {
		if t.sharesName(earlier) {
			return earlier, nil
		}
	}
	return nil, nil
}

// Leave ends the turn. An update that has failed may yet be applied, or be sent again,
// so those that were waiting for it fail too rather than overtake it.
func (t *Turn) Leave(failed bool) {
	if t == nil {
		return
	}
	q := t.queue
	q.mu.Lock()
	defer q.mu.Unlock()
	line := q.lines[t.connection]
	i := slices.Index(line, t)
	for _, later := range line[i+1:] {
		later.spoiled = later.spoiled || failed && t.sharesName(later)
	}
	if q.lines[t.connection] = slices.Delete(line, i, i+1); len(line) == 1 {
		delete(q.lines, t.connection)
	}
	close(t.left)
}

func (t *Turn) sharesName(other *Turn) bool {
	few, many := t.names, other.names
	if len(few) > len(many) {
		few, many = many, few
	}
	return slices.ContainsFunc(few, func(name uint64) bool {
		_, found := slices.BinarySearch(many, name)
		return found
	})
}
