package simple

import (
	"context"
	"math"
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// A Step is what a signed zone says to a question, up to the first alias.
type Step struct {
	Rcode             int
	Answer, Authority []wire.RR
	// Next is the target of the alias, if the answer goes on there.
	Next wire.Name
	// Proof lets another resolver check the step.
	Proof []wire.RR
	Validity

	zone        wire.Name
	negativeTTL uint32
}

// Step proves the answer to a question that the anchors cover (5.3).
func (l *Lookup) Step(ctx context.Context, name wire.Name, qtype uint16) (Step, error) {
	a, err := l.anchorFor(ctx, home(name, qtype))
	if err != nil {
		return Step{}, err
	}
	step, err := l.step(ctx, a, name, qtype)
	if err != nil {
		return Step{}, err
	}
	// The SOA only lets a denial be cached. So a denial stands without it, as when the serial has moved on.
	if step.Answer == nil {
		if soa, err := l.apexSet(ctx, a, step.zone, dns.TypeSOA); err == nil && len(soa.records) == 1 {
			step.Authority, step.Validity = soa.records, step.And(soa.Validity)
			cutTTLs(step.Authority, min(step.negativeTTL, negativeTTL(soa.records[0])))
		}
	}
	step.Validity = step.And(a.Validity)
	for _, records := range [][]wire.RR{step.Answer, step.Authority, step.Proof} {
		step.CutTTLs(records, l.now())
	}
	return step, nil
}

// stepForAny answers ANY with one RRset, that of the lowest type (RFC 8482, 4.1).
func (l *Lookup) stepForAny(ctx context.Context, a anchor, name wire.Name) (step Step, _ error) {
	p, err := l.fetchProof(ctx, a, name)
	if err != nil {
		return step, err
	}
	m, err := p.locate(name, dns.TypeANY)
	if err != nil {
		return step, err
	}
	q := Question{Name: name, Type: dns.TypeCNAME} // There may be no data, or a DNAME may make an alias.
	if m.kind != absent && m.kind != empty && !m.redirected {
		q.Type = p.node.sets[0].rrtype
	}
	err = l.fetch(ctx, q, func(records []wire.RR) (err error) {
		step, err = l.conclude(ctx, a, p, q, records)
		return err
	})
	return step, err
}

func (l *Lookup) step(ctx context.Context, a anchor, name wire.Name, qtype uint16) (step Step, _ error) {
	if qtype == dns.TypeANY {
		return l.stepForAny(ctx, a, name)
	}
	err := l.fetch(ctx, Question{Name: name, Type: qtype}, func(records []wire.RR) error {
		p, err := l.checkProof(ctx, a, home(name, qtype), records)
		// 7: it comes along only if there is room. A parent's server may then have put in its own.
		if err == nil && (p == nil || p.showsDelegation(name, qtype)) {
			p, err = l.fetchProof(ctx, a, name)
		}
		if err == nil {
			step, err = l.conclude(ctx, a, p, Question{Name: name, Type: qtype}, records)
		}
		return err
	})
	return step, err
}

func (l *Lookup) fetchProof(ctx context.Context, a anchor, name wire.Name) (p *proof, _ error) {
	err := l.fetch(ctx, Question{Name: name, Type: TypeRRD}, func(records []wire.RR) (err error) {
		if p, err = l.checkProof(ctx, a, name, records); p == nil && err == nil {
			return Missing.Errorf("no NSIG or ZL came for %s; its server has to be a proxy with SIMPLE_PROOFS", name)
		}
		return err
	})
	return p, err
}

// checkProof returns the proof among records, or nil. It has to be from a zone that name lies in.
func (l *Lookup) checkProof(ctx context.Context, a anchor, name wire.Name, records []wire.RR) (*proof, error) {
	p, err := readProof(records)
	if p == nil {
		return nil, err
	}
	if !name.Within(p.zone()) {
		return nil, Wrong.Errorf("the proofs that came for %s are those of %s", name, p.zone())
	}
	for _, s := range p.signatures {
		keys, err := l.verify(ctx, a, s)
		if err != nil {
			return nil, err
		}
		p.Validity = p.And(keys.Validity)
		l.trace("%s is by the key of %s, until %s", s, s.signer, timeText(keys.Expires))
	}
	return p, nil
}

// conclude works out the answer from a checked proof, and takes from records only what the proof
// has the digest of.
func (l *Lookup) conclude(ctx context.Context, a anchor, p *proof, q Question, records []wire.RR) (Step, error) {
	if !home(q.Name, q.Type).Within(p.zone()) {
		return Step{}, Missing.Errorf("the DS of %s is its parent's, whose proofs did not come", q.Name)
	}
	m, err := p.locate(q.Name, q.Type)
	if err != nil {
		return Step{}, err
	}
	step := Step{Proof: p.records(), Validity: p.Validity, zone: p.zone(), negativeTTL: math.MaxUint32}
	for _, list := range m.lists {
		step.negativeTTL = min(step.negativeTTL, uint32(list.negativeTTL))
	}
	switch {
	case m.kind == absent:
		step.Rcode = dns.RcodeNameError
		l.trace("by the ZL, neither %s nor %s exists", q.Name, m.name)
	case m.redirected:
		err = step.redirect(p.node, q, records)
	case m.kind == empty || !p.node.has(q.Type) && !p.node.has(dns.TypeCNAME):
		l.trace("%s has no %s records", m.name, TypeName(q.Type))
	case !p.node.has(q.Type):
		if step.Answer, err = p.node.take(records, q.Name, dns.TypeCNAME); err == nil {
			step.Next, err = target(step.Answer[0])
		}
	case q.Type == TypeRRD || q.Type == TypeNSIG:
		step.Answer = pick(step.Proof, m.name, q.Type)
	case q.Type == TypeZL || q.Type == TypeZSIG || q.Type == TypeSXFR:
		err = l.takeSigned(ctx, a, &step, p, q.Type, records)
	default:
		step.Answer, err = p.node.take(records, q.Name, q.Type)
	}
	if err == nil && step.Answer != nil {
		l.trace("the %s records of %s are as they were signed", TypeName(step.Answer[0].Type), m.name)
	}
	return step, err
}

func target(alias wire.RR) (wire.Name, error) {
	if !wire.IsName(alias.Data) {
		return "", malformed(alias)
	}
	return wire.Canonical(alias.Data), nil
}

// redirect answers from a DNAME, and makes the CNAME itself (RFC 6672, 3.2).
func (s *Step) redirect(n *node, q Question, records []wire.RR) (err error) {
	if s.Answer, err = n.take(records, n.name, dns.TypeDNAME); err != nil {
		return err
	}
	to, err := target(s.Answer[0])
	next := q.Name[:len(q.Name)-len(n.name)] + to
	if len(next) > wire.MaxNameSize {
		s.Rcode = dns.RcodeYXDomain
		return err
	}
	s.Answer = append(s.Answer, record(q.Name, dns.TypeCNAME, s.Answer[0].TTL, string(next)))
	if q.Type != dns.TypeCNAME {
		s.Next = next
	}
	return err
}

// takeSigned answers with a record of the apex that carries its own signature.
func (l *Lookup) takeSigned(ctx context.Context, a anchor, step *Step, p *proof, qtype uint16, records []wire.RR) error {
	s := p.node.nsig // For a ZSIG, it leads to the zone's keys.
	if qtype != TypeZSIG {
		set := pick(records, p.zone(), qtype)
		if len(set) == 0 {
			return Missing.Errorf("the %s of %s did not come", TypeName(qtype), p.zone())
		}
		var err error
		if s, err = readSignature(set[0]); err != nil {
			return err
		}
	}
	keys, err := l.verify(ctx, a, s)
	if err != nil {
		return err
	}
	step.Answer, step.Validity = []wire.RR{s.RR}, step.And(keys.Validity)
	if qtype == TypeZSIG {
		step.Answer, step.Proof = []wire.RR{keys.zsig}, slices.Concat(step.Proof, keys.records)
	}
	return nil
}

// Transfer proves that records are the whole of a zone that the anchors cover (4, SXFR).
func (l *Lookup) Transfer(ctx context.Context, zone wire.Name, records []wire.RR) error {
	z, err := NewZone(zone, records)
	if err != nil {
		return err
	}
	step, err := l.Step(ctx, zone, TypeSXFR)
	if err != nil {
		return err
	}
	signed := pick(step.Answer, zone, TypeSXFR)
	if len(signed) == 0 {
		return Missing.Errorf("%s is not the top of a signed zone", zone)
	}
	if s, err := readSignature(signed[0]); err != nil || s.digest() != z.digest() {
		return Wrong.Errorf("the records of %s do not match its SXFR", zone)
	}
	l.trace("the %d records of %s match its SXFR", len(z.records), zone)
	return nil
}
