package policy

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestWarningsOfMistakes(t *testing.T) {
	const (
		laptops  = "grant *.lt.test self . A AAAA;\n"
		register = "register 10.0.0.0/8 iot.test;\n"
		never    = "policy:2: this rule never decides, because the rule at policy:1 comes first; move it above"
		nothing  = "policy:2: this deny rule stops nothing, because the rule at policy:1 comes first; move it above"
	)
	for text, want := range map[string]string{
		laptops + "deny a.lt.test self . A;":                                   never,
		laptops + "deny a.lt.test name a.lt.test AAAA; grant * zonesub;":       never,
		laptops + "deny a.lt.test zonesub ANY;":                                nothing,
		laptops + "deny a.lt.test zonesub ANY; grant admin zonesub;":           nothing,
		laptops + "deny * name a.lt.test ANY;":                                 nothing,
		"grant k name a.test;\ndeny k zonesub ANY;":                            nothing,
		"deny * zonesub ANY;\ngrant k keyscope;":                               never,
		"grant 10.0.0.0/8 zonesub;\ndeny 10.1.2.3 name a.test A;":              never,
		"grant * transfer *;\ndeny k transfer a.test;":                         never,
		"pass ::/0 test;\npass ::1 a.test;":                                    never,
		"grant k zonesub;\nzone a.test { update-policy { deny k zonesub; }; }": never,
		"grant k zonesub A; grant k zonesub TXT;\ngrant k zonesub A TXT;":      never,
		"claim ::/0 a.test A;\nclaim ::1 a.test A TXT;":                        never,
		"grant k acme test;\ndeny k acme a.test;":                              never,
		"grant k acme test;\ndeny k name _acme-challenge.a.test TXT;":          never,
		"grant k subdomain a.test TXT;\ndeny k acme a.test;":                   never,
		"grant k acme test;\ndeny * subdomain a.test ANY;":                     nothing,
		register + "deny * name lamp.iot.test ANY;":                            nothing,
		register + "deny * name lamp.default.service.arpa ANY;":                nothing,
		register + "deny 10.0.0.7 zonesub ANY;":                                nothing,
		"zone a.test { update-policy { deny * name www; }; };":                 "policy:1: this rule never decides, because it covers no name in its zone, a.test.",

		"deny lt0*.lt.test zonesub ANY;": `policy:1: the "*" in lt0*.lt.test matches only itself`,
		"deny * name a.*.test;":          `policy:1: the "*" in a.*.test matches only itself`,
		"deny * wildcard *.*.test;":      `policy:1: the "*" in *.*.test matches only itself`,
		"deny * transfer *test;":         `policy:1: the "*" in *test matches only itself`,
		"deny * subdomain *.test;":       "write wildcard *.test,",

		`deny lt0\*.test name *.test; deny * subdomain \*.a.test;`:                 "",
		"deny a.lt.test zonesub ANY;" + laptops:                                    "",
		laptops + "deny * zonesub ANY;":                                            "",
		laptops + "deny *.lt.test zonesub ANY; grant * name shared.test;":          "",
		"grant admin name vault.test; deny * name vault.test ANY;":                 "",
		"grant k zonesub; grant k zonesub NS;":                                     "",
		"grant k acme test; grant k subdomain a.test TXT;":                         "",
		"grant k acme test; deny * name a.test ANY;":                               "",
		"deny * acme a.test; grant k wildcard *.a.test TXT;":                       "",
		"grant * keyscope; grant k name a.test;":                                   "",
		register + "deny lamp.iot.test zonesub ANY; deny 0.0.0.0/0 zonesub ANY;":   "",
		register + "deny lamp.default.service.arpa zonesub ANY;":                   "",
		"grant * zonesub ANY; deny * name lamp.iot.test; claim ::/0 iot.test A;  ": "",
	} {
		got := slices.DeleteFunc(mustParse(t, text).Warnings(), func(w string) bool { return strings.Contains(w, "does not match looked-up KEYs") })
		if len(got) != min(1, len(want)) || !strings.Contains(strings.Join(got, ""), want) {
			t.Errorf("%s\n got %q\nwant %s", text, got, want)
		}
	}
}

