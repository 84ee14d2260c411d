package names

import (
	"sync"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names/internal/entry"
)

// mostWorkers bounds the zones whose records are being removed at one time.
const mostWorkers = 256

// A dueName is one that waits for expiry.
type dueName struct {
	name wire.Name
	// client has its turn with the others of the zone.
	client string
	since  entry.Time
	// toRelease means that the operator has ordered its release.
	toRelease bool
}

// A dueQueue has the names that are due, each once, so it is no larger than the ledger. Each zone
// has a worker of its own, and within a zone the clients take turns. So neither a silent server
// nor a client with many leases holds up the others.
type dueQueue struct {
	mu sync.Mutex
	// names has those that wait, and those that a worker is at.
	names   map[wire.Name]bool
	zones   map[wire.Name]*zoneQueue
	workers int
}

type zoneQueue struct {
	byClient map[string][]dueName
	// turns has the keys of byClient, the next first.
	turns     []string
	hasWorker bool
}

func newDueQueue() *dueQueue {
	return &dueQueue{names: map[wire.Name]bool{}, zones: map[wire.Name]*zoneQueue{}}
}

func (q *dueQueue) has(name wire.Name) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.names[name]
}

func (q *dueQueue) add(zone wire.Name, due dueName) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.names[due.name] {
		return
	}
	z := q.zones[zone]
	if z == nil {
		z = &zoneQueue{byClient: map[string][]dueName{}}
		q.zones[zone] = z
	}
	if len(z.byClient[due.client]) == 0 {
		z.turns = append(z.turns, due.client)
	}
	q.names[due.name], z.byClient[due.client] = true, append(z.byClient[due.client], due)
}

// assign returns the zones that are to get a worker. Each of those must call retire.
func (q *dueQueue) assign() (zones []wire.Name) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for zone, z := range q.zones {
		if !z.hasWorker && q.workers < mostWorkers {
			z.hasWorker, zones = true, append(zones, zone)
			q.workers++
		}
	}
	return zones
}

func (q *dueQueue) retire(zone wire.Name) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.workers--
	q.zones[zone].hasWorker = false
	if len(q.zones[zone].turns) == 0 {
		delete(q.zones, zone)
	}
}

// take returns up to n names of a zone. They must be given to done.
func (q *dueQueue) take(zone wire.Name, n int) (batch []dueName) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for z := q.zones[zone]; len(batch) < n && len(z.turns) > 0; {
		client := z.turns[0]
		waiting := z.byClient[client]
		batch, z.turns = append(batch, waiting[0]), z.turns[1:]
		if len(waiting) > 1 {
			z.byClient[client], z.turns = waiting[1:], append(z.turns, client)
		} else {
			delete(z.byClient, client)
		}
	}
	return batch
}

func (q *dueQueue) done(batch []dueName) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, due := range batch {
		delete(q.names, due.name)
	}
}
