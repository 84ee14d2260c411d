package simple

import (
	"crypto/sha256"
	"iter"
	"maps"
	"slices"
	"sort"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// Proofs are what a name server has of its zones. The nil Proofs have no zone.
type Proofs struct {
	zones map[wire.Name]*SignedZone
	// files has the zones again, by the digest of their file.
	files map[[sha256.Size]byte][]*SignedZone
}

// A SignedZone is the proofs of one zone. It has none of the zone's data.
type SignedZone struct {
	keys  KeySet
	nodes map[wire.Name]*node
	// lists are in order, and leave no gap.
	lists []*list
	// others are the ZA, ZSIG, XSIG and SXFR records.
	others map[wire.RRset][]wire.RR
	sxfr   signature
}

// Zones returns all the zones, in order.
func (p *Proofs) Zones() (zones []*SignedZone) {
	if p != nil {
		for _, name := range slices.Sorted(maps.Keys(p.zones)) {
			zones = append(zones, p.zones[name])
		}
	}
	return zones
}

// Covers reports whether there are proofs for the records of a name and type.
func (p *Proofs) Covers(name wire.Name, rrtype uint16) bool {
	return p.nearest(home(name, rrtype)) != nil
}

func (p *Proofs) nearest(name wire.Name) *SignedZone {
	for ; p != nil && name != ""; name = name.Parent() {
		if z := p.zones[name]; z != nil {
			return z
		}
	}
	return nil
}

// An Excerpt is all that proves the answer to one question, up to its first alias. If the question
// is for one of the draft's types, the answer itself is among the records.
type Excerpt struct {
	Records []wire.RR
	// Exists is false for a name error.
	Exists bool
	// Delegated means that the name is a child's, whose proofs another server has.
	Delegated bool
}

// For returns the excerpt for a question. It is empty unless the proofs cover the question.
func (p *Proofs) For(name wire.Name, qtype uint16) Excerpt {
	z := p.nearest(home(name, qtype))
	if z == nil {
		return Excerpt{}
	}
	e := z.prove(name, qtype)
	own := func(z *SignedZone, rrtype uint16) []wire.RR { return z.others[wire.RRset{Name: name, Type: rrtype}] }
	e.Records = append(e.Records, own(z, qtype)...)
	switch {
	case name != z.Name():
	case qtype == TypeZL: // 3, ZL: they are too many to send them all.
		e.Records = append(e.Records, z.lists[0].RR)
	case qtype == TypeZSIG:
		if parent := p.nearest(name.Parent()); parent != nil {
			e.Records = append(e.Records, own(parent, TypeZSIG)...)
		}
		e.Records = append(e.Records, own(z, TypeZA)...)
	}
	return e
}

// Beside returns the records that a reply still needs. If it has come with a proof, as from a child's
// server, that is only a parent's ZSIG.
func (e Excerpt) Beside(reply []wire.RR) []wire.RR {
	if !slices.ContainsFunc(reply, func(r wire.RR) bool { return r.Type == TypeNSIG || r.Type == TypeZL }) {
		return e.Records
	}
	return slices.DeleteFunc(slices.Clone(e.Records), func(r wire.RR) bool { return r.Type != TypeZSIG })
}

func (z *SignedZone) prove(name wire.Name, qtype uint16) Excerpt {
	if n := z.nodes[name]; n != nil && (!n.isDelegation() || qtype == dns.TypeDS) {
		return Excerpt{Records: n.records(), Exists: true}
	}
	m, _ := locate(z.Name(), name, z.covering) // It cannot fail, since the lists leave no gap.
	e := Excerpt{Exists: m.kind != absent, Delegated: m.kind == delegation}
	for _, l := range m.lists {
		e.Records = append(e.Records, l.RR)
	}
	if n := z.nodes[m.name]; n != nil && !e.Delegated {
		e.Records = append(e.Records, n.records()...)
	}
	return e
}

func (z *SignedZone) covering(sortKey string) *list {
	return z.lists[sort.Search(len(z.lists), func(i int) bool { return z.lists[i].first > sortKey })-1]
}

// Name returns the zone's name.
func (z *SignedZone) Name() wire.Name { return z.keys.zone }

// Period returns when the zone was signed, and when its proofs expire.
func (z *SignedZone) Period(now time.Time) (signed, expires time.Time) {
	signed = z.sxfr.made(now)
	return signed, signed.Add(z.sxfr.lifetime())
}

// RRsets yields the zone's signed RRsets in order, so those of the apex come first.
func (z *SignedZone) RRsets() iter.Seq[wire.RRset] {
	return func(yield func(wire.RRset) bool) {
		nodes := []*node{z.nodes[z.Name()]}
		for _, l := range z.lists {
			for _, n := range l.names {
				if n.kind != empty && n.name != z.Name() {
					nodes = append(nodes, z.nodes[n.name])
				}
			}
		}
		for _, n := range nodes {
			for _, d := range n.sets {
				if d.digest != "" && !IsProof(d.rrtype) && !yield(wire.RRset{Name: n.name, Type: d.rrtype}) {
					return
				}
			}
		}
	}
}

// CheckRRset returns nil if records hold one of [SignedZone.RRsets] as it was signed.
func (z *SignedZone) CheckRRset(set wire.RRset, records []wire.RR) error {
	_, err := z.nodes[set.Name].take(records, set.Name, set.Type)
	return err
}

// CheckZone returns nil if served is the zone that was signed. Otherwise it names a difference,
// and one other than the SOA if it can.
func (z *SignedZone) CheckZone(served *Zone) error {
	if served.digest() == z.sxfr.digest() {
		return nil
	}
	fault := Wrong.Errorf("a TTL, a delegation or a DNSSEC record is not as it was signed")
	missing := map[wire.RRset]bool{}
	for set := range z.RRsets() {
		missing[set] = true
	}
	for n, sets := range served.names() {
		for _, d := range sets {
			set := wire.RRset{Name: n.name, Type: d.rrtype}
			if d.digest == "" {
				continue
			}
			if !missing[set] {
				return Wrong.Errorf("the %s records of %s are new", TypeName(set.Type), set.Name)
			}
			delete(missing, set)
			if signed, _ := z.nodes[n.name].find(d.rrtype); signed != d {
				if fault = Wrong.Errorf("the %s records of %s have changed", TypeName(set.Type), set.Name); set.Type != dns.TypeSOA {
					return fault
				}
			}
		}
	}
	for set := range z.RRsets() {
		if missing[set] {
			return Wrong.Errorf("the %s records of %s are gone", TypeName(set.Type), set.Name)
		}
	}
	return fault
}
