package policy

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// With a nil Ask, these tests also show that the upstream is not needed.

func TestRuleTypes(t *testing.T) {
	names := []string{"@", "k", "a.k", "b.a.k", "*.k", "kk", `a\.k`}
	for rule, granted := range map[string][]string{
		"name k.example.test":       {"k"},
		"name *.k.example.test":     {"*.k"},
		"subdomain K.Example.Test.": {"k", "a.k", "b.a.k", "*.k"},
		"wildcard *.k.example.test": {"a.k", "b.a.k", "*.k"},
		"wildcard *":                names,
		"subdomain .":               names,
		"zonesub":                   names,
		"self .":                    {"k"},
		"self k.example.test":       {"k"},
		"selfsub .":                 {"k", "a.k", "b.a.k", "*.k"},
		"selfwild .":                {"a.k", "b.a.k", "*.k"},
	} {
		t.Run(rule, func(t *testing.T) {
			var scenarios []scenario
			for _, name := range names {
				want := "denied: no rule"
				if slices.Contains(granted, name) {
					want = "granted"
				}
				script := "add " + name + " TXT x"
				scenarios = append(scenarios, scenario{"K.example.test", script, want}, scenario{"a.k.example.test", script, "denied"})
			}
			check(t, "grant k.example.test "+rule, nil, scenarios)
		})
	}
}

func TestTypeLists(t *testing.T) {
	check(t, "grant plain zonesub; grant any zonesub any; grant some zonesub a NS TYPE65280 NSEC;", nil, []scenario{
		{"plain", "del a A; del a DS; del a KEY; del a TYPE65280", "granted"},
		{"plain", "del a NS", "denied"},
		{"plain", "del @ SOA", "denied"},
		{"plain", "del a RRSIG", "denied"},
		{"plain", "del a NSEC", "denied"},
		{"plain", "del a NSEC3", "denied"},
		{"any", "del a A; del a NS; del @ SOA; del a RRSIG", "granted"},
		{"any", "del a NSEC", "denied: only the server may change"},
		{"any", "del a NSEC3", "denied: only the server may change"},
		{"some", "add a A 192.0.2.1; del a A 192.0.2.2; del a NS; del a TYPE65280", "granted"},
		{"some", "del a AAAA", "denied"},
		{"some", "del a NSEC", "denied"},
	})
}

func TestFirstMatchDecides(t *testing.T) {
	check(t, `grant admin name vault.example.test TXT;
		deny * name vault.example.test ANY;
		deny *.guests subdomain example.test;
		grant * zonesub ANY;
		deny admin zonesub ANY;`, nil, []scenario{
		{"admin", "del vault TXT", "granted: policy:1:"},
		{"admin", "del vault A", "denied: policy:2: deny * name vault.example.test ANY"},
		{"admin", "del www A", "granted: policy:4:"},
		{"admin", "del www A; del vault A; del www A", "denied: delete-rrset vault.example.test. A: a deny rule"},
		{"a.b.guests", "del www A", "denied: policy:3:"},
		{"*.guests", "del www A", "denied: policy:3:"},
		{"guests", "del www A", "granted"},
		{"a.guests", "del www NS", "granted"}, // No type list leaves out NS in a deny rule too.
	})
}

func TestNetworks(t *testing.T) {
	check(t, `deny 10.9.0.0/16 zonesub ANY;
		grant 10.0.0.0/8 zonesub A;
		grant 192.0.2.7 zonesub A;
		grant ::ffff:198.51.100.0/120 zonesub A;
		grant fe80::/10 zonesub A;
		grant 127.0.0.0/8 zonesub A;
		grant ::1 zonesub A;
		grant * zonesub TXT;`, nil, []scenario{
		{"tcp:10.1.2.3", "del a A", "granted: policy:2:"},
		{"tcp:::ffff:10.1.2.3", "del a A", "granted"},
		{"tcp:10.9.2.3", "del a A", "denied: policy:1:"},
		{"udp:10.1.2.3", "del a A", "denied: over UDP"},
		{"tcp:192.0.2.7", "del a A", "granted"},
		{"tcp:192.0.2.8", "del a A", "denied"},
		{"tcp:198.51.100.9", "del a A", "granted"},
		{"tcp:fe80::1%eth0", "del a A", "granted"},
		{"udp:127.0.0.2", "del a A", "granted"},
		{"udp:::ffff:127.0.0.1", "del a A", "granted"},
		{"udp:::1", "del a A", "granted"},
		{"tcp:127.0.0.1", "del a TXT", "denied"},
		{"key tcp:127.0.0.1", "del a A", "denied"},
		{"key tcp:10.9.2.3", "del a TXT", "granted"},
	})
}

