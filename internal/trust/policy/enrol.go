package policy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/srp"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// register and claim rules let an unknown key take a name. This file says which requests
// they match, and what such a key may change. It cannot say whether a name is free, or
// already belongs to the key: that depends on the zone.

// An Enrolment is an update that a register or claim rule matches.
type Enrolment struct {
	Rule *Rule
	// Name is one label below the rule's domain: the host, or the name that is claimed.
	Name wire.Name
	// Registration is nil for a claim.
	Registration *srp.Update
	// MayTake is false for a claim from outside the network, which only an owner can make.
	MayTake bool
}

// Domain returns the rule's domain.
func (e *Enrolment) Domain() wire.Name { return e.Rule.anchor }

// Names returns the names that the update asks to own: Name, and then any service instances.
func (e *Enrolment) Names() []wire.Name {
	names := []wire.Name{e.Name}
	if e.Registration != nil {
		for _, d := range e.Registration.Instances {
			names = append(names, d.Name())
		}
	}
	return names
}

// spellings returns a name in the rule's domain and, for a registration, the same name in the
// default domain. Devices use that one, so the audit line shows it and a deny rule may have it.
func (e *Enrolment) spellings(name wire.Name) []wire.Name {
	if e.Registration == nil || !name.Within(e.Domain()) {
		return []wire.Name{name}
	}
	return []wire.Name{name, name[:len(name)-len(e.Domain())] + srp.DefaultDomain}
}

// enrolling is what a Policy keeps for its register and claim rules.
type enrolling struct {
	rules []*Rule
	// reserved has each name at or above a rule's identity or a grant's anchor.
	reserved map[wire.Name]bool
	// identities are the signers that a grant names exactly, without a wildcard.
	identities map[wire.Name]bool
	// denied has the order of the first deny rule that is anchored at a name.
	denied map[wire.Name]int
	// deniedSigners are the identities of the deny rules for updates.
	deniedSigners map[wire.Name]bool
}

func (r *Rule) parseEnrolment(op operation, verb string, words []string) (err error) {
	switch {
	case op == opRegister && len(words) != 2:
		return errors.New("expected register NETWORK ZONE")
	case len(words) < 2 || isType(words[1]):
		return errors.New("expected claim NETWORK DOMAIN, and optionally record types")
	case r.zone != zone{}:
		return fmt.Errorf("BIND has no %s rule; write it outside the zone's block", verb)
	}
	if r.who.network, err = parseNetwork(words[0]); err != nil {
		return err
	}
	if r.anchor, err = parseName(words[1]); err != nil {
		return err
	}
	if r.anchor == wire.Root || r.anchor.IsWildcard() {
		return fmt.Errorf("%s takes the domain that names are made in, such as hosts.example.com", verb)
	}
	r.op, r.grant, r.span = op, true, below
	return r.parseTypes(words[2:])
}

// indexEnrolment works out, from all the rules, which names unknown keys cannot take.
func (p *Policy) indexEnrolment(rules []*Rule) {
	e := &p.enrolling
	if len(e.rules) == 0 {
		return
	}
	e.reserved, e.identities, e.denied = map[wire.Name]bool{}, map[wire.Name]bool{}, map[wire.Name]int{}
	e.deniedSigners = map[wire.Name]bool{}
	reserve := func(name wire.Name) {
		for ; name != ""; name = name.Parent() {
			e.reserved[name] = true
		}
	}
	for _, r := range slices.Backward(rules) {
		reserve(r.who.name)
		if r.grant && !r.who.name.IsWildcard() {
			e.identities[r.who.name] = true
		}
		if !r.grant && r.op == opUpdate {
			e.deniedSigners[r.who.name] = true
		}
		switch {
		case r.enrols(), r.op == opUpdate && r.grant:
			reserve(r.anchor)
		case r.op == opUpdate && r.span != below:
			e.denied[r.anchor] = r.order
		}
	}
	for _, r := range rules {
		if i := slices.IndexFunc(e.rules, r.expectsKeysFrom); i >= 0 {
			p.warnings = append(p.warnings, fmt.Sprintf("%s:%d: %s does not match looked-up KEYs below %s, because anyone can take a name there; pin those keys, or write a rule for each name",
				r.file, r.line, r.who.name, e.rules[i].anchor))
		}
	}
}

