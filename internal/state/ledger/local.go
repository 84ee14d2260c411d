package ledger

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"iter"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/state/statefile"
	"github.com/sig0proxy/sig0proxy/internal/state/storeerr"
)

// The keys of statefile.Counts.
const (
	entriesCount = "n"
	totalCount   = "t"
	accountCount = "a" // Before the account.
)

// An entry's key is its place in time, which statefile.Names has too, and then its name.
const placeSize = 8

// tables are the state file, which is not copied into memory, or else volatileTables.
type tables interface {
	View(read func(statefile.Reader) error) error
	Update(ctx context.Context, plan statefile.Plan) error
	Amend(ctx context.Context, plan statefile.Plan) error
}

// Local is the Ledger of a single process. Its zero value is empty, and in memory.
type Local struct {
	volatile volatileTables
	file     atomic.Pointer[statefile.File]
	closed   atomic.Bool
}

// InMemory returns an empty ledger that lives no longer than the process.
func InMemory() Ledger { return new(Local) }

// InFile returns the ledger in a state file.
func InFile(file *statefile.File) Ledger {
	l := new(Local)
	l.Persist(file)
	return l
}

// Persist makes l, before its first entry, the ledger in a state file.
func (l *Local) Persist(file *statefile.File) { l.file.Store(file) }

// Close makes all further calls fail. It leaves the state file open.
func (l *Local) Close() { l.closed.Store(true) }

func (l *Local) withTables(use func(tables) error) error {
	if l.closed.Load() {
		return storeerr.ErrClosed
	}
	var t tables = &l.volatile
	if file := l.file.Load(); file != nil {
		t = file
	}
	err := use(t)
	if _, quota := errors.AsType[*QuotaError](err); quota || errors.Is(err, ErrConflict) {
		return err
	}
	return storeerr.FromFile(err)
}

func (l *Local) view(read func(statefile.Reader) error) error {
	return l.withTables(func(t tables) error { return t.View(read) })
}