func TestNetworksNeedAnAddressAndNoSignature(t *testing.T) {
	p := mustParse(t, "grant 0.0.0.0/0 zonesub; grant ::/0 zonesub;")
	m := newUpdate(t, "example.test", "del a A")
	nowhere := Request{Message: scan(t, m), Stream: true}
	unverified := from(t, "tcp:127.0.0.1", scan(t, m.SetTsig("k.", dns.HmacSHA256, 300, 1)))
	for _, req := range []Request{nowhere, unverified} {
		if d, err := p.Decide(t.Context(), req, nil); d.Verdict != Denied || err != nil {
			t.Errorf("from %s with %d signatures: %v, %v", req.Source, req.Message.Signatures, d.Verdict, err)
		}
	}
}

func TestCosigners(t *testing.T) {
	const policy = "deny b.example.test name a.example.test;\ngrant *.example.test self . A;"
	both := "a.example.test b.example.test"
	check(t, policy, nil, []scenario{
		{both, "del a A; del b A", "granted"},
		{"b.example.test a.example.test", "del a A", "granted"},
		{"a.example.test", "del a A; del b A", "denied"},
		{both, "del a A; del c A", "denied"},
	})

	req := scenario{who: both, script: "prereq x 0 ANY ANY; add b A 192.0.2.1; del a TXT x; del a A; del c"}.request(t)
	d, err := mustParse(t, policy).Decide(t.Context(), req, nil)
	var got []string
	for _, c := range d.Changes {
		got = append(got, fmt.Sprintf("%s|%t|%s|%s", c, c.Granted, c.Signer, c.Rule))
		if req.Message.Owner(c.Record) != c.Name {
			t.Errorf("%s has the wrong record", c)
		}
	}
	want := []string{
		"add b.example.test. A|true|b.example.test.|policy:2: grant *.example.test self . A",
		"delete a.example.test. TXT|false|b.example.test.|policy:1: deny b.example.test name a.example.test",
		"delete-rrset a.example.test. A|true|a.example.test.|policy:2: grant *.example.test self . A",
		"delete-all c.example.test.|false||no rule",
	}
	if err != nil || !slices.Equal(got, want) || d.Rule != d.Changes[1].Rule {
		t.Errorf("got %q, %s, %v\nwant %q", got, d.Rule, err, want)
	}
}

func TestUpdateWithoutChanges(t *testing.T) {
	const probe = "prereq a 0 ANY ANY"
	check(t, `grant inside name a.b.example.test A;
		grant above subdomain test;
		grant wild wildcard *.example.test;
		grant exact name test;
		grant elsewhere subdomain other.test;
		grant *.test self .;
		grant test selfwild .;
		grant 127.0.0.1 zonesub;
		grant backup transfer example.test;
		deny denied zonesub;
		zone other.test { update-policy { grant blocked zonesub; }; };`, nil, []scenario{
		{"inside", probe, "granted: policy:1:"},
		{"inside", "", "granted"},
		{"above", probe, "granted"},
		{"wild", probe, "granted"},
		{"a.example.test", probe, "granted"},
		{"test", probe, "granted"},
		{"udp:127.0.0.1", probe, "granted"},
		{"stranger inside", probe, "granted"},
		{"blocked", "other.test: " + probe, "granted"},
		{"blocked", probe, "denied"},
		{"exact", probe, "denied"},
		{"elsewhere", probe, "denied"},
		{"a.other.test", probe, "denied"},
		{"backup", probe, "denied"},
		{"denied", probe, "denied"},
		{"stranger", "", "denied"},
		{"udp:127.0.0.2", "", "denied"},
	})
}

