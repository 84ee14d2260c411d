package replay

import (
	"cmp"
	"container/heap"
	"context"
	"fmt"
	"slices"
	"sync"
	"time"
)

const memorySpec = "memory"

var errClosed = fmt.Errorf("%w: it is closed", ErrUnavailable)

// memory is the store of a single process. Its callers do the expiring.
type memory struct {
	capacity int
	now      func() time.Time
	closed   chan struct{}

	mu       sync.Mutex
	entries  map[[32]byte]*entry
	byExpiry queue
	traces   traces
}

// An entry is a remembered mark.
type entry struct {
	digest [32]byte
	expiry int64
	update *update
	// position is the entry's index in the queue, or -1 once it has left.
	position int
}

// An update has a flight at first, and then an outcome unless it was released.
type update struct {
	flight  *flight
	outcome string
}

// A flight is what an update needs only until it is settled.
type flight struct {
	store   *memory
	update  *update
	entries []*entry
	settled chan struct{}
}

func newMemory(capacity int) *memory {
	return &memory{
		capacity: capacity, now: time.Now, closed: make(chan struct{}),
		entries: map[[32]byte]*entry{}, traces: traces{byName: map[[32]byte]*touch{}},
	}
}

func (s *memory) Begin(ctx context.Context, marks []Mark) (Claim, []byte, error) {
	for {
		u, f, mine, err := s.remember(marks)
		if err != nil {
			return nil, nil, err
		}
		if mine {
			return &claim{ledger: f}, nil, nil
		}
		if f != nil {
			select {
			case <-f.settled:
			case <-ctx.Done():
				return nil, nil, ErrInFlight
			case <-s.closed:
				return nil, nil, errClosed
			}
		}
		if u.outcome != "" {
			return nil, []byte(u.outcome), nil
		}
	}
}

// remember adds the marks that are new, and returns the update that they belong
// to, with its flight if it is not settled.
func (s *memory) remember(marks []Mark) (u *update, f *flight, mine bool, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := s.expire()
	if s.entries == nil {
		return nil, nil, false, errClosed
	}
	if marks, err = distinct(marks, now); err != nil {
		return nil, nil, false, err
	}
	var (
		fresh []Mark
		kin   *update
	)
	for _, m := range marks {
		switch e := s.entries[m.Digest]; {
		case e == nil:
			fresh = append(fresh, m)
		case m.Shared:
			kin = cmp.Or(kin, e.update)
			s.lengthen(e, m)
		case u == nil, u.flight != nil && e.update.flight == nil: // An outcome is better than a wait.
			u = e.update
		}
	}
	ambiguous := u == nil && kin != nil
	if ambiguous {
		u, fresh = kin, slices.DeleteFunc(fresh, func(m Mark) bool { return !m.Shared })
	}
	if len(s.entries)+len(fresh) > s.capacity {
		return nil, nil, false, ErrFull
	}
	if mine = u == nil; mine {
		u = new(update)
		u.flight = &flight{store: s, update: u, settled: make(chan struct{})}
	}
	for _, m := range fresh {
		s.insert(m, u)
	}
	if ambiguous {
		return nil, nil, false, ErrAmbiguous
	}
	return u, u.flight, mine, nil
}

// lengthen makes e last through m's window.
func (s *memory) lengthen(e *entry, m Mark) {
	expiry := m.expiry()
	if e.update.flight != nil {
		expiry += margin.Milliseconds()
	}
	if expiry > e.expiry {
		e.expiry = expiry
		heap.Fix(&s.byExpiry, e.position)
	}
}

func (s *memory) insert(m Mark, u *update) {
	e := &entry{digest: m.Digest, expiry: m.expiry(), update: u}
	if u.flight != nil {
		e.expiry += margin.Milliseconds()
		u.flight.entries = append(u.flight.entries, e)
	}
	s.entries[e.digest] = e
	heap.Push(&s.byExpiry, e)
}

func (s *memory) remove(e *entry) {
	delete(s.entries, e.digest)
	heap.Remove(&s.byExpiry, e.position)
}

// expire removes the entries whose time has come, and returns the time.
func (s *memory) expire() (now int64) {
	now = s.now().UnixMilli()
	for len(s.byExpiry) > 0 && s.byExpiry[0].expiry <= now {
		s.remove(s.byExpiry[0])
	}
	return now
}

func (f *flight) record(_ context.Context, outcome []byte) error { return f.settle(string(outcome)) }

func (f *flight) forget(context.Context) error { return f.settle("") }

func (f *flight) settle(outcome string) error {
	s := f.store
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.entries == nil {
		return errClosed
	}
	if f.update.flight == nil {
		return nil
	}
	for _, e := range f.entries {
		switch {
		case e.position < 0:
		case outcome == "":
			s.remove(e)
		default:
			e.expiry -= margin.Milliseconds()
			heap.Fix(&s.byExpiry, e.position)
		}
	}
	*f.update = update{outcome: outcome}
	close(f.settled)
	return nil
}

func (s *memory) Touch(_ context.Context, names [][32]byte, mine Trace, until time.Time) (Trace, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.entries == nil {
		return Trace{}, errClosed
	}
	return s.traces.touch(names, mine, until.UnixMilli(), s.now().UnixMilli())
}

func (s *memory) Ping(context.Context) error {
	select {
	case <-s.closed:
		return errClosed
	default:
		return nil
	}
}

func (s *memory) Len() (int, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.expire()
	return len(s.entries), true
}

func (s *memory) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.entries != nil {
		s.entries, s.byExpiry = nil, nil
		close(s.closed)
	}
	return nil
}

// queue is a heap of entries, with the first to expire on top.
type queue []*entry

func (q queue) Len() int           { return len(q) }
func (q queue) Less(i, j int) bool { return q[i].expiry < q[j].expiry }

func (q queue) Swap(i, j int) {
	q[i], q[j] = q[j], q[i]
	q[i].position, q[j].position = i, j
}

func (q *queue) Push(x any) {
	e := x.(*entry)
	e.position = len(*q)
	*q = append(*q, e)
}

func (q *queue) Pop() any {
	last := len(*q) - 1
	e := (*q)[last]
	e.position = -1
	*q = slices.Delete(*q, last, last+1)
	return e
}
