package registrar

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/srp"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
)

// An ordinary plans an update that is not SRP: its leases (RFC 9664), and what it does to
// those of others.
type ordinary struct {
	*Registrar
	Request
	lease *srp.Lease
}

func (o ordinary) plan(ctx context.Context, tx *transaction) error {
	changes, err := o.open(tx)
	if err != nil {
		return err
	}
	names := make([]wire.Name, len(changes))
	for i, c := range changes {
		names[i] = c.Name()
	}
	tenures, err := tx.tenures(ctx, names...)
	if err != nil {
		return err
	}
	writers, err := o.writers(ctx, tx, changes)
	if err != nil {
		return err
	}
	tx.asGranted = o.lease == nil && len(writers) == 0
	for i, c := range changes {
		t, w := tenures[i], writers[names[i]]
		if len(t.records) == 0 {
			t.kind, t.zone = kindOrdinary, tx.draft.Zone
		}
		for _, c := range w.narrow(t, c) {
			if err := o.apply(ctx, tx, t, held{RR: c, writer: w.id}); err != nil {
				return err
			}
		}
	}
	return nil
}

// open begins the draft with the request's zone and prerequisites, and returns its changes.
func (o ordinary) open(tx *transaction) ([]wire.RR, error) {
	m := o.Grant.Message()
	prerequisites, err := m.RRs(wire.Prerequisite)
	changes, changesErr := m.RRs(wire.Update)
	if err := errors.Join(err, changesErr); err != nil {
		return nil, refusal.RequestTooLarge.Because(err)
	}
	if o.lease != nil && len(changes) > mostRecords {
		return nil, refusal.RequestTooLarge.Because(fmt.Errorf("an update with a lease has at most %d changes", mostRecords))
	}
	tx.draft.Zone, tx.draft.Prerequisites = m.QName(), prerequisites
	if o.lease == nil { // Then it is the upstream's business.
		tx.draft.Lease, _ = m.Option(srp.OptionLease)
	}
	for i, c := range changes {
		if o.lease != nil && c.Class == dns.ClassINET && o.lease.For(c.Type) == 0 {
			changes[i] = c.Deletion()
		}
	}
	return changes, nil
}

// apply adds one change to the draft, and notes in t what it does.
func (o ordinary) apply(ctx context.Context, tx *transaction, t *tenure, c held) error {
	c.RR = t.spelled(c.RR)
	defer tx.change(c.RR)
	if c.Class != dns.ClassINET {
		t.drop(func(h held) bool { return c.Deletes(h.RR) })
		return nil
	}
	switch same := t.find(c.RR); {
	case o.lease == nil && (o.Enrolment != nil || t.kind == kindOrdinary):
	case o.lease == nil: // Another's add makes it none of the owner's.
		t.drop(func(h held) bool { return h.Same(c.RR) })
		return nil
	case same != nil && same.expires == never:
	default:
		if same == nil {
			if before, err := tx.wasThereBefore(ctx, c.RR); before || err != nil {
				return err
			}
		}
		if c.expires = tx.expiryOf(*o.lease, c.Type); o.Enrolment == nil && t.kind != kindOrdinary {
			c.writer = cmp.Or(c.writer, someoneElse)
		}
	}
	if len(t.records) > mostRecords {
		return refusal.OverQuota.Because(fmt.Errorf("%s has more than %d records to keep track of", t.name, mostRecords))
	}
	if c.expires != never || c.writer != "" || t.kind != kindOrdinary || len(t.records) > 0 {
		t.put(c)
	}
	return nil
}

// mostRecords bounds the comparisons in one tenure, and the questions for one update.
const mostRecords = 1000

// wasThereBefore reports whether the zone has a record that the draft so far leaves in
// place. Such a record is not the lease's to take away.
func (tx *transaction) wasThereBefore(ctx context.Context, r wire.RR) (bool, error) {
	if slices.ContainsFunc(tx.draft.Changes, func(c wire.RR) bool { return c.Deletes(r) }) {
		return false, nil
	}
	switch found, err := tx.find(ctx, r.Name(), r.Type); {
	case err != nil:
		return false, err
	case found.Hidden:
		return false, refusal.Denied.Because(fmt.Errorf("a delegation or DNAME hides what %s holds, so it cannot have a lease", r.Name()))
	case !slices.ContainsFunc(found.Records, r.Same):
		return false, nil
	}
	if err := tx.checkUnchanged(ctx, r.Name()); err != nil { // Or it is that of a lease which has overtaken this one.
		return false, err
	}
	return tx.holds(ctx, wire.RR{Owner: r.Owner, Type: r.Type, Class: dns.ClassANY}) // Or it is a wildcard's.
}
