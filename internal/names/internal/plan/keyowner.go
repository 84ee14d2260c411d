package plan

import (
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names/internal/entry"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
)

// RFC 2137, 3.1.3 reads who wrote a record from its signature. Today's servers take no such
// signatures, so the ledger notes each record's writer.

// A writer is a key that changes a name under keyowner. The zero writer is any other sender.
type writer struct {
	id   entry.Writer
	key  Key
	name wire.Name
	weak bool
}

// writers returns who changes each name that a keyowner rule has granted, once it is clear that
// the weak ones may.
func (o ordinary) writers() (map[wire.Name]writer, error) {
	writers := map[wire.Name]writer{}
	var weakNames []wire.Name
	for _, c := range o.Changes {
		if !c.Rule.Owning() {
			continue
		}
		strong, unique := policy.Ownership(c.Key)
		w := writer{key: Key{c.Key}, name: c.Signer, weak: !strong}
		w.id = entry.KeyWriter(w.key.ID(), unique)
		switch first, seen := writers[c.Name]; {
		case seen && first.id != w.id:
			return nil, refusal.NotOwner.Because(fmt.Errorf("two keys change %s in one update", c.Name))
		case !seen && w.weak:
			weakNames = append(weakNames, c.Name)
		}
		writers[c.Name] = w
	}
	if len(writers) > mostEntries {
		return nil, errTooManyNames
	}
	types := map[wire.Name][]uint16{}
	for _, c := range o.changes {
		types[c.Name()] = append(types[c.Name()], c.Type)
	}
	for _, name := range weakNames {
		if err := o.checkAlone(writers[name], name, types[name]); err != nil {
			return nil, err
		}
	}
	return writers, nil
}

// checkAlone refuses a name that has a record which w did not write. types are those that the
// update changes there.
func (o ordinary) checkAlone(w writer, name wire.Name, types []uint16) error {
	e := o.governor(name)
	written := e.At(name, dns.TypeANY)
	if empty, answered := o.test(absent(name, dns.TypeANY)); empty || !answered {
		e.Drop(written...)
		o.require(absent(name, dns.TypeANY))
		return nil
	}
	foreign := refusal.NotOwner.Because(fmt.Errorf("%s has records of others, and the key lacks the strong bit", name))
	if !slices.ContainsFunc(written, func(r *entry.Record) bool { return r.Writer == w.id }) && name != w.name {
		return foreign
	}
	// A server need not answer ANY in full, so each type that could change is asked for too.
	types = append(types, dns.TypeANY)
	for _, r := range written {
		types = append(types, r.Type)
	}
	slices.Sort(types)
	for _, rrtype := range slices.Compact(types) {
		found, answered := o.lookUp(name, rrtype)
		if found.Hidden || slices.ContainsFunc(found.Records, func(r wire.RR) bool { return !w.wrote(e, r) }) {
			return foreign
		}
		if answered && len(found.Records) == 0 && rrtype != dns.TypeANY { // Others may have deleted theirs past the proxy.
			e.Drop(slices.DeleteFunc(e.At(name, rrtype), func(r *entry.Record) bool { return r.Expires != entry.Never || r.Writer == w.id })...)
		}
	}
	if !o.waiting() && slices.ContainsFunc(e.At(name, dns.TypeANY), func(r *entry.Record) bool { return !w.wrote(e, r.RR) }) {
		return foreign
	}
	return nil
}

// wrote counts a key's own KEY as its own, and the server's DNSSEC records as nobody else's.
func (w writer) wrote(e *entry.Entry, r wire.RR) bool {
	if same := e.Find(r); same != nil {
		return same.Writer == w.id
	}
	return w.key.is(r) || r.Type == dns.TypeRRSIG || r.Type == dns.TypeNSEC
}

// narrow turns a weak key's deletion of a whole name into that of what it has written.
func (w writer) narrow(e *entry.Entry, c wire.RR) (changes []wire.RR) {
	if !w.weak || c.Type != dns.TypeANY {
		return []wire.RR{c}
	}
	for _, r := range e.At(c.Name(), dns.TypeANY) {
		changes = append(changes, r.Deletion())
	}
	return changes
}

// checkUnique keeps a unique key to one name within an entry. The ledger counts the entries.
func (o ordinary) checkUnique(writers map[wire.Name]writer) error {
	if len(writers) == 0 {
		return nil
	}
	for _, edit := range o.Edits {
		names := map[entry.Writer]wire.Name{}
		for _, r := range edit.After.Where(func(r *entry.Record) bool { return r.Writer.IsUnique() }) {
			if first, seen := names[r.Writer]; seen && first != r.Name() {
				return o.OverQuota(string(r.Writer))
			}
			names[r.Writer] = r.Name()
		}
	}
	return nil
}
