package plan

import (
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/srp"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names/internal/entry"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
)

// keyTTL is that of a device's KEY records.
const keyTTL = 3600

// A registration plans an SRP update (RFC 9665).
//
// Where the device deletes all at a name and adds it back, the plan deletes just what the
// device no longer lists. So a renewal changes no serial, and an operator's own records stay.
type registration struct {
	*planning
	Request
}

func (g registration) plan() error {
	update := g.Enrolment.Registration
	described := append([]srp.Description{update.Host}, update.Instances...)
	for _, d := range described {
		g.editForClient(g.entry(d.Name()))
		for _, r := range d.Records {
			g.peek(r.Name())
		}
	}
	host := g.entry(g.Enrolment.Name)
	instances := slices.Concat(g.Enrolment.Names()[1:], host.Instances)
	for _, name := range instances {
		g.peek(name)
	}
	if err := g.findZone(host); err != nil || g.waiting() {
		return err
	}
	pointers := pointerSets{}
	for _, d := range described {
		if err := g.describe(g.entry(d.Name()), d, pointers); err != nil {
			return err
		}
	}
	host.Instances = nil
	for _, name := range instances {
		e := g.peek(name)
		if e.Host != host.Name || e.Key != host.Key || slices.Contains(host.Instances, name) {
			continue
		}
		g.tieToHost(g.editForClient(e))
		if e.Len() > 0 {
			host.Instances = append(host.Instances, name)
		}
	}
	return nil
}

// findZone gives the draft the zone that the rule's domain lies in, whichever the device has named.
func (g registration) findZone(host *entry.Entry) error {
	domain := g.Enrolment.Domain()
	g.Draft.Zone = domain
	if host.Kind != entry.Host || host.Zone != domain {
		g.Draft.Zone, _ = g.zoneOf(domain)
	}
	if g.Draft.Zone == "" {
		return refusal.PolicyUndecided.Because(fmt.Errorf("%s lies in no zone of the upstream", domain))
	}
	return nil
}