// expectsKeysFrom reports whether r looks like a grant to the keys that another rule enrols.
func (r *Rule) expectsKeysFrom(enrolling *Rule) bool {
	if !r.grant || !r.who.name.IsWildcard() {
		return false
	}
	parent := r.who.name.Parent()
	return parent.Within(enrolling.anchor) || enrolling.anchor.Within(parent) && r.anchor == ""
}

// KeepsState reports whether any rule needs a store that outlives the process.
func (p *Policy) KeepsState() bool { return p != nil && (len(p.enrolling.rules) > 0 || p.ownsByKey) }

// Domains returns the domains of the register and claim rules.
func (p *Policy) Domains() (domains []wire.Name) {
	for _, r := range cmp.Or(p, &noRules).enrolling.rules {
		if !slices.Contains(domains, r.anchor) {
			domains = append(domains, r.anchor)
		}
	}
	return domains
}

// InEnrolmentDomain reports whether a name is below the domain of a register or claim rule.
// Anyone could have put a KEY there, even before the policy named it. If such a KEY is looked
// up, its signer is [Signer.Exact].
func (p *Policy) InEnrolmentDomain(name wire.Name) bool {
	return slices.ContainsFunc(cmp.Or(p, &noRules).enrolling.rules, func(r *Rule) bool { return isBelow(name, r.anchor) })
}

// OffersName reports whether a register or claim rule offers a name as a host, a claim or a
// service instance. The name may still be reserved: see [Policy.Reserves].
func (p *Policy) OffersName(name wire.Name) bool {
	const instanceDepth = 3
	above := name
	for range instanceDepth {
		above = above.Parent()
	}
	return !p.Names(name) && slices.ContainsFunc(cmp.Or(p, &noRules).enrolling.rules, func(r *Rule) bool {
		return name.Parent() == r.anchor || r.op == opRegister && above == r.anchor && name.Parent()[1] == '_'
	})
}

// Names reports whether a grant names this signer exactly. In an enrolment domain, only
// such a signer's KEY may be looked up, since a KEY that is looked up counts as verified.
func (p *Policy) Names(signer wire.Name) bool { return p != nil && p.enrolling.identities[signer] }

// Enrolment applies the first register or claim rule that matches an update, or returns
// nil. signer is the name in the update's only SIG Zero. The error says why an update that
// looks like a registration did not match a register rule.
func (p *Policy) Enrolment(m *wire.Message, signer wire.Name, source netip.Addr) (_ *Enrolment, nearMiss error) {
	var owner *Enrolment
	for _, r := range cmp.Or(p, &noRules).enrolling.rules {
		inside, zone := r.who.network.Contains(source.Unmap()), m.QName()
		switch {
		case m.QClass != dns.ClassINET:
		case r.op == opClaim && (signer.Parent() != r.anchor || !r.anchor.Within(zone) || p.enrolling.identities[signer]):
		case r.op == opClaim && inside:
			return &Enrolment{Rule: r, Name: signer, MayTake: true}, nil
		case r.op == opClaim:
			owner = cmp.Or(owner, &Enrolment{Rule: r, Name: signer})
		case inside && (zone == srp.DefaultDomain || r.anchor.Within(zone) && signer.Parent() == r.anchor):
			registration, err := readRegistration(m, r.anchor, signer)
			if err == nil && !p.enrolling.identities[signer] {
				return &Enrolment{Rule: r, Name: registration.Host.Name(), Registration: registration, MayTake: true}, nil
			}
			nearMiss = cmp.Or(nearMiss, err)
		}
	}
	return owner, nearMiss
}

// ErrMalformed marks an error of [Policy.Enrolment] for an update that breaks RFC 2136 itself.
var ErrMalformed = errors.New("it is malformed")

