package owner

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/srp"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/trust/datasig"
)

// A plan is one try of an update: what it has learnt of the zone, and what it adds to the update.
type plan struct {
	Update
	zone wire.Name
	// upkeep means that no client is at work. Nothing is refused then, and nothing is required of the
	// zone, since the name is locked.
	upkeep bool
	// leased means that the client has asked for a lease.
	leased  bool
	checker datasig.Checker
	// required has the RRsets whose contents the update's own prerequisites give.
	required map[wire.RRset][]wire.RR
	queries  int
	mode     datasig.Mode

	prerequisites, stored []wire.RR
	// after has the signatures that each name will have.
	after map[wire.Name][]datasig.Signature
}

// readClient returns the client's changes of SIG records, which the policy has taken out of its grant.
func (p *plan) readClient() (signatures []wire.RR, _ error) {
	_, p.leased = p.Message.Option(srp.OptionLease)
	for r := range p.Message.Records() {
		if r.Section == wire.Update && r.Type == dns.TypeSIG {
			rr, err := p.Message.RR(r)
			if err != nil {
				return nil, refusal.BadUpdate.Because(err)
			}
			signatures = append(signatures, rr)
		}
	}
	return signatures, nil
}

// A name is one that the update changes.
type name struct {
	*datasig.Edits
	// before has the signatures that are stored. kept has those that the update does not delete itself,
	// and fresh those that it brings.
	before, kept, fresh []datasig.Signature
	// exists means that no wildcard answers for it.
	exists bool
	// keyless means that the update deletes its last KEY.
	keyless bool
}

// planName works out the signatures that a name will have, and adds the changes that store them.
func (p *plan) planName(ctx context.Context, edits *datasig.Edits) error {
	at := datasig.StoredAt(edits.Name)
	signable := func(t uint16) bool { return !datasig.Exempt(t) }
	if at == "" || !edits.Deletes(dns.TypeKEY) && !slices.ContainsFunc(edits.Types(), signable) {
		return nil
	}
	found, err := p.find(ctx, wire.RRset{Name: at, Type: datasig.TypeStored})
	if err != nil {
		return err
	}
	if !slices.ContainsFunc(found.Records, func(r wire.RR) bool { return datasig.IsStored(r.Type, r.Data) }) {
		found.Records = nil // They are a wildcard's certificates.
	}
	n := &name{Edits: edits, exists: found.Missing || len(found.Records) > 0}
	switch {
	case edits.Emptied:
		p.stored = append(p.stored, wire.RR{Owner: string(at), Type: datasig.TypeStored, Class: dns.ClassANY})
	case !found.Hidden:
		n.before = datasig.ReadStored(found.Records)
		p.require(wire.RRset{Name: at, Type: datasig.TypeStored}, found.Records)
	}
	if found.Hidden { // What lies at or below a delegation is not this zone's to sign.
		return nil
	}
	if err := p.sortSignatures(ctx, n); err != nil {
		return err
	}
	var after []datasig.Signature
	for _, rrtype := range p.typesToPlan(n) {
		signatures, err := p.planSet(ctx, n, rrtype)
		if err != nil {
			return err
		}
		after = append(after, signatures...)
	}
	return p.store(n, after)
}

// sortSignatures applies the update's own changes of SIG records, and those of its KEYs.
func (p *plan) sortSignatures(ctx context.Context, n *name) error {
	added := n.Added(dns.TypeSIG)
	if len(added) > datasig.MaxPerName {
		return refusal.DataTooLarge.Because(fmt.Errorf("the update has more than %d signatures for %s", datasig.MaxPerName, n.Name))
	}
	for _, r := range added {
		s, err := datasig.Parse(r.Data)
		if err != nil {
			return refusal.BadUpdate.Because(fmt.Errorf("%s SIG: %w", n.Name, err))
		}
		n.fresh = append(n.fresh, s)
	}
	for _, s := range n.before {
		if n.Spares(s.Record(n.Name, 0)) {
			n.kept = append(n.kept, s)
		}
	}
	if !n.Deletes(dns.TypeKEY) || len(n.kept)+len(n.fresh) == 0 {
		return nil
	}
	records, err := p.read(ctx, n, dns.TypeKEY)
	if err != nil {
		return err
	}
	left, _ := n.After(dns.TypeKEY, records)
	keysBefore, keysAfter := datasig.KeysIn(records), datasig.KeysIn(left)
	withdrawn := func(s datasig.Signature) bool {
		return slices.ContainsFunc(keysBefore, s.Matches) && !slices.ContainsFunc(keysAfter, s.Matches)
	}
	n.kept, n.keyless = slices.DeleteFunc(n.kept, withdrawn), len(records) > 0 && len(left) == 0
	// "Delete my name, and add these" takes the KEY too, which readers may have pinned.
	n.fresh = slices.DeleteFunc(n.fresh, func(s datasig.Signature) bool { return withdrawn(s) && (!n.keyless || !n.Touches(s.Covered)) })
	return nil
}

