package replay

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"iter"
	"maps"
	"slices"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/state/statefile"
)

// The keys of statefile.Counts.
const (
	entriesCount = "n"
	totalCount   = "t"
	accountCount = "a" // Before the account.
)

// Tables hold the ledger of a single process. They are the state file, of which there is
// no copy in memory, or else volatileTables.
type tables interface {
	View(read func(statefile.Reader) error) error
	Update(ctx context.Context, plan statefile.Plan) error
}

func (s *memory) withTables(use func(tables) error) error {
	select {
	case <-s.closed:
		return errClosed
	default:
	}
	var t tables = &s.volatile
	if file := s.file(); file != nil {
		t = file
	}
	err := use(t)
	if _, quota := errors.AsType[*QuotaError](err); quota || errors.Is(err, ErrConflict) {
		return err
	}
	return fileError(err)
}

func (s *memory) view(read func(statefile.Reader) error) error {
	return s.withTables(func(t tables) error { return t.View(read) })
}

func (s *memory) Load(_ context.Context, names []string) ([]Entry, error) {
	entries := make([]Entry, len(names))
	err := s.view(func(r statefile.Reader) (err error) {
		for i, name := range names {
			if entries[i], err = readEntry(r, name); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return entries, nil
}

func (s *memory) Save(ctx context.Context, entries []Entry, limits Limits) error {
	caps := map[string]int{}
	for account, most := range limits.Accounts {
		caps[accountCount+account] = most
	}
	if limits.Total > 0 {
		caps[totalCount] = limits.Total
	}
	return save(entries, func(revisions []revision) error {
		return s.withTables(func(t tables) error {
			return t.Update(ctx, func(r statefile.Reader) ([]statefile.Change, error) { return planSave(r, revisions, caps) })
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
		growth[totalCount] += sign * e.units()
		for _, account := range e.Accounts {
			growth[accountCount+account] += sign
		}
	}
	for _, next := range revisions {
		old, err := readEntry(r, next.Name)
		if err != nil {
			return nil, err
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

func (s *memory) Due(_ context.Context, by time.Time, limit int) (due []Entry, err error) {
	err = s.view(func(r statefile.Reader) error {
		for key, record := range r.From(statefile.Entries, nil) {
			if len(key) <= placeSize {
				return errLedgerRecord
			}
			if len(due) >= limit || int64(binary.BigEndian.Uint64(key)) > by.UnixMilli() {
				break
			}
			e, err := parseEntry(string(key[placeSize:]), record)
			if err != nil {
				return err
			}
			due = append(due, e)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return due, nil
}

func (s *memory) Entries(ctx context.Context) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		var first []byte
		inBatches(ctx, yield, func() (batch []Entry, more bool, err error) {
			err = s.view(func(r statefile.Reader) error {
				for name := range r.From(statefile.Names, first) {
					if more = len(batch) == listBatch; more {
						first = slices.Clone(name)
						break
					}
					e, err := readEntry(r, string(name))
					if err != nil {
						return err
					}
					batch = append(batch, e)
				}
				return nil
			})
			return batch, more, err
		})
	}
}

func (s *memory) Held(context.Context) (entries, total int, err error) {
	err = s.view(func(r statefile.Reader) (err error) {
		if entries, err = readCount(r, entriesCount); err == nil {
			total, err = readCount(r, totalCount)
		}
		return err
	})
	return entries, total, err
}

func readEntry(r statefile.Reader, name string) (Entry, error) {
	place := r.Get(statefile.Names, []byte(name))
	if place == nil {
		return Entry{Name: name}, nil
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
	return 0, errLedgerRecord
}

// An entry's key is its place in time, which statefile.Names has too, and then its name.
const placeSize = 8

func entryKey(e Entry) []byte {
	return append(binary.BigEndian.AppendUint64(nil, cmp.Or(dueMillis(e.Due), statefile.Never)), e.Name...)
}
