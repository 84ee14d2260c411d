package plan

import (
	"cmp"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names/internal/entry"
)

// governor returns the one entry that governs a name in the draft's zone, ready to be changed
// for a client: the name's own if it has a holder, else that of the claim above it, else its own.
func (p *planning) governor(name wire.Name) *entry.Entry {
	own := p.entry(name)
	if own.Kind != entry.Ordinary {
		return p.editForClient(own)
	}
	if above := p.claimAbove(name); above != nil {
		return p.join(above, name)
	}
	return p.editForClient(own)
}

// claimAbove returns the closest entry that governs the names below it, or nil.
func (p *planning) claimAbove(name wire.Name) *entry.Entry {
	parent := name.Parent()
	if len(parent) <= len(p.Draft.Zone) {
		return nil
	}
	above, known := p.governors[parent]
	if !known {
		if above = p.entry(parent); above.Zone != p.Draft.Zone || !governsBelow(above) {
			above = p.claimAbove(parent)
		}
		p.governors[parent] = above
	}
	return above
}

// governsBelow is true of a claim, and of what is left of one while others have leases below it.
func governsBelow(e *entry.Entry) bool {
	return e.Kind == entry.Claim || len(e.Where(func(r *entry.Record) bool { return r.Name() != e.Name && r.Name().Within(e.Name) })) > 0
}

// join moves into a claim's entry what a name below it has in one of its own, whatever becomes of
// the update. A name has that if it got a lease while the store had lost the claim, or from an
// earlier release.
func (p *planning) join(claim *entry.Entry, name wire.Name) *entry.Entry {
	p.editForClient(claim)
	own := p.entry(name)
	if own == claim || own.Empty() || own.Kind != entry.Ordinary || own.Zone != p.Draft.Zone {
		return claim
	}
	p.before[claim.Name].Zone = cmp.Or(p.before[claim.Name].Zone, own.Zone)
	for _, r := range p.editForClient(own).All() {
		moved := *r
		if moved.Writer == entry.Holder {
			moved.Writer = entry.Other
		}
		if same := claim.Find(r.RR); same != nil {
			moved.Expires = entry.Later(moved.Expires, same.Expires)
		}
		claim.Put(moved)
		p.before[claim.Name].Put(moved)
	}
	own.Records, p.before[name].Records = entry.Records{}, entry.Records{}
	return claim
}

// instanceOf returns the entry of the service instance that holds a PTR record, or nil. Such a
// record is the one exception to [planning.governor], since its set is shared.
func (p *planning) instanceOf(r wire.RR) *entry.Entry {
	if r.Type != dns.TypePTR || !wire.IsName(r.Data) {
		return nil
	}
	target := wire.Canonical(r.Data)
	if service := target.Parent(); len(service) <= len(p.Draft.Zone) || !r.Name().Within(service) {
		return nil
	}
	if e := p.entry(target); e.Kind == entry.Instance && e.Zone == p.Draft.Zone && e.Find(r) != nil {
		return p.editForClient(e)
	}
	return nil
}
