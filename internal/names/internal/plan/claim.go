package plan

import (
	"errors"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names/internal/entry"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
)

// A claim plans an update under a claim rule. One entry has all that the holder adds at and
// below its name, which bounds it, and lets it all go with the name.
//
// The holder can change only its own records. So its deletions go upstream record by record.
type claim struct {
	*planning
	*update
	e *entry.Entry
	// free means that the name is being taken, so that the zone has nothing there.
	free bool
	// emptied has the names that the client deletes as a whole, and shrunk those at which the
	// draft so far deletes anything.
	emptied, shrunk map[wire.Name]bool
	// aboveOthers has the names at and above the records of others, once that is needed.
	aboveOthers map[wire.Name]bool
	// swept has the records that must stay, though the draft deletes them.
	swept entry.Records
	// keepsKeys is for "delete my name, and add these", which is how people replace their addresses.
	keepsKeys bool
}

func (c *claim) plan() error {
	c.Draft, c.e = c.draft, c.editForClient(c.entry(c.Enrolment.Name))
	for _, change := range c.changes {
		c.join(c.e, change.Name())
	}
	if err := c.checkOwnZone(); err != nil || c.waiting() {
		return err
	}
	if err := c.takeOrKeep(); err != nil || c.waiting() {
		return err
	}
	c.readIntent()
	for _, change := range c.changes {
		if err := c.apply(c.e.Spelled(change)); err != nil {
			return err
		}
	}
	c.putBack()
	if len(c.e.Keys()) == 0 { // The name must be free for the next.
		c.remove(c.e.Own()...)
	}
	c.implyLease()
	return nil
}

// checkOwnZone refuses an update that names another zone than the one that holds the name.
func (c *claim) checkOwnZone() error {
	zone, answered := c.zoneOf(c.e.Name)
	if answered && zone == "" { // It is delegated.
		zone, _ = c.zoneOf(c.Enrolment.Domain())
	}
	return c.wrongZone(c.e.Name, zone)
}

// takeOrKeep makes the entry that of the signer's claim, if the zone allows it.
func (c *claim) takeOrKeep() error {
	keys, err := c.ownKeys(c.e, c.Key)
	if err != nil || c.waiting() {
		return err
	}
	c.free, c.e.Zone = len(keys) == 0, c.Draft.Zone
	if c.free {
		return c.take()
	}
	if c.e.Kind == entry.Host && !c.Enrolment.MayTake {
		return refusal.Denied.Because(fmt.Errorf("%s was registered, not claimed", c.e.Name))
	}
	known := c.e.Kind != entry.Ordinary && slices.ContainsFunc(keys, func(key wire.RR) bool { return c.e.Find(key) != nil })
	if !known || c.e.Kind != entry.Claim {
		c.e.PassTo(entry.Claim, c.Key.ID(), SourceID(c.Source))
	}
	c.e.Adopted = c.e.Adopted || !known
	c.learnKeys(keys, known)
	return nil
}

// take checks that the request may have a name that is free.
func (c *claim) take() error {
	addsKey := func(r wire.RR) bool { return isAdd(r) && r.Name() == c.e.Name && c.Key.is(r) }
	switch {
	case !c.Enrolment.MayTake:
		return refusal.Denied.Because(errors.New("a name cannot be taken from this address"))
	case !slices.ContainsFunc(c.changes, addsKey):
		return refusal.UntrustedKey.Because(fmt.Errorf("%s has no owner, and the update does not add its signer's KEY", c.e.Name))
	case !c.Proven && !c.Source.IsLoopback():
		return refusal.ClaimNeedsStream
	}
	c.e.Host, c.e.Instances, c.e.Adopted = "", nil, false
	c.e.PassTo(entry.Claim, c.Key.ID(), SourceID(c.Source))
	return nil
}