// typesToPlan returns the types that have a signature, get one, or may need one.
func (p *plan) typesToPlan(n *name) (types []uint16) {
	if !p.upkeep {
		types = n.Types()
	}
	for _, s := range slices.Concat(n.before, n.fresh) {
		types = append(types, s.Covered)
	}
	slices.Sort(types)
	return slices.DeleteFunc(slices.Compact(types), func(t uint16) bool { return t == dns.TypeSIG || datasig.Exempt(t) })
}

// planSet returns the signatures that an RRset will have (RFC 2137, 4.2).
func (p *plan) planSet(ctx context.Context, n *name, rrtype uint16) (_ []datasig.Signature, err error) {
	set, kept, fresh := wire.RRset{Name: n.Name, Type: rrtype}, covering(n.kept, rrtype), covering(n.fresh, rrtype)
	if p.upkeep && !n.Touches(rrtype) {
		return kept, nil
	}
	var before []wire.RR
	if !n.Replaces(rrtype) {
		if before, err = p.read(ctx, n, rrtype); err != nil {
			return nil, err
		}
		if n.Touches(rrtype) || len(fresh) > 0 || len(before) == 0 {
			p.require(set, before)
		}
	}
	records, changed := n.After(rrtype, before)
	if changed || len(records) == 0 {
		kept = nil
	}
	if p.upkeep {
		return kept, nil
	}
	if len(records) == 0 {
		return nil, nil
	}
	if kept, err = p.admit(ctx, kept, fresh, records); err != nil {
		return nil, err
	}
	// A key may always be withdrawn. But where another follows it, that has to take the data over.
	lost := len(covering(n.before, rrtype)) > 0 && !n.keyless
	switch added := len(n.Added(rrtype)); {
	case len(kept) == 0 && (changed || lost) && !p.mode.B:
		return nil, errUnsigned(set)
	case len(kept) > 0 && p.leased && added > 0 && added < len(records):
		return nil, refusal.DataLease.Because(fmt.Errorf("%s has records that the update does not lease", datasig.Describe(set)))
	}
	return kept, nil
}

// admit checks the fresh signatures of an RRset, and adds them in place of those that they outdate.
func (p *plan) admit(ctx context.Context, kept, fresh []datasig.Signature, records []wire.RR) ([]datasig.Signature, error) {
	now := time.Now()
	for _, s := range fresh {
		if err := p.checker.Check(ctx, s, records[0].Name(), records); err != nil {
			return nil, err
		}
		kept = append(slices.DeleteFunc(kept, func(old datasig.Signature) bool { return s.Replaces(old) || old.Ends(now).Before(now) }), s)
	}
	return kept, nil
}

func covering(signatures []datasig.Signature, rrtype uint16) []datasig.Signature {
	return slices.DeleteFunc(slices.Clone(signatures), func(s datasig.Signature) bool { return s.Covered != rrtype })
}

// store adds the changes that turn a name's stored signatures into after.
func (p *plan) store(n *name, after []datasig.Signature) error {
	size, added := 0, false
	for _, s := range n.before {
		if !slices.Contains(after, s) {
			p.stored = append(p.stored, s.Stored(n.Name).Deletion())
		}
	}
	for _, s := range after {
		record := s.Stored(n.Name)
		if size += len(record.Data); !slices.Contains(n.before, s) {
			p.stored, added = append(p.stored, record), true
		}
	}
	p.after[n.Name] = after
	switch aliases := len(covering(after, dns.TypeCNAME)); {
	case !added:
	case len(after) > datasig.MaxPerName || size > datasig.MaxBytesPerName:
		return refusal.DataTooLarge.Because(fmt.Errorf("%s would have more than %d signatures, or %d bytes of them", n.Name, datasig.MaxPerName, datasig.MaxBytesPerName))
	case aliases > 0 && aliases < len(after): // RFC 2136, 3.4.2.2: the server would ignore one, and say NOERROR.
		return refusal.DataWrong.Because(fmt.Errorf("%s cannot have a CNAME and other records; delete the one before adding the other", n.Name))
	}
	return nil
}
