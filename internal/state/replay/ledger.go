package replay

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"math"
	"slices"
	"time"
)

// The bounds on an [Entry].
const (
	MaxValue    = 32 << 10
	MaxAccounts = 4

	maxName    = 1 << 10
	maxAccount = math.MaxUint8
)

// listBatch is about how many entries [Ledger.Entries] reads at a time.
const listBatch = 256

// An Entry is what the ledger holds for one name.
type Entry struct {
	// Name is a DNS name in wire format. The store compares it byte by byte.
	Name string
	// Version is 0 if there is no such entry. It is random, so it never recurs.
	Version uint64
	// Due is when the entry needs attention, to the millisecond, or zero for never.
	Due time.Time
	// Accounts are up to MaxAccounts strings of 1 to 255 bytes. The entry counts as one in each.
	Accounts []string
	// Value means nothing to the store. Saving an empty one removes the entry.
	Value []byte
}

// Limits are what a Save may not take a count past.
type Limits struct {
	// Total caps the sum of 1+len(Value)/1024 over all entries, unless it is 0.
	Total int
	// Accounts caps the entries in each account that it has.
	Accounts map[string]int
}

// A QuotaError names the limit that a Save would have passed.
type QuotaError struct {
	// Account is empty for [Limits.Total].
	Account string
}

func (e *QuotaError) Error() string {
	if e.Account == "" {
		return "the ledger holds as much as it may"
	}
	return fmt.Sprintf("the account %q holds as many entries as it may", e.Account)
}

// ErrConflict means that an entry has changed since it was loaded.
var ErrConflict = errors.New("an entry of the ledger has changed meanwhile")

// A Ledger holds leases and owners. Its entries never expire by themselves.
type Ledger interface {
	// Load returns one entry for each name, in order, as they were at one moment. A missing
	// one has only its Name.
	Load(ctx context.Context, names []string) ([]Entry, error)
	// Save writes all entries or none, durably, if each still has its Version, and puts the
	// new Versions into them. Only a count that grows is held against limits, so holders can
	// renew at the cap. A Save that takes no more room also works in a store that is full.
	//
	// After ErrConflict or a *QuotaError nothing was written. After ErrUnavailable or
	// ErrFull that is not known.
	Save(ctx context.Context, entries []Entry, limits Limits) error
	// Due returns up to limit entries that are due by then, earliest first.
	Due(ctx context.Context, by time.Time, limit int) ([]Entry, error)
	// Entries yields them all, in no order, and lets others use the store meanwhile. One
	// that is there throughout comes once. An error comes last.
	Entries(ctx context.Context) iter.Seq2[Entry, error]
	// Held returns the number of entries, and the sum that Limits.Total caps.
	Held(ctx context.Context) (entries, total int, err error)
}

// An entry is stored as its format, version, due time and number of accounts, then each
// account after its length, and then the value. save.lua reads that too.
const (
	entryFormat                  = 1
	versionAt, dueAt, accountsAt = 1, 9, 17
)

var errLedgerRecord = errors.New("a record of the ledger makes no sense, or is of an unknown version")

// units returns what an entry adds to the total.
func (e Entry) units() int {
	if len(e.Value) == 0 {
		return 0
	}
	return 1 + len(e.Value)/1024
}

// dueMillis is 0 for never, and positive otherwise.
func dueMillis(due time.Time) uint64 {
	if due.IsZero() {
		return 0
	}
	return uint64(max(due.UnixMilli(), 1))
}

func (e Entry) record() []byte {
	b := binary.BigEndian.AppendUint64([]byte{entryFormat}, e.Version)
	b = append(binary.BigEndian.AppendUint64(b, dueMillis(e.Due)), byte(len(e.Accounts)))
	for _, account := range e.Accounts {
		b = append(append(b, byte(len(account))), account...)
	}
	return append(b, e.Value...)
}

// parseEntry copies what it keeps.
func parseEntry(name string, record []byte) (Entry, error) {
	e := Entry{Name: name}
	if len(record) <= accountsAt || record[0] != entryFormat {
		return Entry{}, errLedgerRecord
	}
	e.Version = binary.BigEndian.Uint64(record[versionAt:])
	if due := binary.BigEndian.Uint64(record[dueAt:]); due != 0 {
		e.Due = time.UnixMilli(int64(due))
	}
	rest := record[accountsAt+1:]
	for range record[accountsAt] {
		if len(rest) == 0 || len(rest) <= int(rest[0]) {
			return Entry{}, errLedgerRecord
		}
		end := 1 + int(rest[0])
		e.Accounts, rest = append(e.Accounts, string(rest[1:end])), rest[end:]
	}
	if e.Value = slices.Clone(rest); e.Version == 0 || len(e.Value) == 0 {
		return Entry{}, errLedgerRecord
	}
	return e, nil
}

// A revision is an entry as it is to be. It shares no memory with the caller's.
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
		switch {
		case len(e.Name) == 0 || len(e.Name) > maxName:
			return fmt.Errorf("an entry's name has 1 to %d bytes, not %d", maxName, len(e.Name))
		case seen[e.Name]:
			return fmt.Errorf("the entry %q is to be saved twice at once", e.Name)
		case len(e.Value) > MaxValue:
			return fmt.Errorf("an entry's value has up to %d bytes, not %d", MaxValue, len(e.Value))
		case len(e.Accounts) > MaxAccounts, slices.ContainsFunc(e.Accounts, func(a string) bool { return a == "" || len(a) > maxAccount }):
			return fmt.Errorf("an entry has up to %d accounts, of 1 to %d bytes each", MaxAccounts, maxAccount)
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

func revise(e Entry) revision {
	r := revision{Entry{Name: e.Name}, e.Version}
	if len(e.Value) == 0 {
		return r
	}
	r.Due, r.Value = e.Due, slices.Clone(e.Value)
	for _, account := range e.Accounts {
		if !slices.Contains(r.Accounts, account) {
			r.Accounts = append(r.Accounts, account)
		}
	}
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