// learnKeys gives the entry the KEYs that the zone has. One that has come beside a known key is
// the operator's.
func (c *claim) learnKeys(keys []wire.RR, known bool) {
	c.e.Drop(slices.DeleteFunc(c.e.Keys(), func(r *entry.Record) bool { return slices.ContainsFunc(keys, r.Same) })...)
	for _, key := range keys {
		r := (entry.Record{RR: key})
		if c.e.Find(key) == nil {
			if known {
				r.Writer = entry.Other
			}
			c.e.Put(r)
		}
	}
	c.sets[wire.RRset{Name: c.e.Name, Type: dns.TypeKEY}] = new(zoneSet)
}

// readIntent looks at the changes as the client wrote them, before any list of types narrowed them.
func (c *claim) readIntent() {
	c.emptied, c.shrunk, c.keepsKeys = map[wire.Name]bool{}, map[wire.Name]bool{}, slices.ContainsFunc(c.changes, isAdd)
	for _, change := range c.Changes {
		if change.Action == policy.DeleteAll {
			c.emptied[change.Name] = true
		}
		if change.Type == dns.TypeKEY && change.Name == c.e.Name {
			c.keepsKeys = false
		}
	}
}

func (c *claim) apply(change wire.RR) error {
	switch {
	case isAdd(change):
		return c.add(change)
	case change.Class == dns.ClassANY && c.emptied[change.Name()]:
		c.deleteOwn(change)
		return nil
	}
	if c.hasOthers(change) {
		return errNotOwn(change.RRset())
	}
	c.deleteOwn(change)
	return nil
}

// set is what the zone has in an RRset of the claim.
func (c *claim) set(name wire.Name, rrtype uint16) *zoneSet {
	if c.free {
		return &zoneSet{missing: true}
	}
	return c.zoneSet(c.e, wire.RRset{Name: name, Type: rrtype})
}

// mayDelete is true of the holder's records, and of every KEY at its name.
func (c *claim) mayDelete(r *entry.Record) bool { return r.Writer == entry.Holder || c.isOwnKey(r.RR) }

func (c *claim) isOwnKey(r wire.RR) bool { return r.Type == dns.TypeKEY && r.Name() == c.e.Name }

// hasOthers reports whether a deletion covers a record that is not the holder's.
func (c *claim) hasOthers(deletion wire.RR) bool {
	z := c.set(deletion.Name(), deletion.Type)
	return slices.ContainsFunc(c.e.DeletedBy(deletion), func(r *entry.Record) bool { return !c.mayDelete(r) }) ||
		!c.e.Adopted && len(z.unknown.DeletedBy(deletion)) > 0
}

func errNotOwn(set wire.RRset) error {
	return refusal.NotOwner.Because(fmt.Errorf("%s has %s records that its holder did not add", set.Name, dns.Type(set.Type)))
}

// deleteOwn carries out a deletion as far as it covers the holder's records.
func (c *claim) deleteOwn(deletion wire.RR) {
	var own, kept []*entry.Record
	for _, r := range c.e.DeletedBy(deletion) {
		if c.mayDelete(r) && (!c.keepsKeys || !c.isOwnKey(r.RR)) {
			own = append(own, r)
		} else {
			kept, r.OwnEnd = append(kept, r), entry.Never
		}
	}
	if !c.e.Adopted {
		c.remove(own...)
		return
	}
	// The ledger cannot name all of the holder's records. So all go, and the others are put back.
	c.e.Drop(own...)
	c.change(deletion)
	c.shrunk[deletion.Name()] = true
	for _, r := range kept {
		c.swept.Put(*r)
	}
}

// putBack adds again what an adopted claim's deletions have taken from others, if the zone had it.
func (c *claim) putBack() {
	for _, r := range c.swept.All() {
		c.set(r.Name(), r.Type)
		if c.e.Find(r.RR) != nil {
			c.change(r.RR)
		}
	}
}

func (c *claim) remove(records ...*entry.Record) {
	for _, r := range records {
		c.shrunk[r.Name()] = true
	}
	c.change(c.e.Drop(records...)...)
}

