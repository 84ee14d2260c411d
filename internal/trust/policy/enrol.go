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

// register and claim rules let a stranger's key take a name. This file says which
// requests they are for, and what such a key may touch. Whether a name is free, or is the
// key's own, only the zone can say.

// An Enrolment is an update that a register or claim rule is for.
type Enrolment struct {
	Rule *Rule
	// Name is one label below the rule's domain: the host, or the name that is claimed.
	Name wire.Name
	// Registration is nil for a claim.
	Registration *srp.Update
	// MayTake is false for a claim from outside the network, which only an owner can make.
	MayTake bool
}

// Domain returns that of the rule.
func (e *Enrolment) Domain() wire.Name { return e.Rule.anchor }

// Names returns all that the update asks to own: Name, and then any instances.
func (e *Enrolment) Names() []wire.Name {
	names := []wire.Name{e.Name}
	if e.Registration != nil {
		for _, d := range e.Registration.Instances {
			names = append(names, d.Name())
		}
	}
	return names
}

// enrolling is what a Policy keeps for its register and claim rules.
type enrolling struct {
	rules []*Rule
	// spelledOut has each name that is at or above an identity, or what a grant is anchored at.
	spelledOut map[wire.Name]bool
	// identities are the signers that some rule grants by their whole name.
	identities map[wire.Name]bool
	// denied has the order of the first deny rule that is anchored at a name.
	denied map[wire.Name]int
}

func (r *Rule) parseEnrolment(verb string, words []string) (err error) {
	if r.op = opClaim; verb == "register" {
		r.op = opRegister
	}
	switch {
	case r.op == opRegister && len(words) != 2:
		return errors.New("expected register NETWORK ZONE")
	case len(words) < 2 || isType(words[1]):
		return errors.New("expected claim NETWORK DOMAIN, and then record types if any")
	case r.zone != zone{}:
		return fmt.Errorf("%s is not BIND's; write it outside the zone's block", verb)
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
	r.grant, r.span = true, below
	return r.parseTypes(words[2:])
}

// noteEnrolment works out, from all the rules, which names strangers cannot take.
func (p *Policy) noteEnrolment(rules []*Rule) {
	e := &p.enrolling
	if len(e.rules) == 0 {
		return
	}
	e.spelledOut, e.identities, e.denied = map[wire.Name]bool{}, map[wire.Name]bool{}, map[wire.Name]int{}
	spell := func(name wire.Name) {
		for ; name != ""; name = name.Parent() {
			e.spelledOut[name] = true
		}
	}
	for _, r := range slices.Backward(rules) {
		spell(r.who.name)
		if r.grant && !r.who.name.IsWildcard() {
			e.identities[r.who.name] = true
		}
		switch {
		case r.op == opRegister || r.op == opClaim, r.op == opUpdate && r.grant:
			spell(r.anchor)
		case r.op == opUpdate && r.span != below:
			e.denied[r.anchor] = r.order
		}
	}
	for _, r := range rules {
		if i := slices.IndexFunc(e.rules, r.expectsKeysFrom); i >= 0 {
			p.warnings = append(p.warnings, fmt.Sprintf("%s:%d: %s matches no KEY that is looked up below %s, where strangers can take names; pin such keys, or name each",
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

// Domains returns those of the register and claim rules.
func (p *Policy) Domains() (domains []wire.Name) {
	for _, r := range cmp.Or(p, &noRules).enrolling.rules {
		if !slices.Contains(domains, r.anchor) {
			domains = append(domains, r.anchor)
		}
	}
	return domains
}

// Open reports whether a stranger could have put a KEY at a name, now or before the
// policy came to name it. If such a KEY is looked up, its signer is [Signer.Exact].
func (p *Policy) Open(name wire.Name) bool {
	return slices.ContainsFunc(cmp.Or(p, &noRules).enrolling.rules, func(r *Rule) bool { return isBelow(name, r.anchor) })
}

// GivesOut reports whether a register or claim rule lets a stranger take a name, as a host, a claim
// or a service instance, unless that is reserved.
func (p *Policy) GivesOut(name wire.Name) bool {
	const instanceDepth = 3
	above := name
	for range instanceDepth {
		above = above.Parent()
	}
	return !p.Names(name) && slices.ContainsFunc(cmp.Or(p, &noRules).enrolling.rules, func(r *Rule) bool {
		return name.Parent() == r.anchor || r.op == opRegister && above == r.anchor && name.Parent()[1] == '_'
	})
}

// Names reports whether a rule grants something to just this signer. No other KEY at an
// open name may be looked up, since it would count as verified.
func (p *Policy) Names(signer wire.Name) bool { return p != nil && p.enrolling.identities[signer] }

// Enrolment returns what the first register or claim rule for an update makes of it, or
// nil. signer is the name in its one SIG Zero. The error is why a register rule has
// passed over what looks like a registration.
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

// ErrMalformed marks a near miss that breaks the rules of any update.
var ErrMalformed = errors.New("it is malformed")

func readRegistration(m *wire.Message, domain, signer wire.Name) (*srp.Update, error) {
	if _, flawed := readChanges(m, zone{m.QName(), m.QClass}); flawed != nil {
		return nil, fmt.Errorf("%w: %s", ErrMalformed, flawed.Why)
	}
	registration, err := srp.Parse(m, domain)
	if err == nil && registration.Signer != signer {
		err = fmt.Errorf("it is signed by %s, not by its host", signer)
	}
	return registration, err
}

// Reserves reports whether the rules keep a name from e's rule.
func (p *Policy) Reserves(e *Enrolment, name wire.Name) bool {
	order, denied := p.enrolling.denied[name]
	return p.enrolling.spelledOut[name] || denied && order < e.Rule.order
}

// DecideEnrolment is Decide for an update whose signer is taken to own e.Name. No other
// rule grants that signer anything.
func (p *Policy) DecideEnrolment(ctx context.Context, e *Enrolment, req Request, ask Ask) (Decision, error) {
	who := p.stranger(e, req)
	if e.Registration == nil {
		return p.decideAs(ctx, req, []requester{who}, ask)
	}
	for _, d := range append([]srp.Description{e.Registration.Host}, e.Registration.Instances...) {
		for _, record := range append([]wire.RR{{Owner: d.Owner, Type: dns.TypeKEY}}, d.Records...) {
			rules := p.matching(who, opUpdate, record.Name())
			if i := slices.IndexFunc(rules, func(r *Rule) bool { return r.covers(record.Type) }); i >= 0 {
				return Decision{Why: Change{Name: record.Name(), Type: record.Type}.String() + ": " + whyDenied, Rule: rules[i]}, nil
			}
		}
	}
	return Decision{Verdict: Granted, Why: whyGranted, Rule: e.Rule}, nil
}

// stranger returns a requester that is held back by every earlier deny rule for its name
// or its address, in whichever block, and has only the grants of its own rule.
func (p *Policy) stranger(e *Enrolment, req Request) requester {
	who := requester{Signer: Signer{Name: e.Name}, under: e.Rule}
	if len(req.Signers) > 0 {
		who.Key = req.Signers[0].Key
	}
	for apex := e.Name; apex != ""; apex = apex.Parent() {
		if z := (zone{apex, dns.ClassINET}); apex == e.Name || p.guarded[apex] {
			who.holders = slices.Concat(who.holders, p.bySigner(who.Signer, z).holders, p.bySource(req.Source, z).holders)
		}
	}
	return who
}

// ownersRules returns what a claim rule means at a name, for the owner of another.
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
