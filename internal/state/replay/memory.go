package replay

import (
	"cmp"
	"container/heap"
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/base/remedy"
	"github.com/sig0proxy/sig0proxy/internal/base/spans"
	"github.com/sig0proxy/sig0proxy/internal/state/statefile"
	"github.com/sig0proxy/sig0proxy/internal/state/storeerr"
)

// RaiseCapacity is the remedy for a store that is full of marks.
const RaiseCapacity = "raise REPLAY_CAPACITY, or wait for marks to expire, which most do within five minutes"

// Memory is the Store of a single process. With a journal it is the file store. It has no goroutine:
// expired marks are removed during calls.
type Memory struct {
	capacity int
	now      func() instant
	closed   chan struct{}

	mu         sync.Mutex
	entries    map[[32]byte]*entry
	byDeadline queue
	// forgotten has the [storedSecond] of each signature's mark that has expired.
	forgotten spans.Set
	// cramped says that the last update with new marks found no room for them.
	cramped bool
	traces  traces
	journal journal
}

// An entry is a remembered mark.
type entry struct {
	digest [32]byte
	// expiry is by the wall clock, and deadline by the steady one.
	expiry, deadline int64
	update           *update
	// position is the entry's index in the queue, or -1 once it has left.
	position int
}

// An update has a flight at first, and then an outcome unless it was released.
type update struct {
	flight  *flight
	outcome string
}

// A flight is what an update needs only until it completes.
type flight struct {
	store   *Memory
	update  *update
	entries []*entry
	// outgrown are the entries as they were before they were lengthened. A release must remove them
	// from the file too.
	outgrown  []entry
	completed chan struct{}
}

// InMemory returns a Store for up to capacity marks.
func InMemory(capacity int) *Memory {
	return &Memory{
		capacity: capacity, now: systemClock, closed: make(chan struct{}),
		entries: map[[32]byte]*entry{}, traces: traces{byName: map[[32]byte]*touch{}},
	}
}

// Begin is [Store.Begin].
func (s *Memory) Begin(ctx context.Context, marks []Mark) (Pending, []byte, error) {
	for {
		found, err := s.remember(marks)
		if err != nil {
			return nil, nil, err
		}
		// Only an update that will be sent needs the flush to succeed. For repeats, the file retries
		// by itself.
		switch err := flushed(ctx, found.batch); {
		case found.mine && err != nil:
			_, _ = found.flight.complete("") // It fails only if the store is closed.
			return nil, nil, err
		case found.mine:
			return &pendingUpdate{completer: found.flight}, nil, nil
		case found.ambiguous:
			return nil, nil, ErrAmbiguous
		case found.update == lost:
			return nil, nil, ErrInFlight
		case found.flight != nil:
			select {
			case <-found.flight.completed:
			case <-ctx.Done():
				return nil, nil, ErrInFlight
			case <-s.closed:
				return nil, nil, storeerr.ErrClosed
			}
		}
		if outcome := found.update.outcome; outcome != "" {
			return nil, []byte(outcome), nil
		}
	}
}

// A finding is the update that some marks belong to, with its flight if it has not completed.
type finding struct {
	update          *update
	flight          *flight
	mine, ambiguous bool
	// batch has the changes, if there is a file.
	batch *statefile.Batch
}

// remember adds the marks that are new.
func (s *Memory) remember(marks []Mark) (found finding, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := s.expire()
	if s.entries == nil {
		return found, storeerr.ErrClosed
	}
	if marks, err = distinct(marks, now.wall); err != nil {
		return found, err
	}
	var (
		fresh, shared []Mark
		u, kin        *update
	)
	for _, m := range marks {
		switch e := s.entries[m.Digest]; {
		case e == nil:
			fresh = append(fresh, m)
		case m.Shared:
			kin, shared = cmp.Or(kin, e.update), append(shared, m)
		case u == nil, u.outcome == "" && e.update.outcome != "": // An outcome is better than a wait.
			u = e.update
		}
	}
	if found.ambiguous = u == nil && kin != nil; found.ambiguous {
		u, fresh = kin, slices.DeleteFunc(fresh, func(m Mark) bool { return !m.Shared })
	}
	if err := s.doubt(fresh); u == nil && err != nil {
		return found, err
	}
	if len(fresh) > 0 {
		if s.cramped = len(s.entries)+len(fresh) > s.capacity; s.cramped {
			return found, s.errFull()
		}
		if err := s.journal.ready(); err != nil {
			return found, err
		}
	}
	if found.mine = u == nil; found.mine {
		u = new(update)
		u.flight = &flight{store: s, update: u, completed: make(chan struct{})}
	}
	for _, m := range shared {
		s.lengthen(s.entries[m.Digest], m, now)
	}
	for _, m := range fresh {
		s.insert(m, u, now)
	}
	found.update, found.flight, found.batch = u, u.flight, s.journal.stage()
	return found, nil
}

// doubt returns an error if marks that the store lacks may yet be those of a replay.
func (s *Memory) doubt(fresh []Mark) error {
	switch {
	case slices.ContainsFunc(fresh, s.hasImported):
		return ErrInFlight
	case slices.ContainsFunc(fresh, func(m Mark) bool { return s.hasForgotten(m.expiry()) }):
		return ErrForgotten
	}
	return nil
}

func (s *Memory) hasForgotten(expiry int64) bool {
	return !isLocal(expiry) && s.forgotten.Has(storedSecond(expiry))
}

func (s *Memory) errFull() error {
	return remedy.With(fmt.Errorf("%w: it holds %d of %d marks", ErrFull, len(s.entries), s.capacity), RaiseCapacity)
}

