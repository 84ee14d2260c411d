package dnssec

import (
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// A denial is what a reply's NSEC or NSEC3 records say of one name. It ignores whether a
// wildcard matches the name, since a wildcard's records are not the name's own.
type denial struct {
	// nsecs are the NSEC or NSEC3 records, yet to be verified. If there are none, the reply
	// says nothing of the name.
	nsecs []*RRset
	// types is empty for a name that does not exist.
	types bitmap
	// encloser is the closest ancestor that exists, if the name itself does not.
	encloser wire.Name
	// optOut means that the name may lie under an unsigned delegation (RFC 5155, 6).
	optOut bool
}

// denies reports whether the name has no RRset of the type. The parent's side of a zone
// cut cannot deny the child's records (RFC 6840, 4.1). A CNAME at the name does not matter.
// It is not followed, and BIND denies a KEY beside a CNAME in this way, since the two may
// coexist (RFC 4035, 2.5).
func (d denial) denies(rrtype uint16) bool {
	return d.nsecs != nil && !d.types.has(rrtype) && !d.types.isCut()
}

// unsigned reports whether the name is a delegation without a DS (RFC 6840, 4.4).
func (d denial) unsigned() bool { return d.optOut || d.types.isCut() && !d.types.has(dns.TypeDS) }

// A bitmap lists the types at a name.
type bitmap []uint16

func (b bitmap) has(rrtype uint16) bool { return slices.Contains(b, rrtype) }

func (b bitmap) isCut() bool { return b.has(dns.TypeNS) && !b.has(dns.TypeSOA) }

// endsZone reports whether this zone cannot deny the names below.
func (b bitmap) endsZone() bool { return b.isCut() || b.has(dns.TypeDNAME) }

// verifyDenial verifies the signatures on d's records.
func (v *validation) verifyDenial(z *zone, d denial) (lifetime, error) {
	life := v.lifetimeOf(maxZoneLifetime)
	for _, set := range d.nsecs {
		_, l, err := v.verify(z, set, false)
		if err != nil {
			return lifetime{}, err
		}
		life = life.within(l)
	}
	return life, nil
}

// splitCuts separates the two NSEC records of a zone cut, which have one name but are RRsets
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

// findDenial reads what reply says of a name in z. encloser is the name's closest
// existing ancestor if a wildcard's signature has shown that, or else zero.
func (v *validation) findDenial(z *zone, name, encloser wire.Name, reply *Reply) (denial, error) {
	var chain nsec3Chain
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
			if d := nsecDenial(set, rr, name); d.nsecs != nil {
				return d, nil
			}
		case *dns.NSEC3:
			if set.name.Parent() == z.name {
				chain = chain.with(set, rr)
			}
		}
	}
	if len(chain) == 0 {
		return denial{}, nil
	}
	return v.nsec3Denial(z, chain, name, encloser)
}

// nsecDenial follows RFC 4035, 5.4.
func nsecDenial(set *RRset, rr *dns.NSEC, name wire.Name) denial {
	types := bitmap(rr.TypeBitMap)
	if set.name == name {
		return denial{nsecs: []*RRset{set}, types: types}
	}
	next, err := wire.ParseName(rr.NextDomain)
	if err != nil || name.Within(set.name) && types.endsZone() {
		return denial{}
	}
	if last := !precedes(set.name, next); precedes(set.name, name) && (last || precedes(name, next)) {
		d := denial{nsecs: []*RRset{set}}
		if !next.Within(name) { // Otherwise name is an empty non-terminal.
			d.encloser = deeper(commonAncestor(name, set.name), commonAncestor(name, next))
		}
		return d
	}
	return denial{}
}

// nsec3Denial follows RFC 5155, 8.3: it climbs from name to the closest encloser, and then
// the next closer name must be covered.
func (v *validation) nsec3Denial(z *zone, chain nsec3Chain, name, encloser wire.Name) (denial, error) {
	params := chain[0].NSEC3
	if params.Iterations > maxIterations {
		// RFC 9276, 3.2. Verify first: if the record is forged, another upstream may have the true reply.
		if _, _, err := v.verify(z, chain[0].set, false); err != nil {
			return denial{}, err
		}
		return denial{}, fail(Iterations, "%s has %d NSEC3 iterations, and the limit is %d", z.name, params.Iterations, maxIterations)
	}
	var below denial
	for n := name; n.Within(z.name); n = n.Parent() {
		if n == encloser {
			return below, nil
		}
		hash, err := v.hash(n, params)
		if err != nil {
			return denial{}, err
		}
		switch match := chain.matching(hash); {
		case match.nsecs == nil:
			below = chain.covering(hash, n.Parent())
		case n == name:
			return match, nil
		case match.types.endsZone() || below.nsecs == nil:
			return denial{}, nil
		default:
			below.nsecs = append(below.nsecs, match.nsecs...)
			return below, nil
		}
	}
	return denial{}, nil
}

// hash returns the NSEC3 hash of a name. Rounds are added up, and charged in whole units.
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

// An nsec3Chain is NSEC3 records of one zone with the same parameters.
type nsec3Chain []nsec3Span

type nsec3Span struct {
	*dns.NSEC3
	set *RRset
	// from is the owner's hash, in upper-case base32hex as NextDomain is.
	from string
}

const flagOptOut = 1

// with adds a record, unless RFC 5155, 8.1 or 8.2 says to ignore it.
func (c nsec3Chain) with(set *RRset, rr *dns.NSEC3) nsec3Chain {
	if rr.Hash != dns.SHA1 || rr.Flags&^flagOptOut != 0 ||
		len(c) > 0 && (rr.Iterations != c[0].Iterations || rr.Salt != c[0].Salt) {
		return c
	}
	return append(c, nsec3Span{rr, set, strings.ToUpper(firstLabel(set.name))})
}

func (c nsec3Chain) matching(hash string) denial {
	for _, s := range c {
		if s.from == hash {
			return denial{nsecs: []*RRset{s.set}, types: s.TypeBitMap}
		}
	}
	return denial{}
}

func (c nsec3Chain) covering(hash string, parent wire.Name) denial {
	for _, s := range c {
		after, before, last := s.from < hash, hash < s.NextDomain, s.NextDomain <= s.from
		if after && before || last && (after || before) {
			return denial{nsecs: []*RRset{s.set}, encloser: parent, optOut: s.Flags&flagOptOut != 0}
		}
	}
	return denial{}
}
