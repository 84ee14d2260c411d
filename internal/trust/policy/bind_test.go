package policy

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

var (
	seed     = flag.Uint64("seed", 1, "seed of the generated policies and updates")
	policies = flag.Int("policies", 60, "number of policies to compare with BIND")
)

// A generator makes rules and updates over so few names that they often meet.
// Its "ZONE" stands for the zone's name.
type generator struct{ *rand.Rand }

var (
	signers    = []string{"a.ZONE", "b.a.ZONE", "ZONE", "outsider"}
	identities = []string{"*", "*", "*.ZONE", "*.a.ZONE", "a.ZONE", "B.A.ZONE.", "ZONE", "outsider"}
	owners     = []string{"ZONE", "a.ZONE", "A.ZONE", "b.a.ZONE", "c.b.a.ZONE", "*.a.ZONE", "b.ZONE", `b\.a.ZONE`, "cut.ZONE", "a.cut.ZONE"}
	dataOf     = map[string]string{
		"A": "192.0.2.1", "TXT": "x", "NS": "ns.invalid.", "CNAME": "ns.ZONE.", "TYPE65280": `\# 1 00`,
		"SOA": "ns h 1 1 1 1 1", "NSEC": "z A", "RRSIG": "A 15 2 1 20300101000000 20200101000000 1 ZONE. AAAA",
	}
)

func (g generator) pick(from ...string) string { return from[g.IntN(len(from))] }

func (g generator) rrtype() string {
	return g.pick("A", "A", "A", "TXT", "TXT", "TXT", "NS", "NS", "CNAME", "TYPE65280", "SOA", "NSEC", "RRSIG")
}

func (g generator) rule() string {
	who := g.pick(identities...)
	what := g.pick("zonesub", "name "+g.pick(owners...), "subdomain "+g.pick(append(owners, "test", ".")...),
		"wildcard "+g.pick("*", "*.ZONE", "*.a.ZONE"), g.pick("self", "selfsub", "selfwild")+" "+g.pick(".", who))
	types := g.pick("", "ANY", g.rrtype(), g.rrtype()+" "+g.rrtype())
	return fmt.Sprintf("%s %s %s %s;\n", g.pick("grant", "grant", "deny"), who, what, types)
}

func (g generator) policy() string {
	var rules strings.Builder
	for range 2 + g.IntN(10) {
		rules.WriteString(g.rule())
	}
	return rules.String()
}

func (g generator) script() string {
	var script strings.Builder
	for range []int{0, 1, 1, 1, 1, 1, 1, 1, 2, 2, 3}[g.IntN(11)] {
		name, rrtype := g.pick(owners...)+". ", g.rrtype()
		record := name + rrtype + " " + dataOf[rrtype]
		script.WriteString(g.pick("add "+record, "add "+record, "del "+record, "del "+name+rrtype, "del "+name) + ";")
	}
	return script.String()
}

// A bindPeer is a BIND that has the same policies as we do.
type bindPeer struct {
	server  *testpeer.Server
	secrets map[string]string
}

func startRival(t *testing.T, zones []testpeer.Zone, keyNames []string) bindPeer {
	r := bindPeer{secrets: map[string]string{}}
	a := testpeer.Authority{Zones: zones, Options: "check-names primary ignore;"}
	for _, name := range keyNames {
		if _, made := r.secrets[name+"."]; !made {
			key := testpeer.NewTSIGKey(name, "hmac-sha256")
			a.Keys, r.secrets[name+"."] = append(a.Keys, key), key.Secret
		}
	}
	r.server = testpeer.BIND(t, a)
	return r
}

func (r bindPeer) verdict(t *testing.T, signer string, m *dns.Msg) Verdict {
	t.Helper()
	reply, err := exchange(r.server.Addr, m.Copy().SetTsig(signer+".", dns.HmacSHA256, 300, time.Now().Unix()), r.secrets)
	if err != nil {
		t.Fatal(err)
	}
	verdict, known := map[int]Verdict{
		dns.RcodeSuccess: Granted, dns.RcodeRefused: Denied, dns.RcodeNotZone: NotZone, dns.RcodeFormatError: Malformed,
	}[reply.Rcode]
	if !known {
		t.Fatalf("BIND answers %s to\n%s", dns.RcodeToString[reply.Rcode], m)
	}
	return verdict
}

