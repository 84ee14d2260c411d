package policy

import (
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/namedconf"
	"github.com/sig0proxy/sig0proxy/internal/textfile"
	"github.com/sig0proxy/sig0proxy/internal/wire"
)

// Parse reads a policy from decoded text, which errors and rules call file. Its
// errors are of type [*textfile.Error].
func Parse(file, text string) (*Policy, error) {
	statements, err := namedconf.Parse(file, text)
	if err != nil {
		return nil, err
	}
	p := parser{file, &Policy{index: newIndex(), blocks: map[zone]int{}, guarded: map[wire.Name]bool{}}}
	for _, s := range statements {
		if err := p.statement(s); err != nil {
			return nil, err
		}
	}
	return p.policy, nil
}

type parser struct {
	file   string
	policy *Policy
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

func isVerb(w namedconf.Word) bool { return w.Is("grant") || w.Is("deny") || w.Is("pass") }

func isRule(s namedconf.Statement) bool { return len(s.Words) > 1 && isVerb(s.Words[0]) }

func (p parser) statement(s namedconf.Statement) error {
	switch keyword(s) {
	case "grant", "deny", "pass":
		return p.rule(s, zone{})
	case "zone":
		return p.zone(s, dns.ClassINET)
	case "view":
		return p.view(s)
	case "update-policy":
		// Taken as bare rules, one zone's grants would hold in every zone.
		return p.errorf(s.Line, `update-policy needs its zone: zone "example.com" { update-policy { ... }; };`)
	}
	// The word is not quoted: this may be the wrong file, and hold a secret.
	return p.errorf(s.Line, "expected grant, deny, pass, zone or view; leave out the rest of named.conf")
}

func (p parser) view(s namedconf.Statement) error {
	class, err := p.heading(s, dns.ClassINET)
	if err != nil {
		return err
	}
	for _, inner := range s.Block {
		if keyword(inner) == "zone" {
			err = p.zone(inner, class)
		} else {
			err = p.ignore(inner)
		}
		if err != nil {
			return err
		}
	}
	return nil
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
	for _, inner := range s.Block {
		if keyword(inner) == "update-policy" {
			err = p.updatePolicy(inner, zone{name, class})
		} else {
			err = p.ignore(inner)
		}
		if err != nil {
			return err
		}
	}
	return nil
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
	case "IN":
		return dns.ClassINET, nil
	case "CH", "CHAOS":
		return dns.ClassCHAOS, nil
	case "HS", "HESIOD":
		return dns.ClassHESIOD, nil
	default:
		return 0, p.errorf(word.Line, "%q is not a class; use IN, CH or HS", word.Text)
	}
}

// ignore passes over a statement that is BIND's business, unless a slip has put
// rules there: a deny rule must not get lost in silence.
func (p parser) ignore(s namedconf.Statement) error {
	if holdsRule(s) {
		return p.errorf(s.Line, `here a rule must be inside a zone's update-policy { ... }; check the spelling and the ";" before it`)
	}
	return nil
}

func holdsRule(s namedconf.Statement) bool {
	return isRule(s) || slices.ContainsFunc(s.Block, holdsRule)
}

func (p parser) updatePolicy(s namedconf.Statement, z zone) error {
	switch first, repeated := p.policy.blocks[z]; {
	case len(s.Words) == 2 && s.Words[1].Is("local"):
		return p.errorf(s.Line, `"update-policy local" needs BIND's session key; write update-policy { grant KEYNAME zonesub ANY; };`)
	case len(s.Words) > 1 || !s.HasBlock:
		return p.errorf(s.Line, "expected update-policy { ... };")
	case repeated:
		return p.errorf(s.Line, "zone %s has an update-policy on line %d already; merge them, or keep one view's", z.name, first)
	}
	p.policy.blocks[z] = s.Line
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
		if i > 1 && w.Line > s.Words[i-1].Line && (isVerb(w) || s.HasBlock && (w.Is("zone") || w.Is("view"))) {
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
	p.policy.add(r)
	return nil
}