func TestTheManualsMistakesGetAWarning(t *testing.T) {
	table := testpeer.Section(t, testpeer.ReadFile(t, "../../../docs/reference/policy.md"), "## Warnings")
	examples := regexp.MustCompile("`([^`]*;)` \\|\n").FindAllStringSubmatch(table, -1)
	if len(examples) < 5 {
		t.Fatalf("only %d examples were found", len(examples))
	}
	for _, example := range examples {
		if got := mustParse(t, example[1]).Warnings(); len(got) != 1 {
			t.Errorf("%s: %q", example[1], got)
		}
	}
}

func TestMistakesInLargePolicies(t *testing.T) {
	for _, shape := range shapes {
		text := manyRules(shape.rule, 2000) + "deny h7.example.test zonesub; deny k name h7.example.test; deny 2001:db8:7::1 zonesub; deny k name a.z7.test;"
		if got := mustParse(t, text).Warnings(); len(got) == 0 || len(got) > 2 || !strings.Contains(got[0], "policy:2001: this deny rule") {
			t.Errorf("%s: %q", shape.name, got)
		}
	}
	got := mustParse(t, manyRules("grant k%[1]d zonesub; grant k%[1]d zonesub;", 200)+"deny k0 zonesub;").Warnings()
	if len(got) != maxFindings || !strings.HasPrefix(got[0], "policy:201:") || !strings.HasSuffix(got[maxFindings-1], "(and 151 more like it)") {
		t.Errorf("%q", got)
	}
}

// The small world in which random policies are tried on every request.
var (
	worldNames    = []string{"t", "a.t", "b.t", "x.a.t", "y.a.t", "z.x.a.t", "_acme-challenge.a.t", "_acme-challenge.x.a.t"}
	worldNetworks = []string{"0.0.0.0/0", "10.0.0.0/8", "10.0.0.1/32"}
	worldSources  = []netip.Addr{netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("10.0.0.2"), netip.MustParseAddr("192.0.2.1")}
)

func randomRule(random *rand.Rand) string {
	pick := func(words ...string) string { return words[random.IntN(len(words))] }
	name, network, types := pick(worldNames...), pick(worldNetworks...), pick("", "", "ANY", "ANY", "A", "A TXT", "TXT", "NS")
	signer := pick("*", "*", "*.t", "*.a.t", "a.t", "x.a.t", "x.default.service.arpa", "*.default.service.arpa")
	verb, who := pick("grant", "deny"), pick(signer, signer, network)
	named := fmt.Sprint(verb, " ", who, " ", pick("zonesub", "name "+name, "subdomain "+name, "wildcard *."+name, "name x.default.service.arpa"), " ", types, ";")
	self := fmt.Sprint(verb, " ", signer, " ", pick("self", "selfsub", "selfwild"), " . ", types, ";")
	acme := fmt.Sprint(verb, " ", who, " acme ", pick("t", "a.t", "x.a.t"), ";")
	return pick(named, named, named, named, self, self, acme,
		fmt.Sprint("zone ", pick("t", "a.t"), " { update-policy { ", pick(named, self, acme), " }; };"),
		fmt.Sprint(verb, " ", who, " transfer ", pick("*", name, "*."+name), ";"),
		pick("grant "+signer+" keyscope;", "pass "+network+" "+name+";", "register "+network+" a.t;", "claim "+network+" a.t "+types+";"))
}

// A trial is a request, with the name in its SIG Zero if a register or claim rule could take it.
type trial struct {
	Request
	signer wire.Name
	ask    Ask
}

