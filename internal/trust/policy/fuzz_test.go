package policy

import (
	"errors"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/textfile"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

func allRules(p *Policy) []*Rule {
	rules := slices.Concat(slices.Collect(maps.Values(p.rulesAt))...)
	slices.SortFunc(rules, byOrder)
	return rules
}

func skipIncludes(t *testing.T, text string) {
	if strings.Contains(strings.ToLower(text), "include") {
		t.Skip("it could read any file on this machine")
	}
}

func FuzzParse(f *testing.F) {
	f.Add(pasted)
	f.Add("grant *.test keyscope A; deny k acme a.test; deny ::1 notify *.test; pass 10.0.0.0/8 .;")
	f.Add(generator{rand.New(rand.NewPCG(1, 0))}.policy())
	for _, text := range slices.Sorted(maps.Keys(mistakes)) {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		skipIncludes(t, text)
		p, err := Parse("f", text)
		if err != nil {
			if at, ok := errors.AsType[*textfile.Error](err); !ok || at.Line < 1 || at.Line > 1+strings.Count(text, "\n") {
				t.Fatalf("the error has no line of the text: %v", err)
			}
			return
		}
		rules := allRules(p)
		if len(rules) != p.Len() {
			t.Fatalf("%d of %d rules are indexed", len(rules), p.Len())
		}
		for _, r := range rules {
			if strings.ContainsFunc(r.String(), func(c rune) bool { return c < ' ' || c > '~' }) {
				t.Fatalf("%q is not fit for a log", r)
			}
			if (r.who.name == "") == !r.who.network.IsValid() {
				t.Fatalf("%s has not exactly one identity", r)
			}
		}
	})
}

// scanRules is first-match without the index, and with names as miekg/dns has them.
func scanRules(rules []*Rule, req Request, name wire.Name, rrtype uint16) *Rule {
	under := func(name string, parent wire.Name, strictly bool) bool {
		return dns.IsSubDomain(parent.String(), name) && (!strictly || dns.CountLabel(name) > dns.CountLabel(parent.String()))
	}
	here := zone{req.Message.QName(), req.Message.QClass}
	for _, r := range rules {
		if r.zone.name != "" && r.zone != here {
			continue
		}
		anchor, identified := r.anchor, r.who.network.Contains(req.Source)
		if len(req.Signers) > 0 {
			signer := req.Signers[0].Name
			identified = r.who.name == signer || r.who.name.IsWildcard() && under(signer.String(), r.who.name.Parent(), true)
			if anchor == "" {
				anchor = signer
			}
		}
		if r.challengesOnly && !strings.HasPrefix(name.String(), "_acme-challenge.") {
			continue
		}
		if r.op == opUpdate && identified && r.covers(rrtype) &&
			(r.span == at && name == anchor || r.span != at && under(name.String(), anchor, r.span == below)) {
			return r
		}
	}
	return nil
}

func FuzzDecide(f *testing.F) {
	g := generator{rand.New(rand.NewPCG(2, 0))}
	for i := range 400 {
		policy := g.policy() + "zone ZONE { update-policy {" + g.policy() + "}; }; deny 127.0.0.1 zonesub TXT; grant 127.0.0.0/8 zonesub;"
		if i%10 == 0 {
			policy = "grant * keyscope;" + policy
		}
		script := g.script()
		if i%5 == 1 { // BIND has no acme rule, so the generator makes none.
			policy = g.pick("grant", "deny") + " * acme " + g.pick("ZONE", "a.ZONE", "b.a.ZONE") + ";" + policy
			script += "del _acme-challenge." + g.pick(owners...) + ". " + g.pick("", "TXT", "A")
		}
		m := newUpdate(f, "z.test", strings.ReplaceAll(script, "ZONE", "z.test"))
		signer := strings.ReplaceAll(g.pick(append(signers, "", "*.ZONE")...), "ZONE", "z.test")
		f.Add(strings.ReplaceAll(policy, "ZONE", "z.test"), signer, pack(f, m))
	}
	key := newKey(f, "k IN", generalHost)
	f.Fuzz(func(t *testing.T, policy, signer string, message []byte) {
		skipIncludes(t, policy)
		p, err := Parse("f", policy)
		m, scanErr := scanBytes(message)
		if err != nil || scanErr != nil {
			return
		}
		req := Request{Message: m, Source: netip.MustParseAddr("127.0.0.1")}
		if name, err := wire.ParseName(signer); err == nil {
			req.Signers = []Signer{{Name: name, Key: key}}
		}
		d, err := p.Decide(t.Context(), req, askEmptyZone(t, "z.test"))
		if d.Verdict == Granted && (err != nil || d.Rule == nil || !d.Rule.grant) {
			t.Fatalf("granted by %s, with error %v", d.Rule, err)
		}
		var update dns.Msg
		if update.Unpack(message) == nil && update.Opcode == dns.OpcodeUpdate && d.Verdict <= Granted {
			checkChanges(t, allRules(p), req, &update, d)
		}
		if d.Narrowed != nil {
			checkNarrowed(t, p, req, d)
		}
	})
}

// checkChanges compares a decision with the update as another parser reads it.
func checkChanges(t *testing.T, rules []*Rule, req Request, update *dns.Msg, d Decision) {
	if len(d.Changes) != len(update.Ns) {
		t.Fatalf("%d changes for %d records", len(d.Changes), len(update.Ns))
	}
	byRulesAlone := !slices.ContainsFunc(rules, func(r *Rule) bool { return r.span == keyScope })
	for i, c := range d.Changes {
		h := update.Ns[i].Header()
		if c.Name != wire.MustName(h.Name) || c.Type != h.Rrtype || !c.Name.Within(wire.MustName(update.Question[0].Name)) {
			t.Fatalf("took %s for %s", h, c)
		}
		if d.Verdict == Granted && !c.Granted {
			t.Fatalf("granted in spite of %s", c)
		}
		decidedByFirstMatch := c.Granted && !c.Narrowed || c.Why == whyDenied || c.Why == whyNoRule && req.Message.Signatures == 0
		if first := scanRules(rules, req, c.Name, c.Type); byRulesAlone && decidedByFirstMatch && c.Rule != first {
			t.Fatalf("%s: decided by %s, but the first match is %s", c, c.Rule, first)
		}
	}
}

// checkNarrowed checks that what goes upstream is well formed, and would be granted unchanged.
func checkNarrowed(t *testing.T, p *Policy, req Request, d Decision) {
	var err error
	if req.Message, err = scanBytes(d.Narrowed); err != nil || d.Verdict != Granted {
		t.Fatalf("%s, and narrowed: %v", d.Verdict, err)
	}
	if again, err := p.Decide(t.Context(), req, askEmptyZone(t, "z.test")); again.Verdict != Granted && len(again.Changes) > 0 {
		t.Fatalf("once narrowed it is %s: %s, %v", again.Verdict, again.Why, err)
	}
}
