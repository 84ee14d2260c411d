package statefile

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"maps"
	"runtime"
	"slices"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

const (
	// lazyDelay is how long a change that nobody waits for is delayed, so that it can share a flush.
	lazyDelay = 5 * time.Millisecond
	// retryDelay is the pause before failed changes are tried again.
	retryDelay = time.Second
	// releaseDelay is how long pages that have been read stay in the process's memory.
	releaseDelay = time.Second
	// maxBacklog is how many staged changes make Ready refuse.
	maxBacklog = 100_000
	// sweepStep is how many expired records a flush removes, beyond one for each change.
	sweepStep = 1000
)

// A Change stores a record or, with a nil Value, removes it. Bucket, expiry and key together identify
// a record. It is removed automatically after its expiry.
type Change struct {
	Bucket string
	// Expiry is in Unix milliseconds.
	Expiry     int64
	Key, Value []byte
}

type slot struct{ bucket, key string }

// A Batch is the changes that share one flush.
type Batch struct {
	file     *File
	changes  map[slot][]byte
	attempts []*attempt
	// wanted says that it is to be written even if it is empty.
	wanted bool
	// probe says that the flush is to find out whether there is room for more.
	probe bool
	done  chan struct{}
	// removalErr is nil if the removals were written, even though the rest was not.
	err, removalErr error
	probeErr        error
}

func (f *File) newBatch() *Batch {
	return &Batch{file: f, changes: map[slot][]byte{}, done: make(chan struct{})}
}

// Ready returns an error if no new work should be staged. That caps the backlog. Stage still accepts
// the changes that end work in progress.
func (f *File) Ready() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.failure(); err != nil {
		return describe(Path(f.Dir), err)
	}
	if f.flushing+len(f.next.changes) >= maxBacklog {
		return describe(Path(f.Dir), errBacklog)
	}
	return nil
}

// Stage adds changes to the next flush, which comes soon even if nobody waits for it.
// Changes that fail are tried again until they succeed or later ones replace them.
func (f *File) Stage(changes []Change) *Batch { return f.stage(changes, false) }

func (f *File) stage(changes []Change, probe bool) *Batch {
	f.mu.Lock()
	defer f.mu.Unlock()
	b := f.next
	if err := describe(Path(f.Dir), f.refusal()); err != nil {
		b = f.newBatch()
		b.end(err, err)
		return b
	}
	b.wanted, b.probe = true, b.probe || probe && !f.roomy
	addChanges(b.changes, changes)
	signal(f.lazy)
	return b
}

// refusal returns why nothing more can join a flush, or nil. It needs the lock.
func (f *File) refusal() error {
	if f.closed {
		return errClosed
	}
	return f.failure()
}