// Load is [Ledger.Load].
func (l *Local) Load(_ context.Context, names []string) ([]Entry, error) {
	entries := make([]Entry, len(names))
	err := l.view(func(r statefile.Reader) error {
		for i, name := range names {
			entries[i] = readEntry(r, name)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return entries, nil
}

// Save is [Ledger.Save].
func (l *Local) Save(ctx context.Context, entries []Entry, limits Limits) error {
	caps := map[string]int{}
	for account, most := range limits.Accounts {
		caps[accountCount+account] = most
	}
	if limits.Total > 0 {
		caps[totalCount] = limits.Total
	}
	return save(entries, func(revisions []revision) error {
		plan := func(r statefile.Reader) ([]statefile.Change, error) { return planSave(r, revisions, caps) }
		return l.withTables(func(t tables) error {
			if len(caps) == 0 {
				return t.Amend(ctx, plan)
			}
			return t.Update(ctx, plan)
		})
	})
}

// planSave is save.lua for a single process. The keys of caps are those of statefile.Counts.
func planSave(r statefile.Reader, revisions []revision, caps map[string]int) (changes []statefile.Change, err error) {
	set := func(bucket string, key, value []byte) {
		changes = append(changes, statefile.Change{Bucket: bucket, Expiry: statefile.Never, Key: key, Value: value})
	}
	growth := map[string]int{}
	count := func(e Entry, sign int) {
		growth[entriesCount] += sign
		growth[totalCount] += sign * Units(len(e.Value))
		for account, weight := range e.Accounts {
			growth[accountCount+account] += sign * weight
		}
	}
	for _, next := range revisions {
		old := readEntry(r, next.Name)
		if old.Unreadable != nil {
			return nil, old.Unreadable
		}
		if old.Version != next.replaces {
			return nil, ErrConflict
		}
		was, is := entryKey(old), entryKey(next.Entry)
		if old.Version != 0 {
			count(old, -1)
			if next.Version == 0 || !slices.Equal(was, is) {
				set(statefile.Entries, was, nil)
			}
		}
		var place []byte
		if next.Version != 0 {
			count(next.Entry, 1)
			set(statefile.Entries, is, next.record())
			place = is[:placeSize]
		}
		set(statefile.Names, []byte(next.Name), place)
	}
	maps.DeleteFunc(growth, func(_ string, by int) bool { return by == 0 })
	for _, key := range slices.Sorted(maps.Keys(growth)) {
		n, err := readCount(r, key)
		if err != nil {
			return nil, err
		}
		n += growth[key]
		if most, capped := caps[key]; capped && growth[key] > 0 && n > most {
			return nil, &QuotaError{Account: key[len(accountCount):]}
		}
		var value []byte
		if n > 0 {
			value = binary.BigEndian.AppendUint64(nil, uint64(n))
		}
		set(statefile.Counts, []byte(key), value)
	}
	return changes, nil
}

// Due is [Ledger.Due].
func (l *Local) Due(ctx context.Context, from, by time.Time) iter.Seq2[Entry, error] {
	first := binary.BigEndian.AppendUint64(nil, dueMillis(from))
	return l.walk(ctx, statefile.Entries, first, func(_ statefile.Reader, key, record []byte) (Entry, bool) {
		if len(key) <= placeSize || int64(binary.BigEndian.Uint64(key)) > by.UnixMilli() {
			return Entry{}, false
		}
		return parseEntry(string(key[placeSize:]), record), true
	})
}

// Entries is [Ledger.Entries].
func (l *Local) Entries(ctx context.Context) iter.Seq2[Entry, error] {
	return l.walk(ctx, statefile.Names, nil, func(r statefile.Reader, name, _ []byte) (Entry, bool) {
		return readEntry(r, string(name)), true
	})
}

// Scan is [Ledger.Scan].
func (l *Local) Scan(ctx context.Context) iter.Seq2[Entry, error] { return l.Entries(ctx) }

// walk yields what read makes of a bucket's records, from first on, until it reports false.
func (l *Local) walk(ctx context.Context, bucket string, first []byte, read func(r statefile.Reader, key, value []byte) (Entry, bool)) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		next := first
		inBatches(ctx, yield, func() (batch []Entry, more bool, err error) {
			err = l.view(func(r statefile.Reader) error {
				for key, value := range r.From(bucket, next) {
					if more = len(batch) == batchSize; more {
						next = slices.Clone(key)
						break
					}
					e, wanted := read(r, key, value)
					if !wanted {
						break
					}
					batch = append(batch, e)
				}
				return nil
			})
			return batch, more, err
		})
	}
}

// Count is [Ledger.Count].
func (l *Local) Count(context.Context) (entries, total int, err error) {
	err = l.view(func(r statefile.Reader) (err error) {
		if entries, err = readCount(r, entriesCount); err == nil {
			total, err = readCount(r, totalCount)
		}
		return err
	})
	return entries, total, err
}

// CountInFile returns the number of entries in a state file.
func CountInFile(r statefile.Reader) (int, error) { return readCount(r, entriesCount) }

func readEntry(r statefile.Reader, name string) Entry {
	place := r.Get(statefile.Names, []byte(name))
	if place == nil {
		return Entry{Name: name}
	}
	return parseEntry(name, r.Get(statefile.Entries, slices.Concat(place, []byte(name))))
}

func readCount(r statefile.Reader, key string) (int, error) {
	switch value := r.Get(statefile.Counts, []byte(key)); len(value) {
	case 0:
		return 0, nil
	case 8:
		return int(binary.BigEndian.Uint64(value)), nil
	}
	return 0, errors.New("a count of the ledger is damaged")
}

func entryKey(e Entry) []byte {
	return append(binary.BigEndian.AppendUint64(nil, cmp.Or(dueMillis(e.Due), statefile.Never)), e.Name...)
}