func worldTrials(t *testing.T) (trials []trial) {
	key := newKey(t, "a.t IN", zoneKey)
	add := func(zone string, m *wire.Message) {
		ask := askEmptyZone(t, zone)
		for _, source := range worldSources {
			trials = append(trials, trial{Request: Request{Message: m, Source: source, Stream: true}, ask: ask})
		}
		for _, name := range worldNames[1:5] {
			s := Signer{Name: wire.MustName(name)}
			if name == "a.t" {
				s.Key = key
			}
			trials = append(trials, trial{Request{Message: m, Signers: []Signer{s}, Source: worldSources[0]}, s.Name, ask})
		}
	}
	for _, name := range worldNames {
		add(name, scan(t, new(dns.Msg).SetAxfr(name+".")))
		for _, zone := range []string{"t", "a.t"} {
			for _, rrtype := range []string{"A", "TXT", "NS", "ANY"} {
				if strings.HasSuffix(name, zone) {
					add(zone, scan(t, newUpdate(t, zone, "del "+name+". "+rrtype)))
				}
			}
		}
	}
	device := testpeer.NewDevice("x")
	for _, source := range worldSources {
		m := testpeer.Scan(device.Register(60, 60, "add x A 192.0.2.7"))
		signer := wire.MustName(device.Credential().Name)
		trials = append(trials, trial{Request{Message: m, Signers: []Signer{{Name: signer}}, Source: source}, signer, askEmptyZone(t, "t")})
	}
	return trials
}

// run does what the proxy does with a request. It returns the outcome, and the lines of the rules that decided.
func (tr trial) run(t *testing.T, p *Policy) (granted, passed bool, lines []int) {
	var (
		d   Decision
		err error
		e   *Enrolment
	)
	if tr.signer != "" && tr.Message.IsUpdate() {
		e, _ = p.Enrolment(tr.Message, tr.signer, tr.Source)
	}
	if e != nil {
		d, err = p.DecideEnrolment(t.Context(), e, tr.Request, tr.ask)
	} else {
		tr.Signers = slices.Clone(tr.Signers)
		for i := range tr.Signers {
			tr.Signers[i].Exact = p.InEnrolmentDomain(tr.signer)
		}
		d, err = p.Decide(t.Context(), tr.Request, tr.ask)
	}
	testpeer.NoError(t, err)
	if e != nil && e.Registration == nil && !d.Changes[0].Name.Within(e.Name) {
		d.Rule = nil // No rule could grant this to a holder, though a deny rule may be named.
	}
	pass := p.Pass(tr.Source, tr.Message.QName())
	for _, r := range []*Rule{d.Rule, pass} {
		if r != nil {
			lines = append(lines, r.line)
		}
	}
	return d.Verdict == Granted && (e == nil || !p.Reserves(e, e.Name)), pass != nil, lines
}

func TestARuleThatIsWarnedOfHasNoEffect(t *testing.T) {
	random, trials, checked := rand.New(rand.NewPCG(27, 1)), worldTrials(t), map[bool]int{}
	for range 600 {
		rules := make([]string, 2+random.IntN(5))
		for i := range rules {
			rules[i] = randomRule(random)
		}
		p, err := Parse("policy", strings.Join(rules, "\n"))
		if err != nil { // It has two blocks for one zone.
			continue
		}
		for _, warning := range p.Warnings() {
			var line int
			if _, err := fmt.Sscanf(warning, "policy:%d: this", &line); err != nil {
				continue
			}
			neverDecides := strings.Contains(warning, "never decides")
			checked[neverDecides]++
			without := mustParse(t, strings.Join(slices.Delete(slices.Clone(rules), line-1, line), "\n"))
			for _, tr := range trials {
				granted, passed, lines := tr.run(t, p)
				if g, pa, _ := tr.run(t, without); g != granted || pa != passed || neverDecides && slices.Contains(lines, line) {
					t.Fatalf("%s\n%s\nbut it matters to %s, from %s, for %x", strings.Join(rules, "\n"), warning, tr.signer, tr.Source, tr.Message.Bytes)
				}
			}
		}
	}
	if checked[true] < 100 || checked[false] < 20 {
		t.Errorf("too few warnings were checked: %v", checked)
	}
}

func BenchmarkParseWithDenyRules(b *testing.B) {
	for _, n := range []int{1000, 10_000, 100_000} {
		text := manyRules("deny k%[1]d name a.h%[1]d.example.test; grant k%[1]d subdomain h%[1]d.example.test A;", n/2)
		b.Run(fmt.Sprint(n), func(b *testing.B) {
			for b.Loop() {
				mustParse(b, text)
			}
		})
	}
}
