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
	// whole means that a weak key's deletion of the name goes upstream as it is.
	whole bool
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
	changes := map[wire.Name][]wire.RR{}
	for _, c := range o.changes {
		changes[c.Name()] = append(changes[c.Name()], c)
	}
	for _, name := range weakNames {
		w := writers[name]
		if err := o.checkAlone(&w, name, changes[name]); err != nil {
			return nil, err
		}
		writers[name] = w
	}
	return writers, nil
}

func errForeign(name wire.Name) error {
	return refusal.NotOwner.Because(fmt.Errorf("%s has records of others, and the key lacks the strong bit", name))
}

// checkAlone refuses a name that has a record which w did not write. changes are those at the name.
func (o ordinary) checkAlone(w *writer, name wire.Name, changes []wire.RR) error {
	e := o.governor(name)
	written := e.At(name, dns.TypeANY)
	if empty, answered := o.test(absent(name, dns.TypeANY)); empty || !answered {
		e.Drop(written...)
		o.require(absent(name, dns.TypeANY))
		return nil
	}
	foreign := errForeign(name)
	if !slices.ContainsFunc(written, func(r *entry.Record) bool { return r.Writer == w.id }) && name != w.name {
		return foreign
	}
	// A server need not answer ANY in full, so each type that could change is asked for too.
	types := []uint16{dns.TypeANY}
	for _, r := range slices.Concat(changes, entry.RRs(written)) {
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
	if i := slices.IndexFunc(changes, func(c wire.RR) bool { return c.Type == dns.TypeANY }); i >= 0 {
		return o.checkEmptying(w, name, slices.ContainsFunc(changes[i:], func(c wire.RR) bool { return isAdd(c) && c.Type == dns.TypeCNAME }))
	}
	return nil
}

// checkEmptying is for a weak key's deletion of a whole name. That deletes only what the key wrote,
// so it is refused unless the name then has nothing left but the key's own KEY.
func (o ordinary) checkEmptying(w *writer, name wire.Name, aliasFollows bool) error {
	e, keepsKey, isAlias := o.governor(name), false, false
	// guards say that the name has no other type, and own that the key's sets are as they were seen.
	var guards, own []wire.RR
	types := o.typesToGuard(name)
	if aliasFollows {
		types = append(types, o.typesAt(name).Unseen()...)
		slices.Sort(types)
	}
	for _, rrtype := range slices.Compact(types) {
		if len(e.At(name, rrtype)) == 0 && (rrtype != dns.TypeKEY || name != w.name) {
			guards = append(guards, absent(name, rrtype))
			continue
		}
		found, _ := o.lookUp(name, rrtype)
		for _, r := range found.Records {
			if !w.wrote(e, r) {
				return errForeign(name)
			}
			keepsKey, isAlias = keepsKey || e.Find(r) == nil, isAlias || rrtype == dns.TypeCNAME
		}
		if own = append(own, exactly(found.Records)...); len(found.Records) == 0 {
			own = append(own, absent(name, rrtype))
		}
	}
	if o.waiting() {
		return nil
	}
	switch alone, answered := o.test(guards...); {
	case answered && !alone:
		return errForeign(name)
	case !aliasFollows:
	case keepsKey && !isAlias:
		return errAliasBesideKey(name)
	case !keepsKey && o.typesAt(name).Proven: // See [claim.clearName].
		o.require(slices.Concat(guards, own)...)
		w.whole = true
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
	if !w.weak || w.whole || c.Type != dns.TypeANY {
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
