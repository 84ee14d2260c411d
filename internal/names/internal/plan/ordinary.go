package plan

import (
	"cmp"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names/internal/entry"
	"github.com/sig0proxy/sig0proxy/internal/trust/fingerprint"
)

// An ordinary plans an update that a grant rule allows: its leases (RFC 9664), its writers under
// keyowner, and what it does to the records that the ledger knows.
type ordinary struct {
	*planning
	*update
}

func (o ordinary) plan() error {
	o.Draft = o.draft
	for _, c := range o.changes {
		o.entryFor(c)
	}
	if o.waiting() {
		return nil
	}
	writers, err := o.writers()
	if err != nil {
		return err
	}
	o.AsGranted, o.Unleased = o.Lease == nil && len(writers) == 0, o.Lease != nil
	added := false
	for _, c := range o.changes {
		e, w := o.entryFor(c), writers[c.Name()]
		for _, c := range w.narrow(e, c) {
			if err := o.apply(e, e.Spelled(c), w.id); err != nil {
				return err
			}
		}
		added = added || isAdd(c)
	}
	o.Unleased = o.Unleased && added
	return o.checkUnique(writers)
}

func (o ordinary) entryFor(c wire.RR) *entry.Entry {
	if instance := o.instanceOf(c); instance != nil {
		return instance
	}
	return o.governor(c.Name())
}

// apply adds one change to the draft, and notes in e what it does.
func (o ordinary) apply(e *entry.Entry, c wire.RR, writer entry.Writer) error {
	defer o.change(c)
	switch {
	case isAdd(c) && (o.Lease != nil || writer != ""):
		return o.addTracked(e, entry.Record{RR: c, Writer: writer})
	case e.Zone != o.Draft.Zone: // The entry is empty, or this is glue for a name in another zone.
	case isAdd(c):
		o.addForGood(e, c)
	default:
		e.Drop(e.DeletedBy(c)...)
	}
	return nil
}

// addForGood is for an add without a lease. It ends any lease of the record, and makes it none
// of the holder's.
func (o ordinary) addForGood(e *entry.Entry, c wire.RR) {
	dropOtherAliases(e, c)
	switch {
	case e.Kind == entry.Ordinary:
		e.Put(entry.Record{RR: c}) // Tidy forgets it, unless it shuts a weak key out.
	case e.Find(c) != nil, e.Adopted && e.Len() < mostRecords && e.Size(e.All())+len(c.Data) < mostBytes/2:
		e.Put(entry.Record{RR: c, Writer: entry.Other})
	}
}

// addTracked is for an add with a lease, or under keyowner.
func (o ordinary) addTracked(e *entry.Entry, r entry.Record) error {
	if same := e.Find(r.RR); same == nil || same.Expires == entry.Never || e.Zone != o.Draft.Zone {
		switch z := o.zoneSet(e, r.RRset()); {
		case z.wrongZone != nil:
			return z.wrongZone
		case o.Lease == nil:
		case z.hidden:
			return errHidden(r.RR.Name())
		case z.unknown.Find(r.RR) != nil && !o.deletes(r.RR): // It is not the lease's to take away.
			return nil
		}
	}
	e.Zone = o.Draft.Zone
	if e.Kind != entry.Ordinary {
		r.Writer = cmp.Or(r.Writer, entry.Other)
	} else if e.Len() == 0 {
		e.Key, e.Source = o.sender(), SourceID(o.Source)
	}
	same := e.Find(r.RR)
	if same != nil && same.Expires == entry.Never && !r.Writer.IsKey() {
		return nil // It is there for good.
	}
	if o.Lease != nil {
		r.Expires, r.OwnEnd = o.endsOf(e, r, same)
	}
	o.Unleased = o.Unleased && r.Expires == entry.Never
	dropOtherAliases(e, r.RR)
	o.put(e, r)
	return nil
}

// endsOf returns the Expires and OwnEnd of a record that is leased, in place of same unless that is nil.
func (o ordinary) endsOf(e *entry.Entry, r entry.Record, same *entry.Record) (expires, ownEnd entry.Time) {
	end := o.endOf(*o.Lease, r.Type)
	switch {
	case same == nil:
		return end, entry.Never
	case same.Expires == entry.Never:
		return entry.Never, entry.Never
	case e.Kind != entry.Ordinary && same.Writer == entry.Holder: // It goes back to the holder afterwards.
		return end, same.Expires
	case same.Writer != r.Writer && (same.Writer.IsKey() || r.Writer.IsKey()): // Each was promised its lease.
		return max(end, same.Expires), same.OwnEnd
	}
	return end, same.OwnEnd
}

// sender returns the signer of the update's first change: its key, or the name of a TSIG key.
func (o ordinary) sender() string {
	switch first := o.Changes[0]; {
	case first.Key != nil:
		return fingerprint.Of(first.Key).String()
	case first.Signer != "":
		return first.Signer.String()
	}
	return ""
}

// dropOtherAliases forgets the CNAME that a new one replaces (RFC 2136, 3.4.2.2).
func dropOtherAliases(e *entry.Entry, c wire.RR) {
	if c.Type == dns.TypeCNAME && e.Find(c) == nil {
		e.Drop(e.At(c.Name(), dns.TypeCNAME)...)
	}
}