// expiry returns when m may be forgotten as a mark of u.
func (u *update) expiry(m Mark) int64 {
	if u.flight != nil {
		return m.expiry() + margin.Milliseconds()
	}
	return m.expiry()
}

// lengthen makes e last through m's window.
func (s *Memory) lengthen(e *entry, m Mark, now instant) {
	if expiry := e.update.expiry(m); expiry > e.expiry {
		// Keep the earlier record. If it were removed and the write of the later one failed, none
		// would be left.
		if f := e.update.flight; f != nil && s.journal.file != nil {
			f.outgrown = append(f.outgrown, *e)
		}
		e.expiry, e.deadline = expiry, max(e.deadline, now.deadline(expiry, longestLife))
		heap.Fix(&s.byDeadline, e.position)
		s.journal.putMark(e)
	}
}

func (s *Memory) insert(m Mark, u *update, now instant) {
	e := &entry{digest: m.Digest, expiry: u.expiry(m), deadline: now.deadline(u.expiry(m), longestLife), update: u}
	if u.flight != nil {
		u.flight.entries = append(u.flight.entries, e)
	}
	s.add(e)
	s.journal.putMark(e)
}

func (s *Memory) add(e *entry) {
	s.entries[e.digest] = e
	heap.Push(&s.byDeadline, e)
}

func (s *Memory) remove(e *entry) {
	delete(s.entries, e.digest)
	heap.Remove(&s.byDeadline, e.position)
}

// expire removes the entries whose time has come by both clocks, and returns the time.
func (s *Memory) expire() instant {
	now := s.now()
	for len(s.byDeadline) > 0 && s.byDeadline[0].deadline <= now.steady {
		switch e := s.byDeadline[0]; {
		case isLocal(e.expiry):
			s.remove(e)
		case e.expiry > now.wall:
			e.deadline = now.deadline(e.expiry, recheck)
			heap.Fix(&s.byDeadline, 0)
		default:
			s.forgotten.Add(e.storedExpiry() / 1000)
			s.remove(e)
		}
	}
	return now
}

// record does not wait for the disk. A kill just after it leaves the outcome unknown.
func (f *flight) record(_ context.Context, outcome []byte) error {
	_, err := f.complete(string(outcome))
	return err
}

func (f *flight) forget(ctx context.Context) error {
	batch, err := f.complete("")
	if batch != nil {
		err := batch.WaitForRemovals(ctx)
		if ctx.Err() == nil { // They are written either way.
			return storeerr.FromFile(err)
		}
	}
	return err
}

func (f *flight) complete(outcome string) (*statefile.Batch, error) {
	s := f.store
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.entries == nil {
		return nil, storeerr.ErrClosed
	}
	if f.update.flight == nil {
		return nil, nil
	}
	if outcome == "" {
		for _, e := range f.outgrown {
			s.journal.dropMark(&e)
		}
	}
	f.update.outcome = outcome
	for _, e := range f.entries {
		switch {
		case e.position < 0:
		case outcome == "":
			s.journal.dropMark(e)
			s.remove(e)
		default:
			s.journal.putMark(e)
			e.expiry, e.deadline = e.expiry-margin.Milliseconds(), e.deadline-margin.Milliseconds()
			heap.Fix(&s.byDeadline, e.position)
		}
	}
	f.update.flight = nil
	close(f.completed)
	return s.journal.stage(), nil
}

// Touch is [Store.Touch].
func (s *Memory) Touch(ctx context.Context, names [][32]byte, mine Trace, until time.Time) (Trace, error) {
	last, clearing, err := s.touch(names, mine, until)
	if clearing == nil {
		return last, err
	}
	if err := clearing.WaitForRemovals(ctx); err != nil {
		return Trace{}, storeerr.FromFile(err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.journal.clearing == clearing {
		s.journal.clearing = nil
	}
	return last, nil
}

// touch also returns the batch to wait for, if any. A new trace shares its mark's flush.
func (s *Memory) touch(names [][32]byte, mine Trace, until time.Time) (Trace, *statefile.Batch, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.entries == nil {
		return Trace{}, nil, storeerr.ErrClosed
	}
	clears := mine == Trace{}
	if err := s.journal.ready(); err != nil && !clears {
		return Trace{}, nil, err
	}
	last, err := s.traces.touch(names, mine, until.UnixMilli(), s.now(), &s.journal)
	if clears {
		return last, s.journal.stageClearing(), err
	}
	s.journal.stage()
	return last, nil, err
}

// Ping checks that the store would take a new update.
func (s *Memory) Ping(ctx context.Context) error {
	if file := s.file(); file != nil {
		if err := file.Ping(ctx); err != nil {
			return storeerr.FromFile(err)
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	now := s.expire()
	switch room := s.capacity - len(s.entries); {
	case s.entries == nil:
		return storeerr.ErrClosed
	case room < 1, room == 1 && s.cramped: // A SIGZERO leaves two marks.
		return s.errFull()
	case s.hasForgotten(now.usualExpiry()):
		return ErrForgotten
	}
	return nil
}

// Len returns the number of marks.
func (s *Memory) Len() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.expire()
	return len(s.entries)
}

// Close ends all waiting. It leaves the state file open.
func (s *Memory) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.entries != nil {
		s.entries, s.byDeadline = nil, nil
		close(s.closed)
	}
}

// queue is a heap of entries, with the first deadline on top.
type queue []*entry

func (q queue) Len() int           { return len(q) }
func (q queue) Less(i, j int) bool { return q[i].deadline < q[j].deadline }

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