func TestAgreesWithBIND(t *testing.T) {
	const updatesPerPolicy = 50
	g := generator{rand.New(rand.NewPCG(*seed, 0))}
	var (
		zones    []testpeer.Zone
		keyNames []string
		text     strings.Builder
	)
	for i := range *policies {
		name := fmt.Sprintf("z%d.test", i)
		block := strings.ReplaceAll("update-policy {\n"+g.policy()+"};", "ZONE", name)
		zones = append(zones, testpeer.Zone{Name: name, Options: block, Records: "a A 192.0.2.1\nb.a TXT x\nb TXT x\nb A 192.0.2.1\ncut NS ns.invalid."})
		fmt.Fprintf(&text, "zone %q { type primary; %s };\n", name, block)
		for _, s := range signers {
			keyNames = append(keyNames, strings.ReplaceAll(s, "ZONE", name))
		}
	}
	bind, p := startRival(t, zones, keyNames), mustParse(t, text.String())
	ask, rules := askServer(t, bind.server.Addr), allRules(p)

	tally := map[string]int{}
	for _, z := range zones {
		for range updatesPerPolicy {
			signer, script := strings.ReplaceAll(g.pick(signers...), "ZONE", z.Name), strings.ReplaceAll(g.script(), "ZONE", z.Name)
			m := newUpdate(t, z.Name, script)
			req := from(t, signer, scan(t, m))
			ours, err := p.Decide(t.Context(), req, ask)
			if err != nil {
				t.Fatal(err)
			}
			outcome := knownDifference(t, rules, req, ours, ask) // Before BIND changes the zone.
			switch theirs := bind.verdict(t, signer, m); {
			case theirs == ours.Verdict:
				outcome = "both " + theirs.String()
			case outcome == "":
				t.Errorf("%s sends %q\nBIND: %s; we: %s (%s) under %s", signer, script, theirs, ours.Verdict, ours.Why, z.Options)
			}
			tally[outcome]++
		}
	}
	t.Log(tally)
	if least := len(zones) * updatesPerPolicy / 10; tally["both granted"] < least || tally["both denied"] < least {
		t.Errorf("the cases are too one-sided to show anything: %v", tally)
	}
}

// knownDifference names the entry in docs/reference/policy.md by which BIND may decide
// otherwise, or returns "". The flags -seed and -policies run the comparison on other cases.
func knownDifference(t *testing.T, rules []*Rule, req Request, d Decision, ask Ask) string {
	apex := req.Message.QName()
	mayDeleteNothing := func(name wire.Name) bool {
		return !slices.ContainsFunc([]uint16{dns.TypeANY, dns.TypeA, dns.TypeTXT, dns.TypeNS, dns.TypeCNAME, dns.TypeSOA, 65280}, func(rrtype uint16) bool {
			r := scanRules(rules, req, name, rrtype)
			return r != nil && r.grant && (rrtype == dns.TypeANY || slices.Contains(r.types, rrtype))
		})
	}
	if d.Verdict == Granted {
		if slices.ContainsFunc(d.Changes, func(c Change) bool { return c.Type == dns.TypeRRSIG && c.Name != apex }) {
			return "RRSIG below the apex"
		}
		return ""
	}
	if d.Verdict == Malformed && slices.ContainsFunc([]string{"wildcard cannot", "at the apex"}, func(s string) bool { return strings.Contains(d.Why, s) }) {
		return "a misplaced record"
	}
	if d.Verdict != Denied {
		return ""
	}
	difference := "no changes"
	for _, c := range d.Changes {
		switch {
		case c.Granted, c.Why == whyUndecided:
		case c.Action != DeleteAll:
			return ""
		case mayDeleteNothing(c.Name):
			difference = "delete-all without any grant"
		case isUnseen(t, c.Name, apex, ask):
			difference = "delete-all of what a query cannot see"
		default:
			return ""
		}
	}
	return difference
}

// isUnseen reports whether a name is delegated, or might be answered from a wildcard.
func isUnseen(t *testing.T, name, apex wire.Name, ask Ask) bool {
	reply, err := ask(t.Context(), name, dns.TypeTXT)
	wildcard, wildErr := ask(t.Context(), "\x01*\x01a"+apex, dns.TypeANY)
	if err != nil || wildErr != nil {
		t.Fatal(err, wildErr)
	}
	return !wire.Has(reply.Bytes, wire.FlagAA) || isBelow(name, "\x01a"+apex) && wire.Count(wildcard.Bytes, wire.Answer) > 0
}

func TestMalformedRecordsAreTreatedAsInBIND(t *testing.T) {
	bind := startRival(t, []testpeer.Zone{{Name: "example.test", Options: "update-policy { grant k zonesub ANY; };"}}, []string{"k"})
	for script, want := range flawedRecords {
		if got := bind.verdict(t, "k", newUpdate(t, "example.test", script)); !strings.HasPrefix(want, got.String()) {
			t.Errorf("%s: BIND says %s, we say %s", script, got, want)
		}
	}
}
