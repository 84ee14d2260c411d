package registrar

import (
	"context"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// RFC 2137, 3.1.3 reads who wrote a record from its signature. Today's servers take no such
// signatures, so the ledger notes each record's writer.

// A writer is a key that changes a name under keyowner. The zero writer is any other sender.
type writer struct {
	// id is the key's account if it is unique.
	id   string
	key  *sigzero.PublicKey
	weak bool
}

// writers returns who changes each name that a keyowner rule has granted, once it is clear
// that the weak ones may.
func (o ordinary) writers(ctx context.Context, tx *transaction, changes []wire.RR) (map[wire.Name]writer, error) {
	writers := map[wire.Name]writer{}
	for _, c := range o.Changes {
		if !c.Rule.Owning() {
			continue
		}
		strong, unique := policy.Ownership(c.Key)
		w := writer{id: keyAccount + keyID(c.Key), key: c.Key, weak: !strong}
		if unique {
			w.id = uniqueAccount + keyID(c.Key)
		}
		t := tx.after[c.Name]
		switch first, seen := writers[c.Name]; {
		case seen && first.id != w.id:
			return nil, refusal.NotOwner.Because(fmt.Errorf("two keys change %s in one update", c.Name))
		case seen || t == nil:
			continue
		case w.weak:
			if err := w.checkAlone(ctx, tx, t, changes); err != nil {
				return nil, err
			}
		}
		writers[c.Name] = w
	}
	return writers, nil
}

// checkAlone refuses a name that has a record which w did not write.
func (w writer) checkAlone(ctx context.Context, tx *transaction, t *tenure, changes []wire.RR) error {
	switch empty, err := tx.holds(ctx, notInUse(t.name)); {
	case err != nil:
		return err
	case empty:
		t.drop(func(h held) bool { return h.Name() == t.name })
		tx.require(notInUse(t.name))
		return nil
	}
	foreign := refusal.NotOwner.Because(fmt.Errorf("%s has records of others, and the key lacks the strong bit", t.name))
	if slices.ContainsFunc(t.records, func(h held) bool { return h.writer != w.id }) || len(t.records) == 0 && t.name != wire.MustName(w.key.Name()) {
		return foreign
	}
	// A server need not answer ANY in full, so each type that could change is asked for too.
	types := []uint16{dns.TypeANY}
	for _, c := range changes {
		for _, one := range w.narrow(t, c) {
			if one.Name() == t.name && !slices.Contains(types, one.Type) {
				types = append(types, one.Type)
			}
		}
	}
	for _, qtype := range types {
		found, err := tx.find(ctx, t.name, qtype)
		if err != nil {
			return err
		}
		if found.Hidden || slices.ContainsFunc(found.Records, func(r wire.RR) bool { return !w.wrote(t, r) }) {
			return foreign
		}
	}
	return nil
}

// wrote counts a key's own KEY as its own, and the server's DNSSEC records as nobody else's.
func (w writer) wrote(t *tenure, r wire.RR) bool {
	return t.find(r) != nil || isKey(r, w.key) || r.Type == dns.TypeRRSIG || r.Type == dns.TypeNSEC
}

// narrow turns a weak key's deletion of a whole name into that of what it has written.
func (w writer) narrow(t *tenure, c wire.RR) (changes []wire.RR) {
	if !w.weak || c.Type != dns.TypeANY {
		return []wire.RR{c}
	}
	for _, h := range t.records {
		changes = append(changes, h.Deletion())
	}
	return changes
}