func addChanges(slots map[slot][]byte, changes []Change) {
	for _, c := range changes {
		slots[slot{c.Bucket, string(storedKey(c.Expiry, c.Key))}] = c.Value
	}
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// Wait returns nil once the batch is durable.
func (b *Batch) Wait(ctx context.Context) error { return b.wait(ctx, &b.err) }

// WaitForRemovals returns nil once the batch's removals are durable. They need no room.
func (b *Batch) WaitForRemovals(ctx context.Context) error { return b.wait(ctx, &b.removalErr) }

func (b *Batch) wait(ctx context.Context, result *error) error {
	f := b.file
	f.mu.Lock()
	if f.next == b {
		signal(f.urgent)
	}
	f.mu.Unlock()
	select {
	case <-b.done:
		return *result
	case <-ctx.Done():
		return describe(Path(f.Dir), errSlow)
	case <-f.broken.Done():
	}
	select {
	case <-b.done: // Its flush came first.
		return *result
	default:
		return describe(Path(f.Dir), f.failure())
	}
}

func (b *Batch) end(err, removalErr error) {
	b.changes, b.attempts, b.err, b.removalErr, b.probeErr = nil, nil, err, removalErr, cmp.Or(err, b.probeErr)
	close(b.done)
}

// write flushes one batch after another. What is staged during a flush shares the next.
func (f *File) write() {
	var due, release <-chan time.Time
	for {
		select {
		case <-f.mapped:
			if release == nil {
				release = time.After(releaseDelay)
			}
			continue
		case <-release:
			release = nil
			_ = f.view(releasePages) // It is only advice.
			continue
		case <-f.lazy:
			if due == nil {
				due = time.After(lazyDelay)
			}
			continue
		case <-f.broken.Done():
			return
		case <-f.stop:
			f.flush()
			return
		case <-f.urgent:
			runtime.Gosched() // Let other goroutines add to the batch first.
		case <-due:
		}
		due = nil
		if !f.flush() {
			due = time.After(retryDelay)
		}
	}
}

// flush reports whether nothing is left to try again.
func (f *File) flush() bool {
	f.mu.Lock()
	b := f.next
	f.next, f.flushing = f.newBatch(), len(b.changes)
	for _, c := range []chan struct{}{f.lazy, f.urgent} { // Any pending signal was for b.
		select {
		case <-c:
		default:
		}
	}
	f.mu.Unlock()
	if !b.wanted && len(b.changes) == 0 {
		return true
	}

	size := 0
	for s, value := range b.changes {
		size += len(s.key) + len(value)
	}
	err := f.add(size, func(e *edit) error {
		return errors.Join(e.renew(b.changes), e.attempt(b.attempts, describe(Path(f.Dir), f.crowded(e.tx))))
	})
	removalErr := err
	if err != nil {
		removals := maps.Clone(b.changes)
		maps.DeleteFunc(removals, func(_ slot, value []byte) bool { return value != nil })
		if removalErr = f.commit(f.ceiling(), func(e *edit) error { return e.renew(removals) }); removalErr == nil {
			maps.DeleteFunc(b.changes, func(_ slot, value []byte) bool { return value == nil })
		}
		f.salvage(b.attempts, err)
	}
	if b.probe {
		b.probeErr = describe(Path(f.Dir), f.probe())
	}

	f.mu.Lock()
	defer f.mu.Unlock()
	f.roomy = err == nil && b.probeErr == nil && (f.roomy || b.probe)
	f.written, f.flushing = time.Now(), 0
	if err != nil {
		f.written = time.Time{}
		now := f.Now().UnixMilli()
		maps.DeleteFunc(b.changes, func(s slot, _ []byte) bool { return expiryOf([]byte(s.key)) <= now })
		maps.Copy(b.changes, f.next.changes)
		f.next.changes = b.changes
	}
	b.end(describe(Path(f.Dir), err), describe(Path(f.Dir), removalErr))
	return err == nil
}

// commit runs a transaction in which the file may grow to limit.
func (f *File) commit(limit int, change func(*edit) error) error {
	if err := cmp.Or(f.failure(), f.inPlace()); err != nil {
		return err
	}
	defer signal(f.mapped)
	f.db.MaxSize = limit
	err := f.use(func() error {
		err := f.db.Update(func(tx *bbolt.Tx) error {
			if err := f.checkVersion(tx.ID()-1, f.committed.Load()); err != nil {
				return err
			}
			f.attempted.Store(int64(tx.ID()))
			header := tx.Bucket(headerBucket)
			e := edit{reader: reader{tx: tx}, file: f, sum: binary.BigEndian.Uint64(header.Get(sumKey))}
			if err := change(&e); err != nil {
				return err
			}
			return header.Put(sumKey, number(e.sum))
		})
		if err != nil {
			return err
		}
		f.committed.Store(f.attempted.Load())
		return f.checkSize() // A cut may have come during the flush.
	})
	if errors.Is(err, bolterrors.ErrMaxSizeReached) {
		return errFull
	}
	return err
}

// An edit is a transaction that keeps the sum of the records up to date.
type edit struct {
	reader
	file *File
	sum  uint64
}

// renew applies staged changes, and makes room for as many.
func (e *edit) renew(changes map[slot][]byte) error {
	if err := e.apply(changes); err != nil {
		return err
	}
	return e.sweep(e.file.Now().UnixMilli(), len(changes)+sweepStep)
}

func (e *edit) apply(changes map[slot][]byte) error {
	// Out of order, bbolt takes quadratic time over a large batch.
	for _, s := range slices.SortedFunc(maps.Keys(changes), func(a, b slot) int { return cmp.Compare(a.key, b.key) }) {
		b, err := e.tx.CreateBucketIfNotExists([]byte(s.bucket))
		if err != nil {
			return err
		}
		if slices.Contains(e.file.Dense, s.bucket) {
			b.FillPercent = 1
		}
		if err := e.set([]byte(s.bucket), b, []byte(s.key), changes[s]); err != nil {
			return err
		}
	}
	return nil
}

func (e *edit) set(name []byte, b *bbolt.Bucket, key, value []byte) error {
	if old := b.Get(key); old != nil {
		e.sum -= checksum(name, key, old)
	}
	if value == nil {
		return b.Delete(key)
	}
	e.sum += checksum(name, key, value)
	return b.Put(key, value)
}

// sweep removes up to most expired records from each bucket.
func (e *edit) sweep(now int64, most int) error {
	return eachBucket(e.tx, func(name []byte, b *bbolt.Bucket) error {
		var expired [][]byte
		c := b.Cursor()
		for key, _ := c.First(); key != nil && expiryOf(key) <= now && len(expired) < most; key, _ = c.Next() {
			expired = append(expired, key)
		}
		if err := e.noteSwept(name, expired); err != nil {
			return err
		}
		for _, key := range expired {
			if err := e.set(name, b, key, nil); err != nil {
				return err
			}
		}
		return nil
	})
}

// noteSwept records what [File.Swept] returns, since the clock may be wrong and step back.
func (e *edit) noteSwept(bucket []byte, keys [][]byte) error {
	if string(bucket) != Marks || len(keys) == 0 {
		return nil
	}
	swept, err := readSwept(e.tx)
	if err != nil {
		return err
	}
	for _, key := range keys {
		if expiry := expiryOf(key); expiry%1000 == 0 {
			swept.Add(expiry / 1000)
		}
	}
	return e.tx.Bucket(headerBucket).Put(sweptKey, sweptRecord(swept))
}
