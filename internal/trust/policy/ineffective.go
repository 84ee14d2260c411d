package policy

import (
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/srp"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// This file finds the rules that have no effect: without one, every change, transfer and NOTIFY
// would get the same verdict. It may miss some, but it names no rule that matters.

// A finding is what is wrong with a rule, and what to do about it.
type finding struct {
	rule   *Rule
	advice string
}

// ineffective takes all of p's rules, in order.
func (p *Policy) ineffective(rules []*Rule) (found []finding) {
	if len(p.enrolling.rules) > maxRelated { // Every rule is compared with each of those.
		return nil
	}
	related := newRelatedRules(slices.DeleteFunc(slices.Clone(rules), (*Rule).enrols), p.prefixLengths)
	for i, r := range rules {
		if i > 0 && r.isKeyCopyOf(rules[i-1]) {
			continue
		}
		if why := p.whyIneffective(r, related); why != "" {
			found = append(found, finding{r, why})
		}
	}
	return found
}

func (p *Policy) whyIneffective(r *Rule, related relatedRules) string {
	if r.enrols() {
		same := func(e *Rule) bool { return e.op == r.op && e.anchor == r.anchor && e.who.contains(r.who) }
		return whyShadowed(r, find(p.enrolling.rules, same)) // It finds r itself, if no other.
	}
	others, complete := related.of(r)
	switch {
	case !complete || p.mayAffectStrangers(r):
		return ""
	case !r.block().overlaps(r.namesFor(r.who)):
		return fmt.Sprintf("this rule never decides, because it covers no name in its zone, %s; correct the name, which must be written in full", r.zone.name)
	}
	i := slices.Index(others, r)
	earlier, later := others[:i], others[i+1:]
	if shadow := p.shadow(r, earlier); shadow != nil {
		return whyShadowed(r, shadow)
	}
	if !r.denies() || find(later, func(g *Rule) bool { return g.grant && g.overlaps(r) }) != nil {
		return ""
	}
	// All that is left to this deny rule would be denied anyway. That is worth a warning if it
	// seems meant to stop what an earlier rule allows.
	grant := find(earlier, func(g *Rule) bool { return g.grant && g.overlaps(r) && !g.isExceptionTo(r) })
	if grant == nil {
		grant = find(p.enrolling.rules, r.aimsAt)
	}
	if grant == nil {
		return ""
	}
	return fmt.Sprintf("this deny rule stops nothing, because the rule at %s comes first; move it above that rule", grant.place())
}

func whyShadowed(r, shadow *Rule) string {
	if shadow == r {
		return ""
	}
	return fmt.Sprintf("this rule never decides, because the rule at %s comes first; move it above that rule, or remove it", shadow.place())
}

// shadow returns one of the earlier rules, if together they decide all that r matches. Where it
// can, it returns one that decides the other way.
func (p *Policy) shadow(r *Rule, earlier []*Rule) *Rule {
	if p.mayMatchExact(r) {
		earlier = slices.DeleteFunc(slices.Clone(earlier), exact.excludes)
	}
	for _, domain := range p.issuerDomains {
		if bearer := (requester{Signer: Signer{Domain: domain}}); !bearer.excludes(r) && r.who.signers().overlaps(nameSet{domain, atOrBelow}) {
			earlier = slices.DeleteFunc(slices.Clone(earlier), bearer.excludes)
		}
	}
	var deciding []*Rule
	for _, rrtype := range r.sampleTypes() {
		first := find(earlier, func(e *Rule) bool { return e.covers(rrtype) && e.contains(r) })
		if first == nil {
			return nil
		}
		deciding = append(deciding, first)
	}
	slices.SortFunc(deciding, byOrder)
	return deciding[max(0, slices.IndexFunc(deciding, func(e *Rule) bool { return e.grant != r.grant }))]
}

// mayMatchExact reports whether r may apply to a [Signer.Exact] signer, who gets no grant to a wildcard.
func (p *Policy) mayMatchExact(r *Rule) bool {
	isOpen := func(e *Rule) bool { return r.who.signers().overlaps(nameSet{e.anchor, below}) }
	return !exact.excludes(r) && slices.ContainsFunc(p.enrolling.rules, isOpen)
}

// exact is any such signer.
var exact = requester{Signer: Signer{Exact: true}}

// mayAffectStrangers reports whether r reserves a name that a register or claim rule could give out,
// or is a deny rule that applies under one. No grant comes before it there.
func (p *Policy) mayAffectStrangers(r *Rule) bool {
	return slices.ContainsFunc(p.enrolling.rules, func(e *Rule) bool {
		deniesFirst := r.denies() && r.op == opUpdate && r.order < e.order
		if e.offers(r.who.signers().anchor) || e.offers(r.anchor) && (r.grant || deniesFirst) {
			return true
		}
		// A holder can come from any network.
		return deniesFirst && r.mayCoverNamesOf(e) && (r.who.name == "" || slices.ContainsFunc(e.offered(), r.who.signers().overlaps))
	})
}

// mayCoverNamesOf reports whether r may cover a name that a register or claim rule gives out.
func (r *Rule) mayCoverNamesOf(e *Rule) bool {
	return r.isSelf() || slices.ContainsFunc(e.offered(), nameSet{r.anchor, r.span}.overlaps)
}

// offered returns the names that a register or claim rule gives out, in each way of writing them.
func (r *Rule) offered() []nameSet {
	if r.op == opRegister {
		return []nameSet{{r.anchor, below}, {srp.DefaultDomain, below}}
	}
	return []nameSet{{r.anchor, below}}
}

func (r *Rule) offers(name wire.Name) bool {
	return slices.ContainsFunc(r.offered(), func(names nameSet) bool { return isBelow(name, names.anchor) })
}

// aimsAt reports whether a deny rule singles out some of the names, signers or addresses that a
// register or claim rule lets in.
func (r *Rule) aimsAt(e *Rule) bool {
	return r.op == opUpdate && e.order < r.order && r.mayCoverNamesOf(e) &&
		(e.offers(r.anchor) || e.offers(r.who.name) || e.who != r.who && e.who.contains(r.who))
}

// isExceptionTo reports whether a grant and a later deny rule read as "these may, and no one else".
func (r *Rule) isExceptionTo(deny *Rule) bool {
	uncovered := func(rrtype uint16) bool { return !deny.covers(rrtype) }
	return deny.contains(r) && (deny.who != r.who || deny.who.isEveryone()) &&
		(deny.covers(dns.TypeANY) || !slices.ContainsFunc(r.sampleTypes(), uncovered))
}

// isKeyCopyOf reports whether [parser.checkAddress] has made r from the rule before it.
func (r *Rule) isKeyCopyOf(before *Rule) bool { return r.text == before.text && r.who != before.who }

func (r *Rule) enrols() bool { return r.op == opRegister || r.op == opClaim }

func (r *Rule) denies() bool { return !r.grant && r.op != opPass }

func (r *Rule) place() string { return fmt.Sprintf("%s:%d", r.file, r.line) }

// find returns the first rule that passes a test, or nil.
func find(rules []*Rule, test func(*Rule) bool) *Rule {
	if i := slices.IndexFunc(rules, test); i >= 0 {
		return rules[i]
	}
	return nil
}
