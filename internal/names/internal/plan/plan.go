// Package plan works out what a change of names and leases comes to. It does no I/O, reads no
// clock and starts no goroutine.
//
// A [Planner] is given a [View]: the time, and what is known so far of the ledger and the zone.
// It returns a [Plan], or what it needs to know first. Its caller finds that out, and calls it
// again. While an answer is missing, a planner goes on as if the name were empty, so that one
// call collects many questions. What it makes of that guess is thrown away.
package plan

import (
	"errors"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names/internal/entry"
	"github.com/sig0proxy/sig0proxy/internal/stage/permit"
	"github.com/sig0proxy/sig0proxy/internal/state/ledger"
)

// Settings are those of the same names.
type Settings struct {
	LeaseMin, LeaseMax, KeyLeaseMax, ClaimLease time.Duration
	UpdateTimeout                               time.Duration
	MaxNames, MaxNamesPerSource, MaxNamesPerKey int
	MaxRecordsPerType                           int
}

// A View is what a planner knows.
type View struct {
	// Now says which locks and leases have ended, and new leases begin at LeaseStart. The two
	// differ only just after a step of the clock.
	Now, LeaseStart entry.Time
	Entries         map[wire.Name]ledger.Entry
	// Answers are under their [Question.Key].
	Answers map[string]Answer
}

// A Planner returns the same for the same view. Its errors are refusals, or [ErrBusy].
type Planner func(View) (Step, error)

// ErrBusy means that another change of a name is in the way, and that trying again will do.
var ErrBusy = errors.New("another change of the name is in progress")

// A Step has one of its fields set.
type Step struct {
	// Load has the names whose entries are needed.
	Load []wire.Name
	Ask  []Question
	Plan *Plan
}

// A Plan is one update for the zone, and what it does to the ledger.
type Plan struct {
	Draft permit.Draft
	// AsGranted says that the client's update goes as it is, and not as the draft.
	AsGranted bool
	// ForClient says that the draft is sent even if it changes nothing, since a client waits for
	// the server's word.
	ForClient bool
	// Relies is set if the draft has prerequisites for what the planner has learnt of the zone.
	Relies bool
	Edits  []Edit
	// Limits are for the ledger. They are zero if no entry grows.
	Limits ledger.Limits

	// Unleased means that a lease was asked for, but every record is there for good.
	Unleased bool
	// Removals says what an expiry or a release takes out of the zone, name by name.
	Removals []Removal
	// Unfinished has the names that need another plan after this one.
	Unfinished []wire.Name
}

// An Edit is an entry as it is, and as it is to be.
type Edit struct{ Before, After *entry.Entry }

// A Removal is what one name loses.
type Removal struct {
	Name      wire.Name
	Deletions []wire.RR
	// Released means that this ends an operator's release of the name.
	Released bool
}

// Stores reports whether the ledger has the entry, or is to have it.
func (e Edit) Stores() bool { return e.Before.Version != 0 || !e.After.Empty() }

// Pending returns what to store while the update is on its way.
func (e Edit) Pending(lockedUntil entry.Time) *entry.Entry {
	pending := e.Before.Merged(e.After)
	pending.LockedUntil = lockedUntil
	return pending
}

// CutsLease reports whether the plan shortens or lifts a lease. The pending entries do not show
// that, so it takes effect only if the final ones are stored.
func (p *Plan) CutsLease() bool {
	var added entry.Records
	for _, change := range p.Draft.Changes {
		if isAdd(change) {
			added.Put(entry.Record{RR: change})
		}
	}
	for _, edit := range p.Edits {
		for _, r := range edit.Pending(entry.Never).All() {
			same := edit.After.Find(r.RR)
			if same == nil && added.Find(r.RR) != nil || same != nil && (same.Expires != r.Expires || max(same.Expires, same.OwnEnd) != max(r.Expires, r.OwnEnd)) {
				return true
			}
		}
	}
	return false
}