func readRegistration(m *wire.Message, domain, signer wire.Name) (*srp.Update, error) {
	if _, refused := readChanges(m, zone{m.QName(), m.QClass}); refused != nil {
		return nil, fmt.Errorf("%w: %s", ErrMalformed, refused.Why)
	}
	registration, err := srp.Parse(m, domain)
	if err == nil && registration.Signer != signer {
		err = fmt.Errorf("it is signed by %s, not by its host", signer)
	}
	return registration, err
}

// Reserves reports whether other rules forbid e's rule to give out a name.
func (p *Policy) Reserves(e *Enrolment, name wire.Name) bool {
	return p.enrolling.reserved[name] || slices.ContainsFunc(e.spellings(name), func(name wire.Name) bool {
		order, denied := p.enrolling.denied[name]
		return denied && order < e.Rule.order || p.enrolling.deniedSigners[name]
	})
}

// DecideEnrolment is Decide for an update whose signer is assumed to own e.Name. Only e's
// rule can grant that signer anything.
func (p *Policy) DecideEnrolment(ctx context.Context, e *Enrolment, req Request, ask Ask) (Decision, error) {
	who := p.stranger(e, req)
	if e.Registration == nil {
		return p.decideAs(ctx, req, []requester{who}, ask)
	}
	for _, d := range append([]srp.Description{e.Registration.Host}, e.Registration.Instances...) {
		for _, record := range append([]wire.RR{{Owner: d.Owner, Type: dns.TypeKEY}}, d.Records...) {
			if r := p.denial(e, who, record); r != nil {
				return Decision{Why: Change{Name: record.Name(), Type: record.Type}.String() + ": " + whyDenied, Rule: r}, nil
			}
		}
	}
	return Decision{Verdict: Granted, Why: whyGranted, Rule: e.Rule}, nil
}

// denial returns a deny rule that covers a record of a registration, or nil. A rule for all of
// arpa is not about devices, so the default domain counts only in a rule that spells it out.
func (p *Policy) denial(e *Enrolment, who requester, record wire.RR) *Rule {
	for _, name := range e.spellings(record.Name()) {
		applies := func(r *Rule) bool {
			return r.covers(record.Type) && (name == record.Name() || r.anchor.Within(srp.DefaultDomain))
		}
		if r := find(p.matching(who, opUpdate, name), applies); r != nil {
			return r
		}
	}
	return nil
}

// stranger returns the requester for an enrolment. Every earlier deny rule for its name or
// address applies to it, from any zone block. Its only grants are those of e's rule.
func (p *Policy) stranger(e *Enrolment, req Request) requester {
	who := requester{Signer: Signer{Name: e.Name}, enrolledBy: e.Rule}
	if len(req.Signers) > 0 {
		who.Key = req.Signers[0].Key
	}
	blocks := []wire.Name{e.Name} // Looking in any one finds the bare rules too.
	for apex := e.Name.Parent(); apex != ""; apex = apex.Parent() {
		if p.denyingZones[apex] {
			blocks = append(blocks, apex)
		}
	}
	if e.Registration != nil && p.denyingZones[srp.DefaultDomain] {
		blocks = append(blocks, srp.DefaultDomain)
	}
	for _, apex := range blocks {
		z := zone{apex, dns.ClassINET}
		for _, name := range e.spellings(e.Name) {
			who.subjects = append(who.subjects, p.bySigner(Signer{Name: name}, z).subjects...)
		}
		who.subjects = append(who.subjects, p.bySource(req.Source, z).subjects...)
	}
	return who
}

// ownersRules expands a claim rule into the grant and deny rules that apply to owner at name.
func (r *Rule) ownersRules(owner, name wire.Name) (rules []*Rule) {
	if r.op != opClaim || !name.Within(owner) {
		return nil
	}
	as := func(grant bool, types ...uint16) *Rule {
		meaning := *r
		meaning.grant, meaning.types = grant, types
		return &meaning
	}
	if name == owner {
		rules = append(rules, as(true, dns.TypeKEY))
	}
	if r.types == nil {
		rules = append(rules, as(false, dns.TypeDS, dns.TypeDNAME, dns.TypeKEY))
	}
	return append(rules, r)
}
