package replay

import (
	"context"
	"errors"

	"github.com/sig0proxy/sig0proxy/internal/state/statefile"
	"github.com/sig0proxy/sig0proxy/internal/state/storeerr"
)

// A mark's record begins with one of these.
const (
	sent     = 0
	answered = 1
)

// lost stands for each update that was in flight when an earlier process ended.
var lost = new(update)

var errRecord = errors.New("a record has the wrong size")

// Persist loads the marks in a state file, and writes every later change there. Call it before the
// store's first mark.
func (s *Memory) Persist(file *statefile.File) (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.forgotten, err = file.Swept(); err != nil {
		return err
	}
	if err := errors.Join(file.Read(statefile.Marks, s.loadMark), file.Read(statefile.Traces, s.loadTrace)); err != nil {
		return err
	}
	s.journal.file = file
	return nil
}

func (s *Memory) file() *statefile.File {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.journal.file
}

func (s *Memory) loadMark(expiry int64, key, value []byte) error {
	if len(key) != len(Mark{}.Digest) || len(value) == 0 || (value[0] == answered) != (len(value) > 1) {
		return errRecord
	}
	e := &entry{digest: [32]byte(key), expiry: expiry - margin.Milliseconds(), update: lost}
	e.deadline = s.now().deadline(e.expiry, recheck)
	if value[0] == answered {
		e.update = &update{outcome: string(value[1:])}
	}
	if earlier := s.entries[e.digest]; earlier != nil {
		s.remove(earlier)
	}
	s.add(e)
	return nil
}

func (s *Memory) loadTrace(expiry int64, key, value []byte) error {
	if len(key) != len(Mark{}.Digest) || len(value) != traceSize {
		return errRecord
	}
	s.traces.byName[[32]byte(key)] = &touch{parseTrace(value), expiry, s.now().deadline(expiry, recheck)}
	return nil
}

// A journal copies a memory store's changes to its state file, and does nothing without
// one. The store's lock guards it, so the file sees changes in their order.
type journal struct {
	file    *statefile.File
	changes []statefile.Change
	// clearing is the last batch to clear a trace, until it is known to be durable.
	clearing *statefile.Batch
}

func (j *journal) ready() error {
	if j.file == nil {
		return nil
	}
	return storeerr.FromFile(j.file.Ready())
}

// storedExpiry always includes the margin, so that a record keeps its key when its update completes.
func (e *entry) storedExpiry() int64 {
	if e.update.flight == nil {
		return e.expiry + margin.Milliseconds()
	}
	return e.expiry
}

func markChange(e *entry, value []byte) statefile.Change {
	return statefile.Change{Bucket: statefile.Marks, Expiry: e.storedExpiry(), Key: e.digest[:], Value: value}
}

func (j *journal) putMark(e *entry) {
	if j.file == nil {
		return
	}
	value := []byte{sent}
	if e.update.outcome != "" {
		value = append([]byte{answered}, e.update.outcome...)
	}
	j.changes = append(j.changes, markChange(e, value))
}

func (j *journal) dropMark(e *entry) {
	if j.file != nil {
		j.changes = append(j.changes, markChange(e, nil))
	}
}

// replaceTrace takes nil for a name that had no trace, or is to have none.
func (j *journal) replaceTrace(name [32]byte, old, next *touch) {
	if j.file == nil {
		return
	}
	key := name
	if old != nil {
		j.changes = append(j.changes, statefile.Change{Bucket: statefile.Traces, Expiry: old.expiry, Key: key[:]})
	}
	if next != nil {
		j.changes = append(j.changes, statefile.Change{Bucket: statefile.Traces, Expiry: next.expiry, Key: key[:], Value: next.append(nil)})
	}
}

// stage hands the changes so far to one flush. It returns nil if there are none.
func (j *journal) stage() *statefile.Batch {
	if len(j.changes) == 0 {
		return nil
	}
	b := j.file.Stage(j.changes)
	j.changes = nil
	return b
}

// stageClearing is stage for a Touch that clears. One that found nothing to clear must
// still wait for an earlier one that may have cleared the same names.
func (j *journal) stageClearing() *statefile.Batch {
	if b := j.stage(); b != nil {
		j.clearing = b
	} else if j.clearing != nil {
		j.clearing = j.file.Stage(nil)
	}
	return j.clearing
}

// flushed waits until b, which may be nil, is durable.
func flushed(ctx context.Context, b *statefile.Batch) error {
	if b == nil {
		return nil
	}
	return storeerr.FromFile(b.Wait(ctx))
}
