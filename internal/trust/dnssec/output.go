package dnssec

import (
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// Only the methods here copy a reply's records to the output, except for the answer to a
// query for RRSIG.

// addSigned adds an RRset that sig has validated, and sets its TTL from life.
func (qv *QueryValidator) addSigned(section wire.Section, z *zone, set *RRset, sig signature, life lifetime) {
	if life.weak {
		qv.out.Secure, qv.out.Weak = false, true
	}
	qv.out.ProvenUntil = earlier(qv.out.ProvenUntil, life.signatures)
	if !qv.wants(section, set) {
		return
	}
	records := slices.Clone(set.raw)
	if qv.options.Proofs {
		records = append(records, sig.raw)
		// A downstream validator may trust a different key than the first one that we tried.
		for _, other := range set.signatures[:min(len(set.signatures), maxSignatures)] {
			if other.RRSIG == sig.RRSIG || other.signer != z.name || other.Labels != sig.Labels {
				continue
			}
			if own, err := qv.verifyOne(z, set, other, true); err == nil {
				records, life = append(records, other.raw), life.within(own)
			}
		}
	}
	for i := range records {
		records[i].TTL = wholeSeconds(life.ttl.Sub(qv.start))
	}
	qv.out.ProvenUntil = earlier(qv.out.ProvenUntil, life.signatures)
	qv.appendRRset(section, set, records)
}

// capTTLs lowers the TTLs so that they end when the first signature expires. It runs last,
// since fetching chains takes time.
func (qv *QueryValidator) capTTLs() {
	left := wholeSeconds(qv.out.ProvenUntil.Sub(qv.now()))
	for _, records := range [][]wire.RR{qv.out.Answer, qv.out.Authority, qv.out.Additional} {
		for i := range records {
			records[i].TTL = min(wholeSeconds(seconds(records[i].TTL)), left)
		}
	}
}

func wholeSeconds(d time.Duration) uint32 { return uint32(max(0, d/time.Second)) }

// addNSECs verifies and adds NSEC or NSEC3 records. It returns how long they, and the
// records that depend on them, may be used.
func (qv *QueryValidator) addNSECs(z *zone, nsecs []*RRset, limit lifetime) (lifetime, error) {
	for i, set := range nsecs {
		if slices.Contains(nsecs[:i], set) {
			continue
		}
		sig, life, err := qv.verify(z, set, false)
		if err != nil {
			return lifetime{}, err
		}
		limit = limit.within(life)
		qv.addSigned(wire.Authority, z, set, sig, limit)
	}
	return limit, nil
}

// addUnsigned adds an RRset that cannot be validated, as it was received.
func (qv *QueryValidator) addUnsigned(section wire.Section, set *RRset) {
	qv.out.Secure = false
	if !qv.wants(section, set) {
		return
	}
	records := slices.Clone(set.raw)
	if qv.options.Proofs {
		for _, sig := range set.signatures {
			records = append(records, sig.raw)
		}
	}
	qv.appendRRset(section, set, records)
}

// addExtras does nothing unless the last name is in an unsigned zone. It then adds the
// authority and additional records that are in that zone, or are not to be validated.
func (qv *QueryValidator) addExtras(reply *Reply) {
	z := qv.last
	if z == nil || z.signed() || specialZones[qv.special] == emptyZone {
		return
	}
	addAll := func(section wire.Section, sets []*RRset) {
		for _, set := range sets {
			name := nameForZone(Question{set.name, set.rrtype})
			if anchor := qv.anchorOf(name); anchor == "" || anchor == qv.anchor && name.Within(z.name) {
				qv.addUnsigned(section, set)
			}
		}
	}
	addAll(wire.Authority, reply.authority)
	addAll(wire.Additional, reply.additional)
}

// wants reports whether an RRset is new, and one that the client may have (RFC 4035, 3.2.1).
func (qv *QueryValidator) wants(section wire.Section, set *RRset) bool {
	isProof := set.rrtype == dns.TypeNSEC || set.rrtype == dns.TypeNSEC3 ||
		section != wire.Answer && (set.rrtype == dns.TypeDS || set.rrtype == dns.TypeDNSKEY)
	asked := section == wire.Answer && set.rrtype == qv.question.Type
	return (qv.options.Proofs || asked || !isProof) && !slices.Contains(qv.added, set.keyIn(section))
}

func (qv *QueryValidator) appendRRset(section wire.Section, set *RRset, records []wire.RR) {
	v := &qv.out
	to := [...]*[]wire.RR{wire.Answer: &v.Answer, wire.Authority: &v.Authority, wire.Additional: &v.Additional}[section]
	*to, qv.added = append(*to, records...), append(qv.added, set.keyIn(section))
}

func (s *RRset) keyIn(section wire.Section) rrsetKey {
	return rrsetKey{section, Question{s.name, s.rrtype}, s.childSide}
}