// describe makes the name of e hold what d says, and the KEY.
func (g registration) describe(e *entry.Entry, d srp.Description, pointers pointerSets) error {
	keys, err := g.ownKeys(e, g.Key)
	if err != nil {
		return err
	}
	owned := len(keys) > 0
	adopted := owned && (e.Kind == entry.Ordinary || !slices.ContainsFunc(keys, func(key wire.RR) bool { return e.Find(key) != nil }))
	g.passOn(e)
	if adopted {
		g.adopt(e)
	}
	for _, key := range keys {
		if g.Key.is(key) && e.Find(key) == nil {
			e.Put(entry.Record{RR: key}) // So that it goes unless it is wanted, with these very flags.
		}
	}

	var wanted entry.Records
	for _, r := range g.records(e, d, owned) {
		wanted.Put(entry.Record{RR: e.Spelled(r)})
	}
	g.end(e, slices.DeleteFunc(e.Own(), func(r *entry.Record) bool { return wanted.Find(r.RR) != nil }))
	for _, r := range e.Where(func(r *entry.Record) bool { return r.Writer != entry.Holder }) {
		r.OwnEnd = entry.Never // Unless it is wanted again.
	}
	for _, r := range entry.RRs(wanted.All()) {
		if r.Type == dns.TypePTR {
			err = g.addPointer(e, r, adopted, pointers)
		} else {
			err = g.add(e, r, owned && !adopted)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// passOn makes e the entry of the signer's host, or of one of its instances.
func (g registration) passOn(e *entry.Entry) {
	kind, host := entry.Instance, g.Enrolment.Name
	if e.Name == host {
		kind, host = entry.Host, ""
	}
	if key := g.Key.ID(); e.Kind != kind || e.Key != key {
		e.PassTo(kind, key, SourceID(g.Source))
	}
	e.Zone, e.Host, e.Adopted = g.Draft.Zone, host, false
}

// adopt is for a name that is the device's, though the ledger does not know what it has left there.
func (g registration) adopt(e *entry.Entry) {
	types := []uint16{dns.TypeA, dns.TypeAAAA}
	if e.Kind == entry.Instance {
		types = []uint16{dns.TypeSRV, dns.TypeTXT}
		if pointer := pointerTo(e.Name); !g.isOthers(e, pointer) {
			g.change(pointer.Deletion())
		}
	}
	for _, rrtype := range types {
		g.change(deleteAll(e.Name, rrtype))
		for _, r := range e.At(e.Name, rrtype) {
			if r.Writer != entry.Holder {
				g.change(r.RR)
			}
		}
	}
}

// isOthers reports whether the ledger has an instance's PTR record as that of another writer. If that came
// before the instance, it is in the entry of the service.
func (g registration) isOthers(instance *entry.Entry, pointer wire.RR) bool {
	if same := instance.Find(pointer); same != nil {
		return same.Writer != entry.Holder
	}
	return g.peek(pointer.Name()).Find(pointer) != nil
}

// records returns all that the device asks a name to hold.
func (g registration) records(e *entry.Entry, d srp.Description, owned bool) (asked []wire.RR) {
	if g.Lease.Records > 0 {
		asked = slices.Clone(d.Records)
	}
	// An instance that is removed keeps its name, but takes none (3.3.3).
	if g.Lease.Key > 0 && (owned || len(asked) > 0 || e.Kind == entry.Host) {
		asked = append(asked, wire.RR{Owner: d.Owner, Type: dns.TypeKEY, Class: dns.ClassINET, TTL: keyTTL, Data: string(g.Key.Data())})
	}
	return asked
}

// add is for a record at the entry's own name, with the TTL of section 4. shared says that the
// operator may have records there.
func (g registration) add(e *entry.Entry, r wire.RR, shared bool) error {
	r.TTL = min(r.TTL, g.Lease.For(r.Type))
	z := new(zoneSet)
	if shared && r.Type != dns.TypeKEY {
		z = g.zoneSet(e, r.RRset())
	}
	switch {
	case z.wrongZone != nil:
		return z.wrongZone
	case z.hidden:
		return errHidden(e.Name)
	case z.alias && len(g.known(e, wire.RRset{Name: e.Name, Type: dns.TypeCNAME})) == 0:
		return errBesideAlias(e.Name)
	}
	g.lease(e, z.admit(r), z.unknown.Find(r) != nil)
	return nil
}

// lease adds a record to the draft, and gives it its lease unless it is the operator's.
func (g registration) lease(e *entry.Entry, r wire.RR, operators bool) {
	record := entry.Record{RR: r, Expires: g.endOf(*g.Lease, r.Type)}
	switch same := e.Find(r); {
	case same != nil && same.Writer != entry.Holder:
		g.share(e, same, g.Lease)
	case operators:
	case r.Type == dns.TypePTR: // Its set has a bound of its own.
		e.Put(record)
	default:
		g.put(e, record)
	}
	g.change(r)
}

// pointerSets has the bytes that the draft adds to each PTR set.
type pointerSets map[wire.Name]int

// addPointer is for a PTR record that leads to an instance. Its set is shared with other devices,
// and with the operator. Were each to bring its own TTL, every renewal would change the zone.
func (g registration) addPointer(e *entry.Entry, r wire.RR, adopted bool, added pointerSets) error {
	same := e.Find(r)
	if same != nil && !e.IsOperators(same) {
		g.lease(e, same.RR, false)
		return nil
	}
	name := r.Name()
	if set := g.peek(name); set.Zone == g.Draft.Zone && set.Find(r) != nil && !set.IsOperators(set.Find(r)) {
		leased := g.editForClient(set).Find(r) // Someone has leased it, before there was the instance.
		g.share(set, leased, g.Lease)
		g.change(leased.RR)
		return nil
	}
	found, _ := g.lookUp(name, dns.TypePTR)
	if found.Alias { // It may be only a wildcard's.
		unused, answered := g.test(absent(name, dns.TypeANY))
		found.Alias, found.Records = answered && !unused, nil
	}
	if found.Alias || found.Hidden {
		return refusal.NameReserved.Because(fmt.Errorf("%s is an alias, or is delegated", name))
	}
	// A server compresses only what is spelled alike, and the bound on the set counts on that.
	r.Data, r.TTL = r.Data[:1+r.Data[0]]+string(e.Name.Parent()), uint32(g.LeaseMin/time.Second)
	if len(found.Records) > 0 {
		r.TTL = found.Records[0].TTL
	}
	if i := slices.IndexFunc(found.Records, r.Same); i >= 0 {
		r.Owner, r.Data = found.Records[i].Owner, found.Records[i].Data
		g.lease(e, r, !adopted)
		return nil
	}
	if same != nil { // It has been deleted past the proxy.
		e.Drop(same)
	}
	if added[name] += entry.PointerSize(e.Name); replySize(found.Records)+added[name] > mostSetBytes {
		return errSetTooLarge(r.RRset())
	}
	g.lease(e, r, false)
	return nil
}

// pointerTo returns the PTR record that lists an instance under its service.
func pointerTo(instance wire.Name) wire.RR {
	return wire.RR{Owner: string(instance.Parent()), Type: dns.TypePTR, Class: dns.ClassINET, Data: string(instance)}
}

// tieToHost keeps an instance from outliving its host, which takes it along when it leaves. While
// the host renews, the instance has its own lease (5.1).
func (g registration) tieToHost(e *entry.Entry) {
	for _, r := range e.Where(func(r *entry.Record) bool { return r.Writer != entry.Holder }) {
		r.OwnEnd = min(r.OwnEnd, g.endOf(*g.Lease, r.Type))
	}
	var leaving []*entry.Record
	for _, r := range e.Own() {
		own, hosts := max(r.Expires, r.OwnEnd), g.endOf(*g.Lease, r.Type)
		switch {
		case g.Lease.For(r.Type) == 0:
			leaving = append(leaving, r)
			continue
		case r.Expires.Reached(g.Now): // Its host had gone.
			continue
		case r.Type == dns.TypeKEY && g.Lease.Records == 0: // 3.2.5.5.1
			own = hosts
		}
		r.Expires, r.OwnEnd = entry.Earlier(own, hosts), own
	}
	g.end(e, leaving)
}

// end removes records. What does not fit in this update is left to expiry, which takes it at once.
func (g registration) end(e *entry.Entry, records []*entry.Record) {
	for _, r := range records {
		r.Expires, r.OwnEnd = g.Now, entry.Never
	}
	g.removeWhatFits(e, records)
}