// flawedRecords are also put to BIND.
var flawedRecords = map[string]string{
	"add a.other.test. A 192.0.2.1": "not zone: a.other.test. is outside",
	"del test. A":                   "not zone",
	`del a\.example.test. A`:        "not zone",
	"prereq a.other.test. 0 ANY A":  "not zone",
	"raw a 1 CH TXT 0178":           "malformed: class",
	"raw a 1 ANY A":                 "malformed: TTL",
	"raw a 1 NONE A c0000201":       "malformed: TTL",
	"raw a 0 ANY A c0000201":        "malformed: no data",
	"raw a 0 IN ANY":                "malformed: not a type of data",
	"raw a 0 NONE ANY":              "malformed: not a type of data",
	"raw a 0 ANY AXFR":              "malformed: not a type of data",
	"raw a 0 ANY MAILB":             "malformed: not a type of data",
	"raw a 0 IN TYPE128 00":         "malformed: not a type of data",
	"raw a 1 IN TXT 0561":           "malformed: a.example.test. TXT: the data is cut short",
	"raw a 1 IN A":                  "malformed: cut short",
	"prereq a 1 IN A c0000201":      "malformed: TTL",
	"prereq a 0 ANY A c0000201":     "malformed: no data",
	"prereq a 0 NONE A c0000201":    "malformed: no data",
	"prereq a 0 CH TXT 0178":        "malformed: class",
}

func TestFormOfAnUpdate(t *testing.T) {
	const policy = "grant k subdomain . ANY;"
	scenarios := []scenario{
		{"k", "prereq a 0 ANY ANY; prereq a 0 NONE ANY; prereq a 0 NONE A; prereq a 0 IN A c0000201; del a A", "granted"},
		{"k", "prereq a 0 IN TXT 0561; raw a 0 NONE TXT 0561; raw a 1 IN TYPE65280 0561", "granted"},
		{"k", "prereq a 0 IN ANY", "malformed"},
		{"k", "raw a 0 ANY TYPE0", "malformed"},
		{"k", "add * NS ns", "malformed: wildcard"},
		{"k", "add @ DS 1 13 9 ab", "malformed: parent"},
		{"k", "add a SOA ns h 1 1 1 1 1", "malformed: apex"},
		{"k", "add a.* NS ns; add a DS 1 13 9 ab; add @ SOA ns h 1 1 1 1 1; del * NS ns", "granted"},
	}
	for script, want := range flawedRecords {
		scenarios = append(scenarios, scenario{"k", "del ok A; " + script, want})
	}
	check(t, policy, nil, scenarios)

	for _, section := range [][]dns.Question{
		nil,
		{{Name: "example.test.", Qtype: dns.TypeA, Qclass: dns.ClassINET}},
		{{Name: "example.test.", Qtype: dns.TypeSOA, Qclass: dns.ClassANY}},
		{{Name: "example.test.", Qtype: dns.TypeSOA, Qclass: dns.ClassNONE}},
	} {
		m := newUpdate(t, "example.test", "del a A")
		m.Question = section
		if d, _ := mustParse(t, policy).Decide(t.Context(), from(t, "k", scan(t, m)), nil); d.Verdict != Malformed {
			t.Errorf("zone section %v: %s", section, d.Verdict)
		}
	}
}

