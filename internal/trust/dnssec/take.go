package dnssec

import (
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// The methods here are the only ways for a reply's records into a verdict, but for the
// answer to a query for RRSIG.

// takeSigned adds an RRset that sig has proven, with the TTL of its life.
func (in *Inquiry) takeSigned(section wire.Section, z *zone, set *RRset, sig signature, life lifetime) {
	if !in.wants(section, set) {
		return
	}
	records := slices.Clone(set.raw)
	if in.terms.Proofs {
		records = append(records, sig.raw)
		// A validator behind us may trust another key than the one that we came to first.
		for _, other := range set.signatures[:min(len(set.signatures), maxSignatures)] {
			if other.RRSIG == sig.RRSIG || other.signer != z.name || other.Labels != sig.Labels {
				continue
			}
			if own, err := in.verifyOne(z, set, other, true); err == nil {
				records, life = append(records, other.raw), life.within(own)
			}
		}
	}
	for i := range records {
		records[i].TTL = wholeSeconds(life.ttl.Sub(in.start))
	}
	in.expires = earlier(in.expires, life.signatures)
	in.place(section, set, records)
}

// cutTTLs ends the verdict with the first of its signatures. It comes last, since
// fetching chains takes time.
func (in *Inquiry) cutTTLs() {
	left := wholeSeconds(in.expires.Sub(in.now()))
	for _, records := range [][]wire.RR{in.verdict.Answer, in.verdict.Authority, in.verdict.Additional} {
		for i := range records {
			records[i].TTL = min(wholeSeconds(seconds(records[i].TTL)), left)
		}
	}
}

func wholeSeconds(d time.Duration) uint32 { return uint32(max(0, d/time.Second)) }

// takeEvidence verifies and adds NSEC or NSEC3 records, and returns how long they and
// what rests on them may live.
func (in *Inquiry) takeEvidence(z *zone, evidence []*RRset, limit lifetime) (lifetime, error) {
	for i, set := range evidence {
		if slices.Contains(evidence[:i], set) {
			continue
		}
		sig, life, err := in.verify(z, set, false)
		if err != nil {
			return lifetime{}, err
		}
		limit = limit.within(life)
		in.takeSigned(wire.Authority, z, set, sig, limit)
	}
	return limit, nil
}

// takeUnsigned adds an RRset that cannot be proven, as it came.
func (in *Inquiry) takeUnsigned(section wire.Section, set *RRset) {
	if in.verdict.Secure = false; !in.wants(section, set) {
		return
	}
	records := slices.Clone(set.raw)
	for _, sig := range set.signatures {
		if in.terms.Proofs {
			records = append(records, sig.raw)
		}
	}
	in.place(section, set, records)
}

// takeExtras adds the authority and additional records that are known to be as far
// beyond proof as the last name, if that is in an unsigned zone.
func (in *Inquiry) takeExtras(reply *Reply) {
	z := in.last
	if z == nil || z.signed() {
		return
	}
	take := func(section wire.Section, sets []*RRset) {
		for _, set := range sets {
			name := home(Question{set.name, set.rrtype})
			if anchor := in.anchorOf(name); anchor == "" || anchor == in.anchor && name.Within(z.name) {
				in.takeUnsigned(section, set)
			}
		}
	}
	take(wire.Authority, reply.authority)
	take(wire.Additional, reply.additional)
}

// wants reports whether an RRset is new, and one that the client may have (RFC 4035, 3.2.1).
func (in *Inquiry) wants(section wire.Section, set *RRset) bool {
	isProof := set.rrtype == dns.TypeNSEC || set.rrtype == dns.TypeNSEC3 ||
		section != wire.Answer && (set.rrtype == dns.TypeDS || set.rrtype == dns.TypeDNSKEY)
	asked := section == wire.Answer && set.rrtype == in.question.Type
	return (in.terms.Proofs || asked || !isProof) && !slices.Contains(in.taken, set.placedIn(section))
}

func (in *Inquiry) place(section wire.Section, set *RRset, records []wire.RR) {
	v := &in.verdict
	to := [...]*[]wire.RR{wire.Answer: &v.Answer, wire.Authority: &v.Authority, wire.Additional: &v.Additional}[section]
	*to, in.taken = append(*to, records...), append(in.taken, set.placedIn(section))
}

func (s *RRset) placedIn(section wire.Section) placed {
	return placed{section, Question{s.name, s.rrtype}, s.childSide}
}
