package policy

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/rdata"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

func narrowed(t *testing.T, policy string, req Request) *dns.Msg {
	t.Helper()
	d, err := mustParse(t, policy).Decide(t.Context(), req, askEmptyZone(t, "example.test"))
	m := new(dns.Msg)
	if err != nil || m.Unpack(d.Narrowed) != nil {
		t.Fatalf("%s: %s: %s, %v, and no narrowed update", policy, d.Verdict, d.Why, err)
	}
	return m
}

func typesIn(records []dns.RR) (types []string) {
	for _, rr := range records {
		types = append(types, rdata.TypeName(rr.Header().Rrtype))
	}
	return types
}

func TestNarrowingDeletesTheGrantedTypes(t *testing.T) {
	for _, c := range []struct{ policy, who, name, want string }{
		{"grant k zonesub DHCID AAAA A A", "k", "a", "A AAAA DHCID"},
		{"grant k zonesub A RRSIG NSEC TYPE65280", "k", "a", "A TYPE65280"},
		{"deny k name a.example.test AAAA; grant k zonesub A AAAA; deny k zonesub A", "k", "a", "A"},
		{"grant k zonesub A; grant k name a.example.test TXT; grant k name b.example.test MX", "k", "a", "A TXT"},
		{"grant k zonesub A; deny k zonesub ANY; grant k zonesub TXT", "k", "a", "A"},
		{"grant k zonesub A; grant j zonesub TXT; grant i zonesub MX", "k j", "a", "A TXT"},
		{"grant 127.0.0.1 zonesub PTR", "udp:127.0.0.1", "a", "PTR"},
		{"grant * keyscope A NS", wildKey + generalHost, "a", "A"},
		{"grant * keyscope A NS", wildKey + controlHost, "a", "A NS"},
		{"grant k zonesub SOA NS TXT", "k", "@", "TXT"},
	} {
		m := narrowed(t, c.policy, scenario{who: c.who, script: "del " + c.name}.request(t))
		deleted, requiredAbsent := typesIn(m.Ns), typesIn(m.Answer)
		if got := strings.Join(deleted, " "); got != c.want {
			t.Errorf("%s: deletes %s, want %s", c.policy, got, c.want)
		}
		for _, rrtype := range []string{"A", "AAAA", "TXT", "MX", "KEY", "WALLET"} {
			if slices.Contains(deleted, rrtype) == slices.Contains(requiredAbsent, rrtype) {
				t.Errorf("%s: %s must be either deleted or absent", c.policy, rrtype)
			}
		}
	}
}

