package policy

import (
	"fmt"
	"strings"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/namedconf"
	"github.com/sig0proxy/sig0proxy/internal/format/textfile"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// Parse reads a policy from decoded text. file is its name in errors and rules, and included
// files are looked for in the same folder. Errors are of type [*textfile.Error]. issuerDomains matter
// only to the warnings.
func Parse(file, text string, issuerDomains ...wire.Name) (*Policy, error) {
	p := newParser(file)
	if err := p.text(text, parser.statement); err != nil {
		return nil, err
	}
	if err := p.checkGaps(); err != nil {
		return nil, err
	}
	policy := &Policy{index: newIndex(), blocks: p.blockAt, denyingZones: map[wire.Name]bool{}, issuerDomains: issuerDomains}
	for _, r := range p.rules {
		policy.add(r)
	}
	policy.indexEnrolment(p.rules)
	policy.warnOfIdleIssuers(file, p.rules)
	for _, w := range p.warnings {
		policy.warnings = append(policy.warnings, w.String())
	}
	policy.warnOfMistakes(p.rules)
	return policy, nil
}

// A parser reads one file. The parsers of included files share its parseState.
type parser struct {
	file string
	// including is the files that led here, from the policy's own to this one.
	including []string
	*parseState
}

// A parseState is what has been read so far.
type parseState struct {
	rules []*Rule
	// blocks are the zones that have an update-policy, and blockAt says where it is.
	blocks   []zone
	blockAt  map[zone]string
	included []string
	gaps     []gap
	warnings []warning
}

func newParser(file string) parser {
	return parser{file, []string{file}, &parseState{blockAt: map[zone]string{}}}
}

func (p parser) errorf(line int, format string, args ...any) error {
	return textfile.Errorf(p.file, line, format, args...)
}

func keyword(s namedconf.Statement) string {
	if len(s.Words) == 0 {
		return ""
	}
	return strings.ToLower(s.Words[0].Text)
}

func isVerb(w namedconf.Word) bool {
	return w.Is("grant") || w.Is("deny") || w.Is("pass") || w.Is("register") || w.Is("claim")
}

func isRule(s namedconf.Statement) bool { return len(s.Words) > 1 && beginsRule(s.Words) }

// beginsRule tells the verbs register and claim from keys of those names: a network follows the verb.
func beginsRule(words []namedconf.Word) bool {
	if !words[0].Is("register") && !words[0].Is("claim") {
		return isVerb(words[0])
	}
	_, err := parseNetwork(words[min(1, len(words)-1)].Text)
	return err == nil
}

func (p parser) statement(s namedconf.Statement) error {
	switch keyword(s) {
	case "grant", "deny", "pass", "register", "claim":
		return p.rule(s, zone{})
	case "zone":
		return p.zone(s, dns.ClassINET)
	case "view":
		return p.view(s)
	case "include":
		return p.include(s, parser.statement)
	case "update-policy":
		// Without their zone, one zone's grants would apply in every zone.
		return p.errorf(s.Line, `update-policy needs its zone: zone "example.com" { update-policy { ... }; };`)
	}
	// Do not quote the word: this may be the wrong file, and contain a secret.
	return p.errorf(s.Line, "expected grant, deny, pass, register, claim, zone or view; leave out the rest of named.conf")
}

func (p parser) view(s namedconf.Statement) error {
	class, err := p.heading(s, dns.ClassINET)
	if err != nil {
		return err
	}
	return p.each(s.Block, inView(class))
}

func inView(class uint16) handler {
	return func(p parser, s namedconf.Statement) error {
		switch keyword(s) {
		case "zone":
			return p.zone(s, class)
		case "include":
			return p.includePasted(s, zone{}, inView(class))
		}
		return p.ignore(s)
	}
}

func (p parser) zone(s namedconf.Statement, class uint16) error {
	class, err := p.heading(s, class)
	if err != nil {
		return err
	}
	name, err := parseName(s.Words[1].Text)
	if err != nil {
		return p.errorf(s.Line, "%w", err)
	}
	return p.each(s.Block, inZone(zone{name, class}))
}

func inZone(z zone) handler {
	return func(p parser, s namedconf.Statement) error {
		switch keyword(s) {
		case "update-policy":
			return p.updatePolicy(s, z)
		case "include":
			return p.includePasted(s, z, inZone(z))
		case "in-view", "template":
			p.gaps = append(p.gaps, gap{file: p.file, line: s.Line, zone: z, what: keyword(s) + " refers to a block that has no update-policy here", reference: true})
		}
		return p.ignore(s)
	}
}

// heading checks the words that open a zone or view, and returns its class.
func (p parser) heading(s namedconf.Statement, inherited uint16) (uint16, error) {
	if !s.HasBlock || len(s.Words) < 2 || len(s.Words) > 3 {
		return 0, p.errorf(s.Line, `expected %s "name" { ... };`, keyword(s))
	}
	if len(s.Words) == 2 {
		return inherited, nil
	}
	switch word := s.Words[2]; strings.ToUpper(word.Text) {
	case "IN", "CLASS1":
		return dns.ClassINET, nil
	case "CH", "CHAOS", "CLASS3":
		return dns.ClassCHAOS, nil
	case "HS", "HESIOD", "CLASS4":
		return dns.ClassHESIOD, nil
	default:
		return 0, p.errorf(word.Line, "%q is not a class; use IN, CH or HS", word.Text)
	}
}

func (p parser) updatePolicy(s namedconf.Statement, z zone) error {
	first, repeated := p.blockAt[z]
	switch {
	case len(s.Words) == 2 && s.Words[1].Is("local"):
		return p.errorf(s.Line, `"update-policy local" needs BIND's session key; write update-policy { grant KEYNAME zonesub ANY; };`)
	case len(s.Words) > 1 || !s.HasBlock:
		return p.errorf(s.Line, "expected update-policy { ... };")
	case repeated:
		return p.errorf(s.Line, "zone %s has an update-policy at %s already; merge them, or keep one view's", z.name, first)
	}
	p.blocks, p.blockAt[z] = append(p.blocks, z), fmt.Sprintf("%s:%d", p.file, s.Line)
	for _, inner := range s.Block {
		if err := p.rule(inner, z); err != nil {
			return err
		}
	}
	return nil
}

func (p parser) rule(s namedconf.Statement, z zone) error {
	if len(s.Words) == 0 || !isVerb(s.Words[0]) {
		return p.errorf(s.Line, "expected grant, deny or pass")
	}
	words := make([]string, len(s.Words))
	for i, w := range s.Words {
		if i > 1 && w.Line > s.Words[i-1].Line && (beginsRule(s.Words[i:]) || s.HasBlock && (w.Is("zone") || w.Is("view"))) {
			return p.errorf(s.Words[i-1].Line, `a ";" is missing at the end of the rule`)
		}
		words[i] = w.Text
	}
	if s.HasBlock {
		return p.errorf(s.Line, `a rule takes no { ... } and ends with ";"`)
	}
	r := &Rule{file: p.file, line: s.Line, text: strings.Join(words, " "), zone: z}
	if err := r.parse(words); err != nil {
		return p.errorf(s.Line, "%w", err)
	}
	if err := p.checkTypes(r); err != nil {
		return err
	}
	p.rules = append(p.rules, r)
	return p.checkAddress(r, words[1])
}
