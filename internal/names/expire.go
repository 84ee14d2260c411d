package names

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names/internal/plan"
	"github.com/sig0proxy/sig0proxy/internal/stage/auditlog"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
)

const (
	// batchSize is how many names one update of expiry is for.
	batchSize = 64
	// mostReleaseSteps bounds the updates of one try at a release.
	mostReleaseSteps = 16
)

// An rcodeError is a server's refusal of an update of upkeep.
type rcodeError int

func (e rcodeError) Error() string { return "the upstream answered " + wire.RcodeName(int(e)) }

// work deals with a zone's names that are due, until there are none or its server fails.
func (x *expirer) work(ctx context.Context, zone wire.Name) {
	for more := true; more && ctx.Err() == nil; {
		more = x.workOnBatch(ctx, zone)
	}
}

func (x *expirer) workOnBatch(ctx context.Context, zone wire.Name) (goOn bool) {
	batch := x.queue.take(zone, batchSize)
	var unfinished []wire.Name
	defer func() {
		x.queue.done(batch)
		for _, due := range batch {
			if slices.Contains(unfinished, due.name) {
				x.queue.add(zone, due)
			}
		}
	}()
	if len(batch) == 0 {
		return false
	}
	unfinished, err := x.expire(ctx, zone, batch)
	for _, due := range batch {
		if err == nil && due.toRelease && !slices.Contains(unfinished, due.name) {
			x.release(ctx, zone, due)
		}
	}
	return err == nil
}

// expire removes what has ended at some names. It fails only if the zone's server or the store does.
func (x *expirer) expire(ctx context.Context, zone wire.Name, batch []dueName) (unfinished []wire.Name, err error) {
	done, err := x.upkeep(ctx, zone, x.settings.Expiry(zone, namesOf(batch)))
	_, refused := errors.AsType[rcodeError](err)
	if why, _ := refusal.Of(err); why == refusal.RequestTooLarge {
		refused = true
	}
	if half := len(batch) / 2; refused && half > 0 { // One name must not keep the others in the zone.
		if unfinished, err = x.expire(ctx, zone, batch[:half]); err != nil {
			return unfinished, err
		}
		more, err := x.expire(ctx, zone, batch[half:])
		return append(unfinished, more...), err
	}
	x.conclude(ctx, zone, batch, done, err)
	switch {
	case refused:
		return nil, nil
	case err != nil:
		return nil, err
	}
	return done.Unfinished, nil
}

// release takes an operator's release to its end.
func (x *expirer) release(ctx context.Context, zone wire.Name, due dueName) {
	batch, planner := []dueName{due}, x.settings.Release(due.name, x.OffersName(due.name))
	for range mostReleaseSteps {
		done, err := x.upkeep(ctx, zone, planner)
		x.conclude(ctx, zone, batch, done, err)
		if err != nil || len(done.Unfinished) == 0 {
			return
		}
	}
	x.conclude(ctx, zone, batch, nil, fmt.Errorf("%d updates have not emptied the name", mostReleaseSteps))
}

// upkeep runs a job that no client has asked for.
func (x *expirer) upkeep(ctx context.Context, zone wire.Name, planner plan.Planner) (*plan.Plan, error) {
	j := job{planner: planner, upstream: x.Upstream(zone), wait: x.settings.UpdateTimeout}
	done, reply, err := x.run(ctx, j)
	switch {
	case err != nil:
		return done, err
	case reply != nil && reply.Rcode() != dns.RcodeSuccess:
		return done, rcodeError(reply.Rcode())
	}
	x.listServices(ctx, j, done, "")
	return done, nil
}

// conclude reports how a try has ended for each name, and puts off the next if it has failed. tried
// is nil if it did not come to a plan.
func (x *expirer) conclude(ctx context.Context, zone wire.Name, batch []dueName, tried *plan.Plan, err error) {
	if err != nil && ctx.Err() != nil {
		return
	}
	now := x.clock.now()
	for _, due := range batch {
		e := auditlog.Expiry{Zone: zone, Name: due.name, Err: err}
		if due.since.Reached(now) {
			e.Late = now.Time().Sub(due.since.Time())
		}
		if tried != nil {
			i := slices.IndexFunc(tried.Removals, func(r plan.Removal) bool { return r.Name == due.name })
			if i < 0 {
				continue
			}
			e.Zone, e.Records, e.Released = tried.Draft.Zone, tried.Removals[i].Deletions, tried.Removals[i].Released && err == nil
		}
		x.report(e)
	}
	if err != nil {
		_, _, _ = x.run(ctx, job{planner: x.settings.PutOff(namesOf(batch)), wait: storeTimeout}) // Or else the next try comes sooner.
	}
}

func (x *expirer) report(e auditlog.Expiry) {
	if e.Err != nil || e.Released || len(e.Records) > 0 {
		x.progress.note(e)
		x.Report(e)
	}
}

func namesOf(batch []dueName) []wire.Name {
	names := make([]wire.Name, len(batch))
	for i, due := range batch {
		names[i] = due.name
	}
	return names
}
