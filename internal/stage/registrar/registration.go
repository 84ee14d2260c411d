package registrar

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/srp"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
)

// A registration plans an SRP update (RFC 9665).
//
// Where the device deletes all at a name and adds it back, the plan deletes just what the
// device no longer lists. So a renewal changes no serial, and an operator's own records stay.
type registration struct {
	*Registrar
	Request
	lease srp.Lease
}

func (g registration) plan(ctx context.Context, tx *transaction) error {
	update := g.Enrolment.Registration
	names := g.Enrolment.Names()
	if len(names) > g.options.MaxNamesPerKey {
		return refusal.OverQuota.Because(fmt.Errorf("MAX_NAMES_PER_KEY allows %d", g.options.MaxNamesPerKey))
	}
	tenures, err := tx.tenures(ctx, names...)
	if err != nil {
		return err
	}
	host := tenures[0]
	unlisted, err := tx.tenures(ctx, slices.DeleteFunc(slices.Clone(host.instances), func(name wire.Name) bool { return slices.Contains(names, name) })...)
	if err != nil {
		return err
	}
	if tx.draft.Zone, err = g.zoneOf(ctx, host); err != nil {
		return err
	}
	for i, d := range append([]srp.Description{update.Host}, update.Instances...) {
		if err := g.describe(ctx, tx, tenures[i], d); err != nil {
			return err
		}
	}
	host.instances = nil
	for _, t := range slices.Concat(tenures[1:], unlisted) {
		if t.host != host.name || t.holder != host.holder {
			continue
		}
		if g.tieToHost(tx, t); len(t.records) > 0 {
			host.instances = append(host.instances, t.name)
		}
	}
	return nil
}

// zoneOf returns the zone that the rule's domain lies in.
func (g registration) zoneOf(ctx context.Context, host *tenure) (wire.Name, error) {
	if host.kind == kindHost && host.zone == g.Enrolment.Domain() {
		return host.zone, nil
	}
	zone, err := g.Upstream.Ask.ZoneOf(ctx, g.Enrolment.Domain())
	if err == nil && zone == "" {
		err = fmt.Errorf("%s lies in no zone of the upstream", g.Enrolment.Domain())
	}
	if err != nil {
		return "", refusal.PolicyUndecided.Because(err)
	}
	return zone, nil
}

// describe makes the name of t hold what d says, and the KEY.
func (g registration) describe(ctx context.Context, tx *transaction, t *tenure, d srp.Description) error {
	keys, err := tx.ownKeys(ctx, t.name, g.Key)
	if err != nil {
		return err
	}
	kind, types := kindInstance, []uint16{dns.TypeSRV, dns.TypeTXT}
	if t.name == g.Enrolment.Name {
		kind, types = kindHost, []uint16{dns.TypeA, dns.TypeAAAA}
	}
	holder := keyID(g.Key)
	known, owned := t.holder == holder && t.kind == kind, len(keys) > 0
	if !known {
		t.passTo(kind, holder, sourceID(g.Source))
	}
	if t.zone, t.host = tx.draft.Zone, ""; kind == kindInstance {
		t.host = g.Enrolment.Name
	}
	adopted := owned && !known
	if adopted { // The ledger does not know what the device has left here.
		for _, rrtype := range types {
			tx.change(wire.RR{Owner: d.Owner, Type: rrtype, Class: dns.ClassANY})
		}
	}

	var wanted []wire.RR
	for _, r := range g.records(t, d, owned) {
		r, others, err := g.settle(ctx, tx, t, r, owned && known)
		if err != nil {
			return err
		}
		if !others || adopted {
			wanted = append(wanted, r)
		}
	}
	for _, key := range keys {
		if isKey(key, g.Key) && t.find(key) == nil {
			t.put(held{RR: key}) // So that it goes unless it is wanted, with these very flags.
		}
	}
	tx.change(t.drop(func(h held) bool { return holders(h) && !slices.ContainsFunc(wanted, h.Same) })...)
	for _, r := range wanted {
		t.put(held{RR: r, expires: tx.expiryOf(g.lease, r.Type)})
	}
	tx.change(wanted...)
	return nil
}

// records returns all that the device asks a name to hold.
func (g registration) records(t *tenure, d srp.Description, owned bool) (asked []wire.RR) {
	if g.lease.Records > 0 {
		asked = slices.Clone(d.Records)
	}
	// An instance that is removed keeps its name, but takes none (3.3.3).
	if g.lease.Key > 0 && (owned || len(asked) > 0 || t.kind == kindHost) {
		const keyTTL = 3600
		asked = append(asked, wire.RR{Owner: d.Owner, Type: dns.TypeKEY, Class: dns.ClassINET, TTL: keyTTL, Data: string(g.Key.Data())})
	}
	return asked
}

// settle returns a record as it is to be added, with the TTL of section 4, and reports
// whether someone else has put it in the zone already. inUse says that its name exists.
func (g registration) settle(ctx context.Context, tx *transaction, t *tenure, r wire.RR, inUse bool) (_ wire.RR, others bool, err error) {
	same := t.find(r)
	if r = t.spelled(r); r.Type != dns.TypePTR {
		if r.TTL = min(r.TTL, g.lease.For(r.Type)); same == nil && inUse && r.Type != dns.TypeKEY {
			others, err = tx.wasThereBefore(ctx, r)
		}
		return r, others, err
	}
	// The set is shared with other devices, and with the operator. Were each to bring its
	// own TTL, every renewal would change the zone.
	if same != nil {
		return same.RR, false, nil
	}
	found, err := tx.find(ctx, r.Name(), dns.TypePTR)
	usable := !found.Hidden
	if found.Alias && usable { // It may be only a wildcard's.
		if usable, err = tx.holds(ctx, notInUse(r.Name())); err != nil {
			return r, false, err
		}
	}
	if !usable {
		return r, false, refusal.NameReserved.Because(fmt.Errorf("%s is an alias, or is delegated", r.Name()))
	}
	if r.TTL = uint32(g.options.LeaseMin / time.Second); err == nil && len(found.Records) > 0 { // It may be too large to ask for.
		r.TTL = found.Records[0].TTL
	}
	return r, slices.ContainsFunc(found.Records, r.Same), nil
}

// tieToHost keeps an instance from outliving its host, which takes it along when it leaves (5.1).
func (g registration) tieToHost(tx *transaction, t *tenure) {
	tx.change(t.drop(func(h held) bool { return holders(h) && g.lease.For(h.Type) == 0 })...)
	for i := range t.records {
		h := &t.records[i]
		switch hosts := tx.expiryOf(g.lease, h.Type); {
		case !holders(*h):
		case h.Type == dns.TypeKEY && g.lease.Records == 0:
			h.expires = hosts
		default:
			h.expires = earlier(h.expires, hosts)
		}
	}
}

func (tx *transaction) expiryOf(lease srp.Lease, rrtype uint16) moment {
	return tx.began.add(time.Duration(lease.For(rrtype)) * time.Second)
}
