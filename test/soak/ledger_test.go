package soak

import (
	"slices"
	"sync"
	"sync/atomic"
)

// A moment orders what the clients did. 0 is never.
type moment int64

// An update is one that a client made, however often it was then sent.
type update struct {
	id      updateID
	kind    string
	slot    int
	empties bool
	// forbidden, unless it is empty, is the promise that the update breaks if it gets through.
	forbidden string

	began, acknowledged moment
	// forwarded is how often a gateway sent it towards the primary.
	forwarded int
}

// wholeZone stands for the slot in the sight of a transfer.
const wholeZone = -1

// A sight is an answer or a transfer that a client believed.
type sight struct {
	kind         string
	slot         int
	began, ended moment
	text         string
	// serial is that of its SOA record, if it has one.
	serial int
}

// A ledger records what clients did and saw. It is safe for concurrent use.
type ledger struct {
	clock atomic.Int64

	mu      sync.Mutex
	updates []update // by ID, less one
	sights  []sight
	// successes counts the updates that have been acknowledged.
	successes int
	// broken has the faults that a client could judge at once.
	broken findings
}

func (l *ledger) now() moment { return moment(l.clock.Add(1)) }

// begin gives an update its ID.
func (l *ledger) begin(u update) update {
	l.mu.Lock()
	defer l.mu.Unlock()
	u.id, u.began = updateID(len(l.updates)+1), l.now()
	l.updates = append(l.updates, u)
	return u
}

func (l *ledger) acknowledge(id updateID) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if u := &l.updates[id-1]; u.acknowledged == 0 {
		u.acknowledged = l.now()
		l.successes++
	}
}

func (l *ledger) acknowledged() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.successes
}

func (l *ledger) forbid(id updateID, promise string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.updates[id-1].forbidden = promise
}

func (l *ledger) noteBroken(promise, example string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.broken.note(true, promise, example)
}

// noteForwarded sees what the journal cannot: an update that is applied twice in a
// row changes nothing the second time.
func (l *ledger) noteForwarded(request []byte) {
	id, ok := updateIn(request)
	l.mu.Lock()
	defer l.mu.Unlock()
	if ok && id > 0 && int(id) <= len(l.updates) {
		l.updates[id-1].forwarded++
	}
}

func (l *ledger) noteSight(s sight) {
	l.mu.Lock()
	defer l.mu.Unlock()
	s.ended = l.now()
	l.sights = append(l.sights, s)
}

func (l *ledger) read() ([]update, []sight) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.updates), slices.Clone(l.sights)
}
