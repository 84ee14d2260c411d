// Package order is the stage that keeps the updates of one connection in the order in
// which they were sent, wherever they share a name. Others stay concurrent.
//
// A Queue is safe for concurrent use. It has only requests in progress, whose number the proxy limits.
// The work for an update grows with its names, and not with the queue.
package order

import (
	"context"
	"hash/maphash"
	"net/netip"
	"sync"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
)

var seed = maphash.MakeSeed()

// A Queue has the updates in progress. The zero Queue is empty.
type Queue struct {
	mu sync.Mutex
	// latest has, for each connection, the last update of each name.
	latest map[netip.AddrPort]map[uint64]*Turn
}

// A Turn is the place of one update. One goroutine calls Wait and then Leave. A nil Turn never waits.
type Turn struct {
	queue      *Queue
	connection netip.AddrPort
	// names are hashes. Two that collide cost only a wait.
	names []uint64
	// earlier are the updates that it waits for. Each waits for those before it.
	earlier []*Turn
	left    chan struct{}
	// failed is set before left is closed.
	failed bool
}

// Enter puts an update behind those that its connection has sent before. It does not
// block, and must be called in the order of their arrival.
func (q *Queue) Enter(connection netip.AddrPort, update *wire.Message) *Turn {
	t := &Turn{queue: q, connection: connection, left: make(chan struct{})}
	for name := range update.UpdatedNames() {
		t.names = append(t.names, maphash.String(seed, string(name)))
	}

	q.mu.Lock()
	defer q.mu.Unlock()
	if q.latest == nil {
		q.latest = map[netip.AddrPort]map[uint64]*Turn{}
	}
	latest := q.latest[connection]
	if latest == nil {
		latest = map[uint64]*Turn{}
		q.latest[connection] = latest
	}
	for _, name := range t.names {
		if earlier := latest[name]; earlier != nil && earlier != t {
			t.earlier = append(t.earlier, earlier)
		}
		latest[name] = t
	}
	return t
}

// Wait returns once every earlier update that shares a name has ended. If one has failed, t fails too:
// that update may still be applied or sent again, and t must not overtake it.
func (t *Turn) Wait(ctx context.Context) (err error) {
	if t == nil {
		return nil
	}
	for _, earlier := range t.earlier { // Even after a failure, since later updates wait only for t.
		select {
		case <-earlier.left:
		case <-ctx.Done():
			return refusal.EarlierUpdateFailed.Because(ctx.Err())
		}
		if earlier.failed {
			err = refusal.EarlierUpdateFailed
		}
	}
	return err
}

// Leave ends the turn. If it has failed, so do those that wait for it.
func (t *Turn) Leave(failed bool) {
	if t == nil {
		return
	}
	q := t.queue
	q.mu.Lock()
	defer q.mu.Unlock()
	latest := q.latest[t.connection]
	for _, name := range t.names {
		if latest[name] == t {
			delete(latest, name)
		}
	}
	if len(latest) == 0 {
		delete(q.latest, t.connection)
	}
	t.failed, t.names, t.earlier = failed, nil, nil
	close(t.left)
}
