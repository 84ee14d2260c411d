package registrar

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/permit"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/state/replay"
	"github.com/sig0proxy/sig0proxy/resolverclient"
)

const (
	// storeTimeout bounds a write to the ledger.
	storeTimeout = 2 * time.Second
	// lockMargin keeps a name locked after its update has been given up on: for a server
	// that is still at it, and for replicas whose clocks are ahead.
	lockMargin = 5 * time.Second
	// mostNames bounds the tenures in one transaction.
	mostNames = 1000
	// mostPlans bounds how often an update is sent for a zone that changes under it.
	mostPlans = 3
	// A transaction looks at a locked name again at intervals that grow between these.
	firstPause, lastPause = 2 * time.Millisecond, 200 * time.Millisecond
)

// errLocked means that another transaction is in the way, and that trying again will do.
var errLocked = errors.New("another change of the name is in progress")

// A planner works out an update from the ledger and the zone. It changes the tenures that
// it gets from the transaction into what they are to be, and fills in the draft.
type planner func(context.Context, *transaction) error

// A transaction is one try at an update.
type transaction struct {
	*Registrar
	upstream Upstream
	began    moment

	before, after map[wire.Name]*tenure
	draft         permit.Draft
	// asGranted says that the update goes as it was granted, and not as the draft.
	asGranted bool
	// relies is set if the draft has prerequisites of our own.
	relies bool
}

func (r *Registrar) begin(upstream Upstream) *transaction {
	return &transaction{Registrar: r, upstream: upstream, began: now(), before: map[wire.Name]*tenure{}, after: map[wire.Name]*tenure{}}
}

// transact plans an update and sends it, and returns the upstream's reply.
func (r *Registrar) transact(ctx context.Context, upstream Upstream, granted *permit.Grant, plan planner) (*wire.Message, error) {
	planning, cancel := context.WithTimeout(ctx, r.patience)
	defer cancel()
	// failed has the reply to each update whose prerequisites did not hold.
	failed := map[string]*wire.Message{}
	for pause := firstPause; ; pause = min(2*pause, lastPause) {
		tx := r.begin(upstream)
		grant, err := tx.prepare(planning, granted, plan)
		var reply *wire.Message
		if err == nil {
			if earlier := failed[string(grant.Message().Bytes)]; earlier != nil {
				return earlier, nil // Nothing has changed, so it was a prerequisite of the client's.
			}
			reply, err = tx.commit(ctx, grant)
		}
		switch {
		case errors.Is(err, errLocked):
			if !sleep(planning, pause) {
				return nil, unapplied(refusal.NameBusy)
			}
		case err == nil && tx.relies && isPrerequisiteFailure(reply.Rcode()) && len(failed) < mostPlans:
			failed[string(grant.Message().Bytes)] = reply
		default:
			return reply, err
		}
	}
}

// prepare returns the update that a plan comes to.
func (tx *transaction) prepare(ctx context.Context, granted *permit.Grant, plan planner) (*permit.Grant, error) {
	err := plan(ctx, tx)
	if err == nil && !tx.asGranted {
		granted, err = granted.Compose(tx.draft)
	}
	if err != nil {
		return nil, unapplied(err)
	}
	return granted, nil
}

// tenures returns, for the planner to change, those of some names.
func (tx *transaction) tenures(ctx context.Context, names ...wire.Name) ([]*tenure, error) {
	unread := slices.DeleteFunc(slices.Compact(slices.Sorted(slices.Values(names))), func(name wire.Name) bool { return tx.after[name] != nil })
	loaded, err := tx.load(ctx, unread)
	if err != nil {
		return nil, err
	}
	for _, t := range loaded {
		if t.lockedUntil > tx.began {
			return nil, errLocked
		}
		tx.before[t.name], tx.after[t.name] = t, t.clone()
	}
	all := make([]*tenure, len(names))
	for i, name := range names {
		all[i] = tx.after[name]
	}
	return all, nil
}

// checkUnchanged returns errLocked if a name's tenure has been written since the plan read
// it. The lock finds that too, but only if the plan gives the tenure something to hold.
func (tx *transaction) checkUnchanged(ctx context.Context, name wire.Name) error {
	current, err := tx.load(ctx, []wire.Name{name})
	if err == nil && current[0].version != tx.before[name].version {
		return errLocked
	}
	return err
}

// require adds prerequisites for what the plan has learnt of the zone.
func (tx *transaction) require(prerequisites ...wire.RR) {
	tx.draft.Prerequisites, tx.relies = append(tx.draft.Prerequisites, prerequisites...), true
}

func (tx *transaction) change(changes ...wire.RR) {
	tx.draft.Changes = append(tx.draft.Changes, changes...)
}

// commit sends the update between two writes to the ledger. The first locks the names and
// has every lease that the zone may come to hold, so that no crash leaves a record that
// never expires. If the second is never made, the lock runs out and expiry sorts it out.
func (tx *transaction) commit(ctx context.Context, grant *permit.Grant) (*wire.Message, error) {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout+tx.patience)
	defer cancel()
	locked, err := tx.lock(ctx)
	if err != nil {
		return nil, unapplied(err)
	}
	reply, err := tx.upstream.Send(ctx, grant)
	switch {
	case err != nil && !errors.Is(err, resolverclient.ErrNotSent):
	case err == nil && leavesOutcomeOpen(reply):
		return nil, refusal.OutcomeUnknown.Because(errors.New("the upstream answered SERVFAIL, and does not know either"))
	case err == nil && reply.Rcode() == dns.RcodeSuccess:
		if failure := tx.unlock(locked, tx.after); failure != nil && tx.cutsLease() {
			return nil, refusal.OutcomeUnknown.Because(fmt.Errorf("it was applied, but its lease was not stored: %w", failure))
		}
	default:
		_ = tx.unlock(locked, tx.before) // Expiry finds out what the zone holds.
	}
	return reply, err
}

