package dnssec

import (
	"context"
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// An absence is a whole denial, yet to be verified.
type absence struct {
	claim
	// rcode follows from the records, since no signature covers the reply's own.
	rcode int
}

// absence adds the proof that the question has no answer.
func (in *Inquiry) absence(ctx context.Context, q Question, reply *Reply) error {
	name, soa := home(q), reply.soaAbove(home(q))
	z, err := in.zoneOf(ctx, name, func() wire.Name {
		if soa != nil && soa.name.Within(in.anchor) {
			return soa.name
		}
		return in.claimedZone(name, reply.authority...)
	})
	if err != nil {
		return err
	}
	var a absence
	if z.signed() {
		if a, err = in.explain(z, q, reply); err == nil && a.evidence == nil && (soa == nil || soa.name != z.name) {
			// The reply may be from, or refer to, an unsigned zone further down.
			z, err = in.zoneOf(ctx, name, func() wire.Name { return name })
		}
	}
	switch {
	case err != nil:
		return err
	case !z.signed():
		in.verdict.Rcode, in.verdict.Secure = reply.rcode, false
		if soa := reply.soaAbove(q.Name); soa != nil {
			in.takeUnsigned(wire.Authority, soa)
		}
		return nil
	case a.evidence == nil:
		f := fail(NoDenial, "no NSEC or NSEC3 of %s proves that there is no %s", z.name, q)
		if !slices.ContainsFunc(reply.authority, (*RRset).Signed) {
			f.Hint = in.whyUnsigned(q.Name, q.Type)
		}
		return f
	}
	return in.takeAbsence(z, q, a, reply)
}

// soaAbove returns the deepest SOA that could be of name's zone, or nil.
func (r *Reply) soaAbove(name wire.Name) (soa *RRset) {
	for _, set := range r.authority {
		if set.rrtype == dns.TypeSOA && name.Within(set.name) && (soa == nil || len(set.name) > len(soa.name)) {
			soa = set
		}
	}
	return soa
}

// explain finds the records that deny q (RFC 4035, 5.4, and RFC 5155, 8.4 to 8.7). If
// they are not all there, the result has no evidence.
func (in *Inquiry) explain(z *zone, q Question, reply *Reply) (absence, error) {
	c, err := in.examine(z, q.Name, "", reply)
	switch {
	case err != nil || c.evidence == nil:
		return absence{}, err
	case c.encloser == "" && c.types.lacks(q.Type):
		return absence{claim: c}, nil
	case c.encloser == "":
		return absence{}, nil
	}
	wildcard, err := in.examine(z, c.encloser.Wildcard(), c.encloser, reply)
	c.evidence = append(c.evidence, wildcard.evidence...)
	switch {
	case err != nil:
		return absence{}, err
	case wildcard.encloser != "" && !c.optOut:
		return absence{c, dns.RcodeNameError}, nil
	case wildcard.encloser != "":
		return absence{c, reply.rcode}, nil // Opt-out can hide an empty non-terminal.
	case wildcard.evidence != nil && wildcard.types.lacks(q.Type), c.optOut && reply.rcode == dns.RcodeSuccess:
		return absence{claim: c}, nil
	}
	return absence{}, nil
}

// lacks reports whether a name with these types has no answer for a query.
func (b bitmap) lacks(qtype uint16) bool {
	switch {
	case b.has(qtype):
		return false
	case qtype == dns.TypeANY:
		return !slices.ContainsFunc(b, func(t uint16) bool { return t != dns.TypeNSEC && t != dns.TypeRRSIG && t != dns.TypeNXNAME })
	case b.has(dns.TypeCNAME): // RFC 6840, 4.3. Only a KEY can be denied beside it; see [claim.denies].
		return qtype == dns.TypeKEY
	}
	return qtype == dns.TypeDS || !b.isCut() // RFC 6840, 4.1
}

func (in *Inquiry) takeAbsence(z *zone, q Question, a absence, reply *Reply) error {
	life := in.lasting(reply.DenialLifetime(in.start))
	var (
		soa = find(reply.authority, z.name, dns.TypeSOA)
		sig signature
	)
	if soa != nil {
		var (
			own lifetime
			err error
		)
		if sig, own, err = in.verify(z, soa, false); err != nil {
			return err
		}
		life = life.within(own)
	}
	life, err := in.takeEvidence(z, a.evidence, life)
	if err != nil {
		return err
	}
	if soa != nil { // Its TTL is the denial's (RFC 2308, 5), and some stubs look only at the first record.
		evidence := in.verdict.Authority
		in.verdict.Authority = nil
		in.takeSigned(wire.Authority, z, soa, sig, life)
		in.verdict.Authority = append(in.verdict.Authority, evidence...)
	}
	in.verdict.Rcode, in.verdict.Compact = a.rcode, a.types.has(dns.TypeNXNAME)
	in.noteOptOut(q, a.claim)
	return nil
}

// noteOptOut follows RFC 5155, 9.2.
func (in *Inquiry) noteOptOut(q Question, c claim) {
	if c.optOut {
		in.verdict.Secure = false
		in.trace(q.Name, q.Type, false, "an NSEC3 with opt-out covers the name, which may lie in an unsigned zone")
	}
}
