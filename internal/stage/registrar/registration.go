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
	if holder := keyID(g.Key); t.holder != holder || t.kind != kind {
		t.kind, t.holder, t.source = kind, holder, sourceID(g.Source)
		for _, rrtype := range types { // The ledger does not know what the device has left here.
			if len(keys) > 0 {
				tx.change(wire.RR{Owner: d.Owner, Type: rrtype, Class: dns.ClassANY})
			}
		}
	}
	if t.zone, t.host = tx.draft.Zone, ""; kind == kindInstance {
		t.host = g.Enrolment.Name
	}

	wanted, err := g.records(ctx, tx, t, d, len(keys) > 0)
	if err != nil {
		return err
	}
	for _, key := range keys {
		if isKey(key, g.Key) && t.find(key) == nil {
			t.put(held{RR: key}) // So that it goes unless it is wanted, with these very flags.
		}
	}
	tx.change(t.drop(func(h held) bool { return !slices.ContainsFunc(wanted, h.Same) })...)
	for _, r := range wanted {
		t.put(held{RR: r, expires: tx.expiryOf(g.lease, r.Type)})
	}
	tx.change(wanted...)
	return nil
}

// records returns all that a name is to hold, with the TTLs of section 4.
func (g registration) records(ctx context.Context, tx *transaction, t *tenure, d srp.Description, owned bool) (wanted []wire.RR, err error) {
	if g.lease.Records > 0 {
		wanted = slices.Clone(d.Records)
	}
	// An instance that is removed keeps its name, but takes none (3.3.3).
	if g.lease.Key > 0 && (owned || len(wanted) > 0 || t.kind == kindHost) {
		const keyTTL = 3600
		wanted = append(wanted, wire.RR{Owner: d.Owner, Type: dns.TypeKEY, Class: dns.ClassINET, TTL: keyTTL, Data: string(g.Key.Data())})
	}
	for i := range wanted {
		r := &wanted[i]
		if r.Type != dns.TypePTR {
			r.TTL = min(r.TTL, g.lease.For(r.Type))
		} else if r.TTL, err = g.sharedTTL(ctx, tx, t, *r); err != nil {
			return nil, err
		}
	}
	return wanted, nil
}

// sharedTTL returns the TTL for a PTR record, whose set is shared with other devices and
// with the operator. Were each to bring its own, every renewal would change the zone.
func (g registration) sharedTTL(ctx context.Context, tx *transaction, t *tenure, ptr wire.RR) (uint32, error) {
	if same := t.find(ptr); same != nil {
		return same.TTL, nil
	}
	switch found, err := tx.find(ctx, ptr.Name(), dns.TypePTR); {
	case found.Hidden || found.Alias:
		return 0, refusal.NameReserved.Because(fmt.Errorf("%s is an alias, or is delegated", ptr.Name()))
	case err == nil && len(found.Records) > 0:
		return found.Records[0].TTL, nil
	}
	return uint32(g.options.LeaseMin / time.Second), nil // Also if the set is too large to ask for.
}

// tieToHost keeps an instance from outliving its host, which takes it along when it leaves (5.1).
func (g registration) tieToHost(tx *transaction, t *tenure) {
	tx.change(t.drop(func(h held) bool { return g.lease.For(h.Type) == 0 })...)
	for i := range t.records {
		h := &t.records[i]
		if hosts := tx.expiryOf(g.lease, h.Type); h.Type == dns.TypeKEY && g.lease.Records == 0 {
			h.expires = hosts
		} else {
			h.expires = earlier(h.expires, hosts)
		}
	}
}

func (tx *transaction) expiryOf(lease srp.Lease, rrtype uint16) moment {
	return tx.began.add(time.Duration(lease.For(rrtype)) * time.Second)
}
