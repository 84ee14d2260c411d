package dnssec

import (
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// A claim is what a reply's NSEC or NSEC3 records say of one name. Whether a
// wildcard matches the name is never asked: its records are not the name's own.
type claim struct {
	// evidence is the records that say so, yet to be verified. With none, the
	// reply says nothing.
	evidence []*RRset
	// types is empty for a name that does not exist.
	types bitmap
	// encloser is the closest ancestor that exists, if the name itself does not.
	encloser wire.Name
	// optOut means that the name may lie under an unsigned delegation (RFC 5155, 6).
	optOut bool
}

// denies reports whether the name has no RRset of the type. The parent's side
// of a cut knows nothing of the child's records (RFC 6840, 4.1). A CNAME does not
// spoil the denial: it is not followed, and BIND denies a KEY beside one in this
// way, since the two may coexist (RFC 4035, 2.5).
func (c claim) denies(rrtype uint16) bool {
	return c.evidence != nil && !c.types.has(rrtype) && !c.types.isCut()
}

// unsigned reports whether the name is a delegation without a DS (RFC 6840, 4.4).
func (c claim) unsigned() bool { return c.optOut || c.types.isCut() && !c.types.has(dns.TypeDS) }

// A bitmap lists the types at a name.
type bitmap []uint16

func (b bitmap) has(rrtype uint16) bool { return slices.Contains(b, rrtype) }

func (b bitmap) isCut() bool { return b.has(dns.TypeNS) && !b.has(dns.TypeSOA) }

// endsZone reports whether the names below are not this zone's to deny.
func (b bitmap) endsZone() bool { return b.isCut() || b.has(dns.TypeDNAME) }

// prove verifies the evidence for c.
func (v *validation) prove(z *zone, c claim) (lifetime, error) {
	life := v.lasting(maxZoneLifetime)
	for _, set := range c.evidence {
		_, l, err := v.verify(z, set, false)
		if err != nil {
			return lifetime{}, err
		}
		life = life.within(l)
	}
	return life, nil
}

// splitCuts parts the two NSEC records of a zone cut, which have one name but are RRsets
// of different zones (RFC 4035, 5.3.2). A chain of aliases can need both.
func splitCuts(sets []*RRset) []*RRset {
	for _, set := range sets {
		apex := slices.IndexFunc(set.Records, func(rr dns.RR) bool {
			nsec, ok := rr.(*dns.NSEC)
			return ok && bitmap(nsec.TypeBitMap).has(dns.TypeSOA)
		})
		if apex < 0 || len(set.Records) != 2 {
			continue
		}
		child := *set
		child.Records, child.raw, child.childSide = []dns.RR{set.Records[apex]}, []wire.RR{set.raw[apex]}, true
		set.Records, set.raw = []dns.RR{set.Records[1-apex]}, []wire.RR{set.raw[1-apex]}
		child.signatures = slices.DeleteFunc(slices.Clone(set.signatures), func(s signature) bool { return s.signer != set.name })
		set.signatures = slices.DeleteFunc(set.signatures, func(s signature) bool { return s.signer == set.name })
		sets = append(sets, &child)
	}
	return sets
}

// examine reads what reply claims of a name in z. encloser is the name's closest
// existing ancestor if a wildcard's signature has shown that, or else zero.
func (v *validation) examine(z *zone, name, encloser wire.Name, reply *Reply) (claim, error) {
	var chain hashedChain
	looked := 0
	for _, set := range reply.authority {
		if len(set.Records) > 1 || !slices.ContainsFunc(set.signatures, func(s signature) bool { return s.signer == z.name }) {
			continue
		}
		if looked++; looked > maxDenials {
			break
		}
		switch rr := set.Records[0].(type) {
		case *dns.NSEC:
			if c := nsecClaim(set, rr, name); c.evidence != nil {
				return c, nil
			}
		case *dns.NSEC3:
			if set.name.Parent() == z.name {
				chain = chain.with(set, rr)
			}
		}
	}
	if len(chain) == 0 {
		return claim{}, nil
	}
	return v.nsec3Claim(z, chain, name, encloser)
}

// nsecClaim follows RFC 4035, 5.4.
func nsecClaim(set *RRset, rr *dns.NSEC, name wire.Name) claim {
	types := bitmap(rr.TypeBitMap)
	if set.name == name {
		return claim{evidence: []*RRset{set}, types: types}
	}
	next, err := wire.ParseName(rr.NextDomain)
	if err != nil || name.Within(set.name) && types.endsZone() {
		return claim{}
	}
	if last := !precedes(set.name, next); precedes(set.name, name) && (last || precedes(name, next)) {
		c := claim{evidence: []*RRset{set}}
		if !next.Within(name) { // Or else it is an empty non-terminal.
			c.encloser = deeper(commonAncestor(name, set.name), commonAncestor(name, next))
		}
		return c
	}
	return claim{}
}

// nsec3Claim follows RFC 5155, 8.3: it climbs from name to the closest encloser,
// and then the name just below that must be covered.
func (v *validation) nsec3Claim(z *zone, chain hashedChain, name, encloser wire.Name) (claim, error) {
	params := chain[0].NSEC3
	if params.Iterations > maxIterations {
		// RFC 9276, 3.2. If it is forged, another upstream may have the true reply.
		if _, _, err := v.verify(z, chain[0].set, false); err != nil {
			return claim{}, err
		}
		return claim{}, fail(Iterations, "%s has %d NSEC3 iterations, and the limit is %d", z.name, params.Iterations, maxIterations)
	}
	var below claim
	for n := name; n.Within(z.name); n = n.Parent() {
		if n == encloser {
			return below, nil
		}
		hash, err := v.hash(n, params)
		if err != nil {
			return claim{}, err
		}
		switch match := chain.matching(hash); {
		case match.evidence == nil:
			below = chain.covering(hash, n.Parent())
		case n == name:
			return match, nil
		case match.types.endsZone() || below.evidence == nil:
			return claim{}, nil
		default:
			below.evidence = append(below.evidence, match.evidence...)
			return below, nil
		}
	}
	return claim{}, nil
}

// hash returns the NSEC3 hash of a name. It is paid for once a unit's worth is owed.
func (v *validation) hash(name wire.Name, params *dns.NSEC3) (hash string, err error) {
	if err := v.hashes.spend(); err != nil {
		return "", err
	}
	const blockDigits = 128
	v.rounds += (1 + int(params.Iterations)) * (1 + len(params.Salt)/blockDigits)
	units := v.rounds / roundsPerUnit
	v.rounds %= roundsPerUnit
	err = v.work(units, func() { hash = dns.HashName(name.String(), params.Hash, params.Iterations, params.Salt) })
	return hash, err
}

// A hashedChain is NSEC3 records of one zone with the same parameters.
type hashedChain []hashedSpan

type hashedSpan struct {
	*dns.NSEC3
	set *RRset
	// from is the owner's hash, in upper-case base32hex as NextDomain is.
	from string
}

const flagOptOut = 1

// with adds a record, unless RFC 5155, 8.1 or 8.2 says to ignore it.
func (c hashedChain) with(set *RRset, rr *dns.NSEC3) hashedChain {
	if rr.Hash != dns.SHA1 || rr.Flags&^flagOptOut != 0 ||
		len(c) > 0 && (rr.Iterations != c[0].Iterations || rr.Salt != c[0].Salt) {
		return c
	}
	return append(c, hashedSpan{rr, set, strings.ToUpper(firstLabel(set.name))})
}

func (c hashedChain) matching(hash string) claim {
	for _, s := range c {
		if s.from == hash {
			return claim{evidence: []*RRset{s.set}, types: s.TypeBitMap}
		}
	}
	return claim{}
}

func (c hashedChain) covering(hash string, parent wire.Name) claim {
	for _, s := range c {
		after, before, last := s.from < hash, hash < s.NextDomain, s.NextDomain <= s.from
		if after && before || last && (after || before) {
			return claim{evidence: []*RRset{s.set}, encloser: parent, optOut: s.Flags&flagOptOut != 0}
		}
	}
	return claim{}
}
