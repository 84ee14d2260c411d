package policy

import (
	"fmt"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/namedconf"
	"github.com/sig0proxy/sig0proxy/internal/format/rdata"
	"github.com/sig0proxy/sig0proxy/internal/format/textfile"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// This file finds where a block pasted from named.conf means something different here than
// in BIND. Each difference is an error or a warning.

// A warning is given once for its topic, since pasted zones tend to be many and alike.
type warning struct {
	topic, text string
	repeats     int
}

func (w warning) String() string {
	if w.repeats > 0 {
		return fmt.Sprintf("%s (and %d more like it)", w.text, w.repeats)
	}
	return w.text
}

func (p *parseState) warn(topic, file string, line int, format string, args ...any) {
	if i := slices.IndexFunc(p.warnings, func(w warning) bool { return w.topic == topic }); i >= 0 {
		p.warnings[i].repeats++
		return
	}
	p.warnings = append(p.warnings, warning{topic: topic, text: textfile.Errorf(file, line, format, args...).Error()})
}

// A gap is a place where BIND may find an update-policy that we do not have.
type gap struct {
	file string
	line int
	// zone is zero in a view, where the gap could contain any zone.
	zone zone
	what string
	// reference is set if the gap is another block, and not a file.
	reference bool
	// mistake is set if a file could be read, but not understood.
	mistake error
}

// checkGaps warns of each gap. A gap is an error if a grant could allow what the missing
// rules deny.
func (p *parseState) checkGaps() error {
	for _, g := range p.gaps {
		_, hasPolicy := p.blockAt[g.zone] // BIND allows no second one.
		i := slices.IndexFunc(p.rules, func(r *Rule) bool { return r.isBareGrantIn(g.zone.name) })
		switch {
		case hasPolicy && g.reference:
			continue
		case hasPolicy && g.mistake != nil: // The file may be meant to limit the block's own grants.
			return g.mistake
		case !hasPolicy && i >= 0:
			return textfile.Errorf(g.file, g.line, "%s, so any deny rules there could not limit the grant at %s:%d; paste the rules here, or remove this line",
				g.what, p.rules[i].file, p.rules[i].line)
		}
		p.warn("gap", g.file, g.line, "%s, so any rules there are left out", g.what)
	}
	return nil
}

// isBareGrantIn reports whether r stands outside the blocks and may grant an update in a
// zone, or in any if apex is zero.
func (r *Rule) isBareGrantIn(apex wire.Name) bool {
	return r.grant && r.op == opUpdate && r.zone == zone{} &&
		(apex == "" || r.anchor == "" || r.anchor.Within(apex) || r.span != at && apex.Within(r.anchor))
}

// accessLists are BIND's other ways to say who may update or transfer a zone. We ignore
// them, with a warning unless the list is just the word in harmless.
var accessLists = map[string]struct{ harmless, consequence string }{
	"allow-update":       {"none", "write grant and deny rules for it"},
	"allow-transfer":     {"none", "write transfer rules for it"},
	"allow-query":        {"any", "in BIND it also limits who may update, but here it does not"},
	"match-clients":      {"any", "the view's rules apply to every client"},
	"match-destinations": {"any", "the view's rules apply to every LISTEN address"},
}

// ignore skips a statement that only BIND needs. It fails if the statement contains rules
// by mistake, so that a deny rule is never lost silently.
func (p parser) ignore(s namedconf.Statement) error {
	if containsRule(s) {
		return p.errorf(s.Line, `here a rule must be inside a zone's update-policy { ... }; check the spelling and the ";" before it`)
	}
	if len(s.Words) > 2 && slices.ContainsFunc(s.Words[2:], func(w namedconf.Word) bool { return w.Is("include") }) {
		return p.errorf(s.Line, `a ";" is missing before the include`)
	}
	if list, ok := accessLists[keyword(s)]; ok && (len(s.Block) != 1 || keyword(s.Block[0]) != list.harmless) {
		p.warn(keyword(s), p.file, s.Line, "%s is ignored; %s", keyword(s), list.consequence)
	}
	return nil
}

func containsRule(s namedconf.Statement) bool {
	return isRule(s) || slices.ContainsFunc(s.Block, containsRule)
}

// checkTypes refuses types that no update can change. BIND accepts them, to no effect, so
// in a zone block they cause only a warning.
func (p parser) checkTypes(r *Rule) error {
	const advice = "%s is not a type that an update can change; to allow transfers, use the rule type transfer"
	for _, rrtype := range r.types {
		switch {
		case !isMeta(rrtype) || rrtype == dns.TypeANY:
		case r.zone == zone{}:
			return p.errorf(r.line, advice, rdata.TypeName(rrtype))
		default:
			p.warn("type", p.file, r.line, advice, rdata.TypeName(rrtype))
		}
	}
	return nil
}

// checkAddress deals with a rule in a block whose identity is a plain address, which to
// BIND is the name of a key.
func (p parser) checkAddress(r *Rule, word string) error {
	if (r.zone == zone{}) || r.op != opUpdate || !r.who.network.IsValid() || strings.Contains(word, "/") {
		return nil
	}
	advice := fmt.Sprintf(`write %s for unsigned requests from that address, or "%s." for the key`, r.who.network, word)
	switch {
	case !r.grant: // Deny both the address and the key.
		key := *r
		key.who = identity{name: wire.MustName(word)}
		p.rules = append(p.rules, &key)
	case len(p.including) > 1: // The file may well be BIND's own, where nobody meant an address.
		return p.errorf(r.line, "to BIND, %s is the name of a key; %s", word, advice)
	default:
		p.warn("address", p.file, r.line, "%s is an address here, but to BIND the name of a key; %s", word, advice)
	}
	return nil
}