func (c *claim) add(r wire.RR) error {
	z := c.set(r.Name(), r.Type)
	same, unsafe := c.e.Find(r), !c.Enrolment.MayAdd(r.Type)
	switch {
	case z.wrongZone != nil:
		return z.wrongZone
	case unsafe && same == nil:
		return refusal.Denied.Because(errors.New(policy.WhyNotAddable(r.Type)))
	case z.hidden && same == nil && (c.Lease != nil || !c.delegates(r.Name())):
		return errHidden(r.Name())
	case z.hidden && same == nil && !c.hidesOnlyOwn(r.RRset()):
		return errNotOwn(r.RRset())
	case same == nil && (r.Type == dns.TypeNS || r.Type == dns.TypeDNAME) && c.wouldHideOthers(r.Name()):
		return refusal.NotOwner.Because(fmt.Errorf("an NS or DNAME at %s would hide records of other signers", r.Name()))
	}
	if err := c.checkAlias(r, z); err != nil {
		return err
	}
	if !c.e.Adopted {
		r = z.admit(r)
	}
	switch {
	case same != nil && same.Writer != entry.Holder:
		if c.Lease == nil && same.Expires != entry.Never && !c.isOwnKey(r) {
			return errNotOwn(r.RRset())
		}
		c.share(c.e, same, c.Lease)
	case same == nil && !c.e.Adopted && z.unknown.Find(r) != nil: // It stays the operator's.
	case c.Lease == nil, same != nil && same.Expires == entry.Never && !c.e.Adopted:
		c.put(c.e, entry.Record{RR: r})
	default:
		c.put(c.e, entry.Record{RR: r, Expires: c.endOf(*c.Lease, r.Type)})
	}
	if !unsafe { // A holder keeps what an earlier release let in, but the server does not get it again.
		c.change(r)
	}
	return nil
}

// hidesOnlyOwn reports whether a set below the holder's delegation has no record of another's.
func (c *claim) hidesOnlyOwn(set wire.RRset) bool {
	prerequisites := exactly(c.known(c.e, set))
	if len(prerequisites) == 0 {
		prerequisites = []wire.RR{absent(set.Name, set.Type)}
	}
	holds, answered := c.test(prerequisites...)
	return holds || !answered || c.e.Adopted
}

// wouldHideOthers reports whether the ledger has another's record at or below a name.
func (c *claim) wouldHideOthers(name wire.Name) bool {
	if c.aboveOthers == nil {
		c.aboveOthers = map[wire.Name]bool{}
		for _, r := range c.e.Where(func(r *entry.Record) bool { return !c.mayDelete(r) }) {
			for above := r.Name(); len(above) >= len(c.e.Name) && !c.aboveOthers[above]; above = above.Parent() {
				c.aboveOthers[above] = true
			}
		}
	}
	return c.aboveOthers[name]
}

// delegates reports whether the holder's own NS or DNAME records hide a name.
func (c *claim) delegates(name wire.Name) bool {
	for ; name.Within(c.e.Name); name = name.Parent() {
		for _, r := range slices.Concat(c.e.At(name, dns.TypeNS), c.e.At(name, dns.TypeDNAME)) {
			if r.Writer == entry.Holder {
				return true
			}
		}
	}
	return false
}

// implyLease applies CLAIM_LEASE to the KEYs that have no lease of the client's.
func (c *claim) implyLease() {
	end := entry.Never
	if c.ClaimLease > 0 {
		end = c.LeaseStart.Add(c.ClaimLease)
		for _, r := range c.e.Own() {
			if !r.Implied {
				end = max(end, r.Expires) // The name must outlast what was promised.
			}
		}
	}
	for _, key := range c.e.Keys() {
		if key.Writer == entry.Holder && (key.Implied || key.Expires == entry.Never) {
			key.Expires, key.Implied = end, end != entry.Never
		}
	}
	leased := func(change wire.RR) bool {
		same := c.e.Find(change)
		return isAdd(change) && same != nil && same.Expires != entry.Never
	}
	c.Unleased = c.Lease != nil && slices.ContainsFunc(c.changes, isAdd) && !slices.ContainsFunc(c.changes, leased)
}