func TestNarrowingKeepsAllElse(t *testing.T) {
	m := newUpdate(t, "example.test", "prereq h 0 IN DHCID 0001; add x.Old MX 1 mail.Old; del Old; add y.Old MX 2 x.Old; del z SRV 1 1 1 y.Old")
	m.Extra = []dns.RR{textRecord(t, "example.test.", []string{"mail.Old A 192.0.2.1"})}
	m.SetEdns0(1232, true)
	got := narrowed(t, "grant k zonesub MX SRV", from(t, "k", scan(t, m.Copy().SetTsig("k.", dns.HmacSHA256, 300, 1))))

	m.Ns = slices.Replace(m.Ns, 1, 2, newUpdate(t, "example.test", "del Old MX; del Old SRV").Ns...)
	want := new(dns.Msg)
	if err := want.Unpack(pack(t, m)); err != nil {
		t.Fatal(err)
	}
	got.Answer = got.Answer[:1]
	if got.String() != want.String() {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
}

func TestABroadGrantRequiresOtherTypesToBeAbsent(t *testing.T) {
	req := scenario{who: "k", script: "del a"}.request(t)
	m := narrowed(t, "deny k zonesub TXT NS; grant k zonesub", req)
	if got := fmt.Sprint(typesIn(m.Answer), typesIn(m.Ns)); got != "[NS TXT] [ANY]" {
		t.Errorf("the prerequisites and changes are %s", got)
	}
	if d, err := mustParse(t, "grant k zonesub ANY").Decide(t.Context(), req, nil); d.Verdict != Granted || d.Narrowed != nil {
		t.Errorf("under ANY: %+v, %v", d, err)
	}
}

func TestLimitsOfNarrowing(t *testing.T) {
	deletions := func(n int) (script string) {
		for i := range n {
			script += fmt.Sprintf("del %063d;", i)
		}
		return script
	}
	check(t, "deny * name vault.example.test ANY; grant k zonesub A NULL;", askEmptyZone(t, "example.test"), []scenario{
		{"k", deletions(maxNarrowed), "granted"},
		{"k", deletions(maxNarrowed + 1), "denied: at most 50"},
		{"k", "del a; raw b 1 IN NULL " + strings.Repeat("00", wire.MaxSize-200), "denied: too long"},
		{"k", "del a; del vault", "denied: a deny rule matches"},
	})
}

func TestNarrowingNeedsNoAnswerToANY(t *testing.T) {
	for _, answer := range []func(*dns.Msg){
		func(m *dns.Msg) { m.Rcode = dns.RcodeNotImplemented },
		func(m *dns.Msg) { m.Answer = []dns.RR{textRecord(t, "example.test.", []string{`a HINFO RFC8482 ""`})} },
	} {
		check(t, "grant k zonesub A", func(_ context.Context, name wire.Name, qtype uint16) (*wire.Message, error) {
			reply := new(dns.Msg).SetQuestion(name.String(), qtype)
			reply.Response, reply.Authoritative = true, true
			answer(reply)
			return scan(t, reply), nil
		}, []scenario{{"k", "del a", "granted"}})
	}
}

// No prerequisite can guard a type that the update itself adds.
func TestNarrowingDeletesWhatTheUpdateHasAdded(t *testing.T) {
	const policy, script = "deny k zonesub A; grant k zonesub; grant j zonesub A", "raw a 1 IN TYPE65280 00; del a"
	d, err := mustParse(t, policy).Decide(t.Context(), scenario{who: "k j", script: script}.request(t),
		func(_ context.Context, name wire.Name, qtype uint16) (*wire.Message, error) {
			reply := new(dns.Msg).SetQuestion(name.String(), qtype)
			if reply.Response, reply.Authoritative = true, true; qtype == dns.TypeA || qtype == dns.TypeANY {
				reply.Answer = []dns.RR{textRecord(t, "example.test.", []string{"a A 192.0.2.1"})}
			}
			return scan(t, reply), nil
		})
	if err != nil || d.Verdict != Granted || !slices.Contains(d.Changes[1].Only, 65280) {
		t.Errorf("got %+v, %v", d, err)
	}
}

func TestAliasesRuleOutPrivateTypesAsFarAsTheyFit(t *testing.T) {
	var script string
	for i := range maxNarrowed {
		script += fmt.Sprintf("del %[1]s; add %[1]s CNAME x;", fmt.Sprintf("%063d", i))
	}
	d, err := mustParse(t, "grant k zonesub A CNAME").Decide(t.Context(), scenario{who: "k", script: script}.request(t),
		func(_ context.Context, name wire.Name, qtype uint16) (*wire.Message, error) {
			reply := new(dns.Msg).SetQuestion(name.String(), qtype)
			if reply.Response, reply.Authoritative = true, true; qtype == dns.TypeANY {
				reply.Answer = []dns.RR{textRecord(t, "example.test.", []string{strings.TrimSuffix(name.String(), ".example.test.") + " A 192.0.2.1"})}
			}
			return scan(t, reply), nil
		})
	if err != nil || d.Verdict != Granted {
		t.Fatalf("%s: %s, %v", d.Verdict, d.Why, err)
	}
	for i := range maxNarrowed {
		if guarded := slices.Contains(d.Changes[2*i].Absent, 65534); guarded != (i < maxGuarded) {
			t.Errorf("name %d: guarded is %t", i, guarded)
		}
	}
}
