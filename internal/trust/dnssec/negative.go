package dnssec

import (
	"context"
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// A negativeAnswer is a complete NXDOMAIN or NODATA, yet to be verified.
type negativeAnswer struct {
	denial
	// rcode is derived from the records, since no signature covers the reply's RCODE.
	rcode int
}

// addNegative adds the proof that the question has no answer.
func (qv *QueryValidator) addNegative(ctx context.Context, q Question, reply *Reply) error {
	name, soa := nameForZone(q), reply.soaAbove(nameForZone(q))
	z, err := qv.zoneOf(ctx, name, true, func() wire.Name {
		if soa != nil && soa.name.Within(qv.anchor) {
			return soa.name
		}
		return qv.signerZone(name, reply.authority...)
	})
	if err != nil {
		return err
	}
	var a negativeAnswer
	if z.signed() {
		if a, err = qv.findNegative(z, q, reply); err == nil && a.nsecs == nil && (soa == nil || soa.name != z.name) {
			// The reply may be from, or refer to, an unsigned zone further down.
			z, err = qv.zoneOf(ctx, name, true, func() wire.Name { return name })
		}
	}
	switch {
	case err != nil:
		return err
	case !z.signed():
		qv.out.Rcode, qv.out.Secure = reply.rcode, false
		if soa := reply.soaAbove(q.Name); soa != nil {
			qv.addUnsigned(wire.Authority, soa)
		}
		return nil
	case a.nsecs == nil:
		f := fail(NoDenial, "no NSEC or NSEC3 of %s proves that there is no %s", z.name, q)
		if !slices.ContainsFunc(reply.authority, (*RRset).Signed) {
			f.Hint = qv.whyUnsigned(q.Name, q.Type)
		}
		return f
	}
	return qv.addProvenNegative(z, q, a, reply)
}

// soaAbove returns the deepest SOA that could belong to name's zone, or nil.
func (r *Reply) soaAbove(name wire.Name) (soa *RRset) {
	for _, set := range r.authority {
		if set.rrtype == dns.TypeSOA && name.Within(set.name) && (soa == nil || len(set.name) > len(soa.name)) {
			soa = set
		}
	}
	return soa
}

// findNegative finds the records that deny q (RFC 4035, 5.4, and RFC 5155, 8.4 to 8.7). If
// some are missing, the result has no nsecs.
func (qv *QueryValidator) findNegative(z *zone, q Question, reply *Reply) (negativeAnswer, error) {
	d, err := qv.findDenial(z, q.Name, "", reply)
	switch {
	case err != nil || d.nsecs == nil:
		return negativeAnswer{}, err
	case d.encloser == "" && d.types.lacks(q.Type):
		return negativeAnswer{denial: d}, nil
	case d.encloser == "":
		return negativeAnswer{}, nil
	}
	wildcard, err := qv.findDenial(z, d.encloser.Wildcard(), d.encloser, reply)
	d.nsecs = append(d.nsecs, wildcard.nsecs...)
	switch {
	case err != nil:
		return negativeAnswer{}, err
	case wildcard.encloser != "" && !d.optOut:
		return negativeAnswer{d, dns.RcodeNameError}, nil
	case wildcard.encloser != "":
		return negativeAnswer{d, reply.rcode}, nil // Opt-out can hide an empty non-terminal.
	case wildcard.nsecs != nil && wildcard.types.lacks(q.Type), d.optOut && reply.rcode == dns.RcodeSuccess:
		return negativeAnswer{denial: d}, nil
	}
	return negativeAnswer{}, nil
}

// lacks reports whether a name with these types has no answer for a query.
func (b bitmap) lacks(qtype uint16) bool {
	switch {
	case b.has(qtype):
		return false
	case qtype == dns.TypeANY:
		return !slices.ContainsFunc(b, func(t uint16) bool { return t != dns.TypeNSEC && t != dns.TypeRRSIG && t != dns.TypeNXNAME })
	case b.has(dns.TypeCNAME): // RFC 6840, 4.3. Only a KEY can be denied beside it; see [denial.denies].
		return qtype == dns.TypeKEY
	}
	return qtype == dns.TypeDS || !b.isCut() // RFC 6840, 4.1
}

func (qv *QueryValidator) addProvenNegative(z *zone, q Question, a negativeAnswer, reply *Reply) error {
	life := qv.lifetimeOf(reply.DenialLifetime(qv.start))
	soa := find(reply.authority, z.name, dns.TypeSOA)
	var soaSig signature
	if soa != nil {
		sig, own, err := qv.verify(z, soa, false)
		if err != nil {
			return err
		}
		soaSig, life = sig, life.within(own)
	}
	life, err := qv.addNSECs(z, a.nsecs, life)
	if err != nil {
		return err
	}
	if soa != nil { // It goes first: its TTL is the denial's (RFC 2308, 5), and some stubs read only the first record.
		nsecs := qv.out.Authority
		qv.out.Authority = nil
		qv.addSigned(wire.Authority, z, soa, soaSig, life)
		qv.out.Authority = append(qv.out.Authority, nsecs...)
	}
	qv.out.Rcode, qv.out.Compact = a.rcode, a.types.has(dns.TypeNXNAME)
	qv.noteOptOut(q, a.denial)
	return nil
}

// noteOptOut follows RFC 5155, 9.2.
func (qv *QueryValidator) noteOptOut(q Question, d denial) {
	if d.optOut {
		qv.out.Secure = false
		qv.trace(q.Name, q.Type, false, "an NSEC3 with opt-out covers the name, which may lie in an unsigned zone")
	}
}
