// Package names carries out the rules that keep state: register, claim and keyowner, and leases
// on any update. It stands where an update is sent, and composes the one that really goes upstream.
//
// The zone says who owns a name: every update carries prerequisites for what it relies on. The
// ledger says what was let in, by whom, and under which lease. What a change comes to is worked
// out in internal/plan, which does no I/O. One driver, in driver.go, loads, asks, locks, sends and
// commits for all of them: [Registrar.Apply], [Registrar.Expire] and [Release].
//
// A Registrar is safe for concurrent use, also by several replicas on one ledger.
package names

import (
	"cmp"
	"context"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/base/budget"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names/internal/plan"
	"github.com/sig0proxy/sig0proxy/internal/stage/permit"
	"github.com/sig0proxy/sig0proxy/internal/state/ledger"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
)

// stockRecordsPerType is as many records as BIND loads in one RRset, unless it is told otherwise.
const stockRecordsPerType = 100

// Options are the settings of the same names, and where the state is kept.
type Options struct {
	Leases                                      bool
	LeaseMin, LeaseMax, KeyLeaseMax, ClaimLease time.Duration
	MaxNames, MaxNamesPerSource, MaxNamesPerKey int
	// MaxRecordsPerType is 100 unless it is set.
	MaxRecordsPerType int
	// Reserved are labels.
	Reserved []string

	// Ledger is one in memory unless it is set.
	Ledger ledger.Ledger
	// WallClock is time.Now unless it is set.
	WallClock func() time.Time
}

// An Upstream is the server of a zone.
type Upstream struct {
	Ask policy.Ask
	// Send returns the checked reply to an update. Its errors are those of a hop.
	Send func(context.Context, *permit.Grant) (*wire.Message, error)
	// Transfer shows each checked message of a zone transfer.
	Transfer func(ctx context.Context, grant *permit.Grant, show func(*wire.Message) error) error
}

// A Registrar keeps names and leases.
type Registrar struct {
	settings plan.Settings
	leases   bool
	reserved reservedLabels
	ledger   ledger.Ledger
	clock    *clock

	// ownerLookups bounds, for all sources, the questions to the zone about who owns a name.
	ownerLookups *budget.Bucket
	progress     progress
	// inUse means that the ledger had entries at the last look. They outlive their rules.
	inUse atomic.Bool
}

// New returns a registrar. Records expire only while someone calls [Registrar.Expire].
func New(o Options, updateTimeout time.Duration) *Registrar {
	if o.Ledger == nil {
		o.Ledger = ledger.InMemory()
	}
	return &Registrar{
		settings: plan.Settings{
			LeaseMin: o.LeaseMin, LeaseMax: o.LeaseMax, KeyLeaseMax: o.KeyLeaseMax, ClaimLease: o.ClaimLease, UpdateTimeout: updateTimeout,
			MaxNames: o.MaxNames, MaxNamesPerSource: o.MaxNamesPerSource, MaxNamesPerKey: o.MaxNamesPerKey,
			MaxRecordsPerType: cmp.Or(o.MaxRecordsPerType, stockRecordsPerType),
		},
		leases: o.Leases, reserved: reserve(o.Reserved), ledger: o.Ledger, clock: newClock(o.WallClock),
		ownerLookups: budget.NewBucket(ownerLookupRate, ownerLookupRate, time.Now()),
	}
}

// Concerns reports whether an update that rules have granted has to go through Apply. Once
// anything is kept, all have to: one may delete a leased record, or add it for good.
func (r *Registrar) Concerns(rules *policy.Policy, update *wire.Message) bool {
	return (r.leases || rules.KeepsState() || r.inUse.Load()) && update.IsUpdate() && update.QClass == dns.ClassINET
}
