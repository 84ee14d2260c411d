// Package ledger stores who holds which name, and until when. It knows entries only as
// bytes with a due time, and counts them against quotas. Package store describes the format.
//
// A Ledger is safe for concurrent use.
package ledger

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"math"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/state/storeerr"
)

// The bounds on an [Entry].
const (
	MaxValue = 96 << 10
	// MaxWeight is for the sum of its Accounts.
	MaxWeight = math.MaxUint8

	maxName    = 1 << 10
	maxAccount = math.MaxUint8
)

// A Ledger stores leases and owners. Its entries never expire by themselves.
type Ledger interface {
	// Load returns one entry for each name, in order, as they were at one moment. A missing
	// one has only its Name.
	Load(ctx context.Context, names []string) ([]Entry, error)
	// Save writes all entries or none, durably, if each still has its Version, and puts the new
	// Versions into them. Only a count that grows is checked against limits.
	//
	// After ErrConflict or a *QuotaError nothing was written. After any other error that is
	// not known.
	Save(ctx context.Context, entries []Entry, limits Limits) error
	// Due yields the entries that are due from one time up to another, earliest first. The
	// zero from is the beginning. It lets others use the store meanwhile, and may then miss an
	// entry. An error comes last.
	Due(ctx context.Context, from, by time.Time) iter.Seq2[Entry, error]
	// Entries yields all entries, in no order, and lets others use the store meanwhile. An entry that
	// exists the whole time is yielded once. An error comes last.
	Entries(ctx context.Context) iter.Seq2[Entry, error]
	// Scan is Entries in constant memory, and may yield an entry more than once.
	Scan(ctx context.Context) iter.Seq2[Entry, error]
	// Count returns the number of entries, and the sum that Limits.Total caps.
	Count(ctx context.Context) (entries, total int, err error)
}

// An Entry is what the ledger stores for one name.
type Entry struct {
	// Name is a DNS name in wire format. The store compares it byte by byte.
	Name string
	// Version is 0 if there is no such entry. It is random, so it never recurs.
	Version uint64
	// Due is when the entry needs attention, to the millisecond, or zero for never.
	Due time.Time
	// Accounts has what the entry adds to each count that a quota can cap. An account is 1 to
	// 255 bytes.
	Accounts map[string]int
	// Value means nothing to the store. Saving an empty one removes the entry.
	Value []byte

	// Unreadable is set, beside Name alone, for an entry that is damaged or of an unknown
	// version. It cannot be saved over, and does not keep other entries from being read.
	Unreadable error
}

// Units returns what a value of some size adds to the total: 1, and 1 more for each full KiB.
func Units(size int) int {
	if size == 0 {
		return 0
	}
	return 1 + size/1024
}

// Limits cap the counts that a Save increases. A Save with the zero Limits may also use the room that
// the state file reserves for changes to existing entries.
type Limits struct {
	// Total caps the sum of the entries' [Units], unless it is 0.
	Total int
	// Accounts caps each account that it has.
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
	return fmt.Sprintf("the account %q holds as much as it may", e.Account)
}

var (
	// ErrConflict means that an entry has changed since it was loaded.
	ErrConflict = errors.New("an entry of the ledger has changed meanwhile")
	// ErrFull means that the store has no room.
	ErrFull = storeerr.ErrFull
)