func (tx *transaction) lock(ctx context.Context) ([]replay.Entry, error) {
	var entries []replay.Entry
	limits := replay.Limits{Total: tx.options.MaxNames, Accounts: map[string]int{}}
	for name, after := range tx.after {
		after.tidy()
		after.lockedUntil, after.retryAt = never, never
		pending := tx.before[name].merged(after)
		pending.lockedUntil = now().add(storeTimeout + tx.patience + lockMargin)
		e := pending.entry()
		switch {
		case len(e.Value) > replay.MaxValue:
			return nil, refusal.OverQuota.Because(fmt.Errorf("the records of %s take more than %d bytes", name, replay.MaxValue))
		case len(e.Value) > 0:
			entries = append(entries, e)
		}
		for _, account := range e.Accounts {
			limits.Accounts[account] = tx.quotaOf(account).limit
		}
	}
	if len(entries) > mostNames {
		return nil, refusal.RequestTooLarge.Because(fmt.Errorf("it has leases or owners at more than %d names", mostNames))
	}
	return entries, tx.save(ctx, entries, limits)
}

// unlock stores the outcome. It outlasts the request, and may fail.
func (tx *transaction) unlock(locked []replay.Entry, outcome map[wire.Name]*tenure) error {
	for i, e := range locked {
		t := outcome[wire.Name(e.Name)]
		t.version = e.Version
		locked[i] = t.entry()
	}
	if err := tx.save(context.Background(), locked, replay.Limits{}); err != nil {
		return errors.New(err.Error()) // A conflict here is no reason to try the update again.
	}
	return nil
}

// cutsLease reports whether a lease is shortened or lifted, which the first write does not hold.
func (tx *transaction) cutsLease() bool {
	for name, after := range tx.after {
		pending := tx.before[name].merged(after)
		for _, h := range pending.records {
			same := after.find(h.RR)
			if same != nil && same.expires != h.expires || same == nil && slices.ContainsFunc(tx.draft.Changes, h.isAddedBy) {
				return true
			}
		}
	}
	return false
}

func (r *Registrar) load(ctx context.Context, names []wire.Name) (tenures []*tenure, _ error) {
	for some := range slices.Chunk(names, mostNames) {
		keys := make([]string, len(some))
		for i, name := range some {
			keys[i] = string(name)
		}
		entries, err := r.ledger.Load(ctx, keys)
		if err != nil {
			return nil, refusal.ReplayDown.Because(err)
		}
		for _, e := range entries {
			t, err := tenureOf(e)
			if err != nil {
				return nil, refusal.ReplayDown.Because(err)
			}
			tenures = append(tenures, t)
		}
	}
	return tenures, nil
}

func (r *Registrar) save(ctx context.Context, entries []replay.Entry, limits replay.Limits) error {
	if len(entries) == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	err := r.ledger.Save(ctx, entries, limits)
	switch full, overQuota := errors.AsType[*replay.QuotaError](err); {
	case err == nil:
		return nil
	case errors.Is(err, replay.ErrConflict):
		return errLocked
	case overQuota:
		q := r.quotaOf(full.Account)
		return refusal.OverQuota.Because(fmt.Errorf("%s allows %d", q.setter, q.limit))
	case errors.Is(err, replay.ErrFull):
		return refusal.ReplayFull.Because(err)
	}
	return refusal.ReplayDown.Because(err)
}

type quota struct {
	limit  int
	setter string
}

func (r *Registrar) quotaOf(account string) quota {
	switch {
	case strings.HasPrefix(account, keyAccount):
		return quota{r.options.MaxNamesPerKey, "MAX_NAMES_PER_KEY"}
	case strings.HasPrefix(account, sourceAccount):
		return quota{r.options.MaxNamesPerSource, "MAX_NAMES_PER_SOURCE"}
	case strings.HasPrefix(account, uniqueAccount):
		return quota{1, "the key's unique bit"}
	}
	return quota{r.options.MaxNames, "MAX_NAMES"}
}

// unapplied marks an error that has left the zone as it was, so that the request may be
// sent again.
func unapplied(err error) error { return &resolverclient.Error{Err: err} }

func isPrerequisiteFailure(rcode int) bool {
	return rcode == dns.RcodeYXDomain || rcode == dns.RcodeNameError || rcode == dns.RcodeYXRrset || rcode == dns.RcodeNXRrset
}

// leavesOutcomeOpen reports whether a SERVFAIL is a gateway's, which has lost its own
// upstream's reply. A server's own means that nothing has changed (RFC 2136, 3.4.2.1).
func leavesOutcomeOpen(reply *wire.Message) bool {
	why, _ := reply.Option(dns.EDNS0EDE)
	return reply.Rcode() == dns.RcodeServerFailure && bytes.HasPrefix(why, []byte{0, byte(dns.ExtendedErrorCodeNetworkError)})
}

// sleep reports whether ctx has outlasted d.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