func TestOtherRequests(t *testing.T) {
	p := mustParse(t, `grant backup transfer example.test;
		deny * transfer secret.example.test;
		grant children transfer *.example.test;
		grant all transfer *;
		grant all zonesub ANY;
		grant 192.0.2.0/24 notify example.test;
		zone other.test { update-policy { grant blocked transfer *; }; };`)
	for _, c := range []struct {
		who    string
		opcode int
		name   string
		qtype  uint16
		want   Verdict
	}{
		{"backup", dns.OpcodeQuery, "Example.Test.", dns.TypeAXFR, Granted},
		{"backup", dns.OpcodeQuery, "example.test.", dns.TypeIXFR, Granted},
		{"backup", dns.OpcodeQuery, "sub.example.test.", dns.TypeAXFR, Denied},
		{"backup", dns.OpcodeNotify, "example.test.", dns.TypeSOA, Denied},
		{"stranger backup", dns.OpcodeQuery, "example.test.", dns.TypeAXFR, Granted},
		{"children", dns.OpcodeQuery, "a.b.example.test.", dns.TypeAXFR, Granted},
		{"children", dns.OpcodeQuery, "example.test.", dns.TypeAXFR, Denied},
		{"children", dns.OpcodeQuery, "secret.example.test.", dns.TypeAXFR, Denied},
		{"all", dns.OpcodeQuery, ".", dns.TypeAXFR, Granted},
		{"all", dns.OpcodeQuery, "example.test.", dns.TypeTKEY, Denied},
		{"all", dns.OpcodeStatus, "example.test.", dns.TypeAXFR, Denied},
		{"all", dns.OpcodeNotify, "", 0, Malformed},
		{"blocked", dns.OpcodeQuery, "other.test.", dns.TypeAXFR, Granted},
		{"blocked", dns.OpcodeQuery, "example.test.", dns.TypeAXFR, Denied},
		{"tcp:192.0.2.1", dns.OpcodeNotify, "example.test.", dns.TypeSOA, Granted},
		{"udp:192.0.2.1", dns.OpcodeNotify, "example.test.", dns.TypeSOA, Denied},
		{"tcp:192.0.2.1", dns.OpcodeQuery, "example.test.", dns.TypeAXFR, Denied},
	} {
		m := new(dns.Msg)
		m.Opcode = c.opcode
		if c.name != "" {
			m.SetQuestion(c.name, c.qtype)
		}
		d, err := p.Decide(t.Context(), from(t, c.who, scan(t, m)), nil)
		if err != nil || d.Verdict != c.want || d.Verdict == Granted && d.Rule == nil {
			t.Errorf("%+v: got %+v, %v", c, d, err)
		}
	}
}

func TestPass(t *testing.T) {
	const policy = "pass 10.0.0.0/8 service.arpa;\npass 10.1.0.0/16 .;\ngrant 192.0.2.0/24 zonesub;"
	p := mustParse(t, policy)
	for _, c := range []struct {
		source string
		name   wire.Name
		line   int
	}{
		{"10.2.0.1", wire.MustName("service.arpa"), 1},
		{"::ffff:10.2.0.1", wire.MustName("default.service.arpa"), 1},
		{"10.1.0.1", wire.MustName("service.arpa"), 1},
		{"10.1.0.1", wire.MustName("example.test"), 2},
		{"10.1.0.1", "", 2},
		{"10.2.0.1", "", 0},
		{"10.2.0.1", wire.MustName("arpa"), 0},
		{"192.0.2.1", wire.MustName("service.arpa"), 0},
	} {
		if r := p.Pass(netip.MustParseAddr(c.source), c.name); r == nil && c.line != 0 || r != nil && r.line != c.line {
			t.Errorf("%s, %s: got %s, want line %d", c.source, c.name, r, c.line)
		}
	}
	check(t, policy, nil, []scenario{{"tcp:10.1.0.1", "service.arpa: del a A", "denied"}})
}

func TestNoRulesDenyAll(t *testing.T) {
	for _, p := range []*Policy{nil, mustParse(t, ""), mustParse(t, "# nothing yet\n")} {
		for _, m := range []*dns.Msg{newUpdate(t, "test", "del a A"), newUpdate(t, "test", ""), new(dns.Msg).SetAxfr("test.")} {
			if d, err := p.Decide(t.Context(), from(t, "k", scan(t, m)), nil); d.Verdict != Denied || err != nil {
				t.Errorf("got %+v, %v", d, err)
			}
		}
		if p.Len() != 0 || p.GrantsSignedUpdates() || p.GrantsNetworks() || p.Pass(netip.IPv6Loopback(), wire.Root) != nil {
			t.Error("a policy without rules allows something")
		}
	}
}

func TestSummary(t *testing.T) {
	for text, want := range map[string]string{
		"deny * zonesub; pass ::1 .":                     "2 false false",
		"grant k transfer *; grant ::1 zonesub":          "2 false true",
		"grant * keyscope":                               "1 true false",
		"zone a { update-policy { grant k zonesub; }; }": "1 true false",
	} {
		p := mustParse(t, text)
		if got := fmt.Sprint(p.Len(), p.GrantsSignedUpdates(), p.GrantsNetworks()); got != want {
			t.Errorf("%s: got %s, want %s", text, got, want)
		}
	}
}
