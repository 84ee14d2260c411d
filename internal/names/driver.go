package names

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names/internal/entry"
	"github.com/sig0proxy/sig0proxy/internal/names/internal/plan"
	"github.com/sig0proxy/sig0proxy/internal/stage/permit"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/state/ledger"
	"github.com/sig0proxy/sig0proxy/resolverclient"
)

const (
	// lockMargin keeps a name locked after its update has been given up on: for a server
	// that is still at it, and for replicas whose clocks are ahead.
	lockMargin = 5 * time.Second
	// mostPlans bounds how often an update is sent for a zone that changes under it, and
	// mostSteps how often one plan can come back with questions.
	mostPlans, mostSteps = 3, 32
	// A job looks at a locked name again at intervals that grow between these.
	firstPause, lastPause = 2 * time.Millisecond, 200 * time.Millisecond
)

// A job is one change of the ledger, and of the zone if its plan says so.
type job struct {
	planner  plan.Planner
	upstream Upstream
	// granted is what the client was allowed, or nil for the registrar's own upkeep.
	granted *permit.Grant
	// dated is as in [Request].
	dated bool
	// wait is how long it may take to come to a plan, while other changes are in the way.
	wait time.Duration
}

// run carries out a job. It returns the plan, if there came to be one, and the upstream's reply,
// which is nil only for upkeep that had nothing to send.
func (r *Registrar) run(ctx context.Context, j job) (*plan.Plan, *wire.Message, error) {
	planning, cancel := context.WithTimeout(ctx, j.wait)
	defer cancel()
	// failed has the reply to each update whose prerequisites did not hold.
	failed := map[string]*wire.Message{}
	for pause := firstPause; ; pause = min(2*pause, lastPause) {
		p, grant, err := r.prepare(planning, j)
		var reply *wire.Message
		if err == nil {
			if grant != nil && failed[string(grant.Message().Bytes)] != nil {
				return p, failed[string(grant.Message().Bytes)], nil // Nothing has changed, so it was a prerequisite of the client's.
			}
			reply, err = r.commit(ctx, j.upstream, p, grant)
		}
		switch {
		case errors.Is(err, plan.ErrBusy):
			if !sleep(planning, pause) {
				return nil, nil, unapplied(refusal.NameBusy)
			}
		case err == nil && reply != nil && p.Relies && isPrerequisiteFailure(reply.Rcode()) && len(failed) < mostPlans:
			failed[string(grant.Message().Bytes)] = reply
		default:
			return p, reply, err
		}
	}
}

// prepare returns a job's plan, and the update that it comes to, if any.
func (r *Registrar) prepare(ctx context.Context, j job) (p *plan.Plan, grant *permit.Grant, err error) {
	switch p, err = r.decide(ctx, j); {
	case err != nil:
	case p.AsGranted:
		grant = j.granted
	case !p.ForClient && len(p.Draft.Changes) == 0:
	case j.granted != nil:
		grant, err = j.granted.Compose(p.Draft)
	default:
		grant, err = permit.Upkeep(p.Draft)
	}
	if err != nil {
		return nil, nil, unapplied(err)
	}
	return p, grant, nil
}

// decide calls the planner, and finds out what it asks for, until it has a plan or refuses.
func (r *Registrar) decide(ctx context.Context, j job) (*plan.Plan, error) {
	view := plan.View{Entries: map[wire.Name]ledger.Entry{}, Answers: map[string]plan.Answer{}}
	for range mostSteps {
		view.Now, view.LeaseStart = r.clock.read(j.dated)
		step, err := j.planner(view)
		switch {
		case len(step.Load) > 0:
			err = r.load(ctx, step.Load, view.Entries)
		case len(step.Ask) > 0:
			err = j.upstream.answerAll(ctx, step.Ask, view.Answers)
		case len(view.Answers) > 0 && r.overtaken(ctx, view, step.Plan):
			return nil, plan.ErrBusy
		default:
			return step.Plan, err
		}
		if err != nil {
			return nil, err
		}
	}
	return nil, refusal.PolicyUndecided.Because(errors.New("planning it takes too many steps"))
}

// overtaken reports whether an entry has changed since it was loaded, so that the zone's answers
// may show another update's records as the operator's. For an entry that the plan stores, the lock
// finds that out. p is nil for a refusal.
func (r *Registrar) overtaken(ctx context.Context, view plan.View, p *plan.Plan) bool {
	var names []wire.Name
	if p == nil {
		names = slices.Collect(maps.Keys(view.Entries))
	} else {
		for _, edit := range p.Edits {
			if !edit.Stores() {
				names = append(names, edit.After.Name)
			}
		}
	}
	current := map[wire.Name]ledger.Entry{}
	return r.load(ctx, names, current) != nil ||
		slices.ContainsFunc(names, func(name wire.Name) bool { return current[name].Version != view.Entries[name].Version })
}

// commit sends the update between two writes to the ledger. The first locks the names and has
// every lease that the zone may come to hold, so that no crash leaves a record that never expires.
// If the second is never made, the lock runs out and expiry sorts it out.
func (r *Registrar) commit(ctx context.Context, upstream Upstream, p *plan.Plan, grant *permit.Grant) (*wire.Message, error) {
	edits := slices.DeleteFunc(slices.Clone(p.Edits), func(e plan.Edit) bool { return !e.Stores() })
	before, after := func(e plan.Edit) *entry.Entry { return e.Before }, func(e plan.Edit) *entry.Entry { return e.After }
	if grant == nil {
		return nil, r.store(ctx, edits, after, p.Limits)
	}
	ctx, cancel := context.WithTimeout(ctx, storeTimeout+r.settings.UpdateTimeout)
	defer cancel()
	now := r.clock.now()
	lockedUntil := now.Add(storeTimeout + r.settings.UpdateTimeout + lockMargin)
	if err := r.store(ctx, edits, func(e plan.Edit) *entry.Entry { return e.Pending(lockedUntil) }, p.Limits); err != nil {
		return nil, unapplied(err)
	}

	reply, err := upstream.Send(ctx, grant)
	lasting := context.WithoutCancel(ctx)
	switch {
	case err != nil && !errors.Is(err, resolverclient.ErrNotSent):
	case err == nil && leavesOutcomeOpen(reply):
		return nil, refusal.OutcomeUnknown.Because(errors.New("the upstream answered SERVFAIL, and does not know whether the update was applied"))
	case err == nil && reply.Rcode() == dns.RcodeSuccess:
		if failure := r.store(lasting, edits, after, ledger.Limits{}); failure != nil && p.CutsLease() {
			// It is not wrapped, since a conflict here is no reason to send the update again.
			return nil, refusal.OutcomeUnknown.Because(fmt.Errorf("it was applied, but its lease was not stored: %s", failure.Error()))
		}
	default:
		_ = r.store(lasting, edits, before, ledger.Limits{}) // Or else expiry finds out what the zone holds.
	}
	return reply, err
}

// unapplied marks an error that has left the zone as it was, so that the request may be sent again.
func unapplied(err error) error { return &resolverclient.Error{Err: err} }

func isPrerequisiteFailure(rcode int) bool {
	return rcode == dns.RcodeYXDomain || rcode == dns.RcodeNameError || rcode == dns.RcodeYXRrset || rcode == dns.RcodeNXRrset
}

// leavesOutcomeOpen reports whether a SERVFAIL is a gateway's, which has lost its own upstream's
// reply. A server's own means that nothing has changed (RFC 2136, 3.4.2.1).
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
