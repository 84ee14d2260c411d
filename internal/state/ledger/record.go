package ledger

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"
)

// An entry is stored as its format, version and due time, the sum of its accounts' weights, the
// accounts, and the value. Each account follows its length, and is repeated once for each unit of its
// weight. save.lua reads this format too.
const (
	entryFormat                  = 1
	versionAt, dueAt, accountsAt = 1, 9, 17
)

// batchSize is about how many entries [Ledger.Due] and [Ledger.Entries] read at a time.
const batchSize = 256

var errRecord = errors.New("it is damaged, or of an unknown version; do all replicas run the same release?")

// dueMillis is 0 for never, and positive otherwise.
func dueMillis(due time.Time) uint64 {
	if due.IsZero() {
		return 0
	}
	return uint64(max(due.UnixMilli(), 1))
}

func (e Entry) record() []byte {
	b := binary.BigEndian.AppendUint64([]byte{entryFormat}, e.Version)
	b = append(binary.BigEndian.AppendUint64(b, dueMillis(e.Due)), 0)
	for _, account := range slices.Sorted(maps.Keys(e.Accounts)) {
		for range e.Accounts[account] {
			b = append(append(b, byte(len(account))), account...)
			b[accountsAt]++
		}
	}
	return append(b, e.Value...)
}

// parseEntry copies what it keeps.
func parseEntry(name string, record []byte) Entry {
	e, unreadable := Entry{Name: name}, Entry{Name: name, Unreadable: errRecord}
	if len(record) <= accountsAt || record[0] != entryFormat {
		return unreadable
	}
	e.Version = binary.BigEndian.Uint64(record[versionAt:])
	if due := binary.BigEndian.Uint64(record[dueAt:]); due != 0 {
		e.Due = time.UnixMilli(int64(due))
	}
	rest := record[accountsAt+1:]
	if record[accountsAt] > 0 {
		e.Accounts = map[string]int{}
	}
	for range record[accountsAt] {
		if len(rest) == 0 || len(rest) <= int(rest[0]) {
			return unreadable
		}
		end := 1 + int(rest[0])
		e.Accounts[string(rest[1:end])]++
		rest = rest[end:]
	}
	if e.Version == 0 || len(rest) == 0 {
		return unreadable
	}
	e.Value = slices.Clone(rest)
	return e
}

// A revision is the new state of an entry. It shares no memory with the caller's.
type revision struct {
	Entry
	// replaces is the Version that the stored entry must have.
	replaces uint64
}

// save checks entries, has a store write their revisions, and gives them the new versions.
func save(entries []Entry, write func([]revision) error) error {
	if len(entries) == 0 {
		return nil
	}
	revisions, seen := make([]revision, len(entries)), make(map[string]bool, len(entries))
	for i, e := range entries {
		if seen[e.Name] {
			return fmt.Errorf("the entry %q is to be saved twice at once", e.Name)
		}
		if err := e.CheckBounds(); err != nil {
			return err
		}
		seen[e.Name], revisions[i] = true, revise(e)
	}
	if err := write(revisions); err != nil {
		return err
	}
	for i, r := range revisions {
		entries[i].Version = r.Version
	}
	return nil
}

// CheckBounds returns an error if the entry is too large to be saved.
func (e Entry) CheckBounds() error {
	total := 0
	for account, weight := range e.Accounts {
		total += weight
		if account == "" || len(account) > maxAccount || weight < 1 || total > MaxWeight {
			return fmt.Errorf("an entry's accounts have 1 to %d bytes each, and weigh up to %d together", maxAccount, MaxWeight)
		}
	}
	switch {
	case len(e.Name) == 0 || len(e.Name) > maxName:
		return fmt.Errorf("an entry's name has 1 to %d bytes, not %d", maxName, len(e.Name))
	case len(e.Value) > MaxValue:
		return fmt.Errorf("an entry's value has up to %d bytes, not %d", MaxValue, len(e.Value))
	}
	return nil
}

func revise(e Entry) revision {
	r := revision{Entry{Name: e.Name}, e.Version}
	if len(e.Value) == 0 {
		return r
	}
	r.Due, r.Accounts, r.Value = e.Due, maps.Clone(e.Accounts), slices.Clone(e.Value)
	for r.Version == 0 {
		var random [8]byte
		_, _ = rand.Read(random[:]) // It never fails.
		r.Version = binary.BigEndian.Uint64(random[:])
	}
	return r
}

// inBatches yields what next returns, until it has no more.
func inBatches(ctx context.Context, yield func(Entry, error) bool, next func() (batch []Entry, more bool, err error)) {
	for {
		if err := ctx.Err(); err != nil {
			yield(Entry{}, err)
			return
		}
		batch, more, err := next()
		if err != nil {
			yield(Entry{}, err)
			return
		}
		for _, e := range batch {
			if !yield(e, nil) {
				return
			}
		}
		if !more {
			return
		}
	}
}
