package policy

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

var zones = []testpeer.Zone{
	{Name: "example.test", Records: `
host A 192.0.2.1
host KEY ` + generalHost + keyData + `
note TXT x
alias CNAME note
away CNAME www.elsewhere.invalid.
tochild CNAME child
tocut CNAME ns.cut
*.wild TXT x
moved DNAME elsewhere.invalid.
keyed KEY ` + zoneKey + keyData + `
cut NS ns.cut
ns.cut A 192.0.2.2
child NS ns.child
ns.child A 127.0.0.1`},
	{Name: "child.example.test", Records: "www A 192.0.2.3\nalias CNAME host.example.test."},
}

// TestWithUpstream has the rules that depend on a zone's contents, against real servers.
func TestWithUpstream(t *testing.T) {
	for name, start := range map[string]func(testing.TB, testpeer.Authority) *testpeer.Server{
		"BIND": testpeer.BIND, "Knot": testpeer.Knot,
	} {
		t.Run(name, func(t *testing.T) {
			ask := askServer(t, start(t, testpeer.Authority{Zones: zones}).Addr)
			t.Run("delete-all", func(t *testing.T) { testDeleteAll(t, ask) })
			t.Run("zone blocks", func(t *testing.T) { testZoneBlocks(t, ask) })
			t.Run("key scope", func(t *testing.T) { testKeyScope(t, ask) })
			t.Run("zone control", func(t *testing.T) { testZoneControl(t, ask) })
			t.Run("new keys", func(t *testing.T) { testNewKeys(t, ask) })
		})
	}
}

func testDeleteAll(t *testing.T, ask Ask) {
	check(t, `grant any zonesub ANY;
		grant plain zonesub;
		grant listed zonesub A KEY;
		deny notxt zonesub TXT;
		grant notxt zonesub ANY;
		grant excepted name note.example.test TXT;
		deny excepted zonesub TXT RRSIG;
		grant excepted zonesub ANY;
		grant late zonesub ANY;
		deny late zonesub TXT;
		grant withns zonesub;
		grant withns zonesub NS;
		grant shut zonesub A;
		deny shut zonesub;
		grant shut zonesub ANY;`, ask, []scenario{
		{"any", "del host; del cut; del @; del ns.cut", "granted"},
		{"plain", "del host; del absent; del alias; del away; del tochild; del tocut; del a.wild; del moved", "granted"},
		{"plain", "del @", "denied: may hold SOA"},
		{"plain", "del cut", "denied: may hold NS"},
		{"plain", "del ns.cut", "denied: may hold NS"},
		{"plain", "del child", "denied: may hold NS"},
		{"plain", "del www.child", "denied"},
		{"plain", "del a.moved", "denied"},
		{"plain", "child.example.test: del www; del alias", "granted"},
		{"plain", "unknown.test: del a", "error: REFUSED"},
		{"listed", "del host; del absent", "granted: policy:3:"},
		{"listed", "del note", "denied: may hold TXT"},
		{"listed", "del alias", "denied: may hold CNAME"},
		{"listed", "del @", "denied: may hold NS"},
		{"listed", "del ns.cut", "denied: hides"},
		{"stranger", "del absent", "denied: no rule"},
		{"notxt", "del host; del alias", "granted"},
		{"notxt", "del note", "denied: may hold TXT records, which are not granted (policy:4:"},
		{"notxt", "del cut", "denied"},
		{"notxt listed", "del note", "denied"},
		{"notxt any", "del note", "granted"},
		{"excepted", "del note", "granted"},
		{"excepted", "del *.wild", "denied"},
		{"late", "del note", "granted"},
		{"withns", "del cut", "granted"},
		{"withns", "del @", "denied"},
		{"shut", "del ns", "granted: policy:13:"},
		{"shut", "del note", "denied: policy:14:"},
	})
}

func testZoneBlocks(t *testing.T, ask Ask) {
	const blocks = `zone "example.test" { update-policy {
			deny * subdomain vault.example.test ANY;
			deny * subdomain child.example.test ANY;
			grant blocked zonesub;
		}; };
		zone "example.test" CH { update-policy { grant chaos zonesub; }; };
		grant bare subdomain test;`
	check(t, blocks, ask, []scenario{
		{"blocked", "del a A", "granted"},
		{"blocked", "child.example.test: del a A", "denied"},
		{"blocked", "test: del a.example A", "denied"},
		{"chaos", "del a A", "denied"},
		{"bare", "del a A", "granted"},
		{"bare", "del vault A", "denied: policy:2:"},
		{"bare", "vault.example.test: del @ A", "denied: not a zone of the upstream"},
		{"bare", "test: del vault.example A", "error: REFUSED"},
		{"bare", "child.example.test: del a A", "granted"},
	})
	check(t, blocks+"zone child.example.test { update-policy { }; };", nil, []scenario{
		{"bare", "child.example.test: del a A", "granted"},
		{"bare", "other.test: del a A", "granted"},
	})
}

const (
	hostKey    = "host.example.test/"
	wildKey    = "*.example.test/"
	apexKey    = "example.test/"
	anyKeyRule = "grant * keyscope;"
)

func testKeyScope(t *testing.T, ask Ask) {
	check(t, anyKeyRule, ask, []scenario{
		{hostKey + generalHost, "add host A 192.0.2.9; del host TXT; del host", "granted"},
		{hostKey + generalHost, "", "granted"},
		{hostKey + "1", "del host A", "granted"},   // a user key
		{hostKey + "516", "del host A", "granted"}, // strong
		{hostKey + "514", "del host A", "granted"}, // unique
		{hostKey + plainHost, "del host A", "denied: signatory"},
		{hostKey + plainHost, "", "denied"},
		{hostKey + "769", "del host A", "denied"},   // the reserved name type
		{hostKey + "33281", "del host A", "denied"}, // authentication prohibited
		{"host.example.test", "del host A", "denied: TSIG"},
		{hostKey + generalHost, "del a.host A", "denied: outside the key's scope"},
		{hostKey + generalHost + " note.example.test/1", "del host A; del note TXT", "granted"},
		{"alias.example.test/1 away.example.test/1 tochild.example.test/1", "del alias; del away; del tochild", "granted"},

		{wildKey + generalHost, "del host A; del a.b.host A; del * A; del a.wild TXT; del tocut CNAME", "granted"},
		{wildKey + generalHost, "del @ TXT", "denied: outside the key's scope"},
		{"*.wild.example.test/1", "del host A", "denied: outside the key's scope"},

		{wildKey + controlHost, "child.example.test: del www A", "denied: another zone"},
		{"*.child.example.test/" + controlHost, "child.example.test: del www A", "granted"},
		{"*.child.example.test/" + controlHost, "del ns.child A", "denied: another zone"},
		{"*.child.example.test/" + controlHost, "", "denied"},
		{"alias.child.example.test/" + controlHost, "del alias.child A", "denied: another zone"},
		{"child.example.test/" + controlHost, "del child DS", "denied: another zone"},
		{"ns.cut.example.test/" + controlHost, "del ns.cut A", "denied: another zone"},
		{"ns.example.test/" + generalHost, "ns.example.test: del @ A", "denied: another zone"},

		{apexKey + zoneKey, "del @ SOA; del @ NS; del cut; del ns A; del @ DNSKEY; del @", "granted"},
		{apexKey + zoneKey, "del @ NSEC", "denied"},
		{apexKey + zoneKey, "child.example.test: del www A", "denied: another zone"},
		{"child.example.test/" + zoneKey, "del child DS", "denied: another zone"},
		{hostKey + zoneKey, "del host A", "denied: another zone"},
		{hostKey + zoneKey, "host.example.test: del a A", "denied: another zone"},
	})
	check(t, `deny * name note.example.test TXT;
		grant *.example.test keyscope A TXT;
		grant host.example.test name other.example.test;`, ask, []scenario{
		{wildKey + controlHost, "del host A", "granted: policy:2:"},
		{wildKey + controlHost, "del host AAAA", "denied"},
		{wildKey + controlHost, "del ns", "granted: policy:2:"},
		{wildKey + generalHost, "del ns", "denied: may hold A"},
		{wildKey + controlHost, "del keyed", "denied: may hold KEY"},
		{wildKey + controlHost, "del note TXT", "denied: policy:1:"},
		{hostKey + generalHost, "del other A", "granted: policy:3:"},
		{hostKey + plainHost, "del other A", "granted: policy:3:"}, // RFC 3007 ignores the field.
	})

	req := scenario{who: hostKey + generalHost, script: "del host A"}.request(t)
	req.Signers[0].Key = newKey(t, "host.example.test CH", generalHost)
	if d, err := mustParse(t, anyKeyRule).Decide(t.Context(), req, ask); err != nil || !strings.Contains(d.Why, "another class") {
		t.Errorf("a key of class CH: %s, %v", d.Why, err)
	}
}

func testZoneControl(t *testing.T, ask Ask) {
	var scenarios []scenario
	for _, script := range []string{
		"add new NS ns.new", "del cut NS", "del cut DS", "del cut",
		"add ns.cut AAAA 2001:db8::1", "del ns.cut A", "del ns.cut", "del ns.child A",
		"add ns AAAA 2001:db8::1", "del ns A", "del ns",
		"add new DNAME elsewhere.invalid.", "del moved", "del new DNSKEY", "del new CDS",
		"del keyed KEY", "del keyed", "del keyed KEY " + zoneKey + keyData,
	} {
		scenarios = append(scenarios, scenario{wildKey + generalHost, script, "denied"}, scenario{wildKey + controlHost, script, "granted"})
	}
	check(t, anyKeyRule, ask, append(scenarios, []scenario{
		{wildKey + generalHost, "del ns TXT; del host KEY; del host KEY " + generalHost + keyData, "granted"},
		{wildKey + generalHost, "del a.cut TXT", "denied: zone-control"},
		{wildKey + controlHost, "add a TXT x", "granted"},
		{wildKey + controlHost, "add a.cut TXT x", "denied: delegated"},
		{apexKey + generalHost, "del @ TXT", "granted"},
		{apexKey + generalHost, "del @ NS", "denied: zone-control"},
		{apexKey + generalHost, "del @", "denied"},
		{apexKey + controlHost, "del @ NS", "granted"},
	}...))
}

func testNewKeys(t *testing.T, ask Ask) {
	add := func(name, flags string) string { return "add " + name + " KEY " + flags + keyData }
	check(t, anyKeyRule+`grant admin.example.test zonesub ANY;
		grant *.ops.example.test transfer *;
		grant *.hosts.example.test self . A;`, ask, []scenario{
		{hostKey + generalHost, add("host", generalHost), "granted"},
		{hostKey + generalHost, add("host", controlHost), "denied: more authority"},
		{hostKey + generalHost, add("host", zoneKey), "denied: more authority"},
		{hostKey + generalHost, add("*.host", generalHost), "denied: scope"},
		{hostKey + generalHost, "raw host 1 IN KEY 02", "malformed"},
		{wildKey + generalHost, add("*", generalHost) + ";" + add("*.a", generalHost) + ";" + add("a.hosts", plainHost), "granted"},
		{wildKey + controlHost, add("a", controlHost) + ";" + add("cut", zoneKey), "granted"},
		{wildKey + controlHost, add("admin", plainHost), "denied: more authority"},
		{wildKey + controlHost, add("a.b.ops", plainHost), "denied: more authority"},
		{wildKey + controlHost, add("*.ops", plainHost), "denied: more authority"},
		{"*.ops.example.test/1", add("a.ops", plainHost), "granted"},
		{apexKey + controlHost, add("@", zoneKey), "denied: more authority"},
		{apexKey + zoneKey, add("@", zoneKey) + ";" + add("admin", controlHost), "granted"},
	})
}

func TestOnlyAuthoritativeRepliesCount(t *testing.T) {
	for want, spoil := range map[string]func(reply []byte){
		"granted":                  func([]byte) {},
		"error: not authoritative": func(b []byte) { wire.SetFlags(b, wire.FlagQR|wire.FlagRA) },
		"error: SERVFAIL":          func(b []byte) { wire.SetFlags(b, wire.Flags(b)|dns.RcodeServerFailure) },
		"error: truncated":         func(b []byte) { wire.SetFlags(b, wire.Flags(b)|wire.FlagTC) },
	} {
		ask := func(ctx context.Context, name wire.Name, qtype uint16) (*wire.Message, error) {
			m, err := askEmptyZone(t, "example.test")(ctx, name, qtype)
			spoil(m.Bytes)
			return m, err
		}
		check(t, "grant k zonesub;"+anyKeyRule, ask, []scenario{
			{"k", "del a", want},
			{hostKey + generalHost, "del host A", want},
			{hostKey + generalHost, "", want},
		})
	}
}

func TestUpstreamFailure(t *testing.T) {
	down := errors.New("down")
	calls := 0
	ask := func(context.Context, wire.Name, uint16) (*wire.Message, error) {
		calls++
		return nil, down
	}
	req := scenario{who: "a b", script: "del x A; del x; del y"}.request(t)
	d, err := mustParse(t, "grant * zonesub").Decide(t.Context(), req, ask)
	if !errors.Is(err, down) || d.Verdict != Denied || calls != 1 {
		t.Fatalf("got %s, %v after %d queries", d.Verdict, err, calls)
	}
	if !d.Changes[0].Granted || d.Changes[1].Why != whyUndecided || d.Changes[2].Granted {
		t.Errorf("got %+v", d.Changes)
	}
	check(t, "grant * zonesub; grant any zonesub ANY;", nil, []scenario{
		{"k", "del a", "error: no upstream"},
		{"k", "del a; del a NS", "denied: a.example.test. NS"},
		{"k any", "del a", "granted"},
	})
}

func TestQueriesAreRememberedAndCapped(t *testing.T) {
	for _, c := range []struct {
		names, queries int
		want           string
	}{
		{maxQueries, maxQueries, "granted"},
		{maxQueries + 1, maxQueries, "denied: split the update"},
		{1, 1, "granted"},
	} {
		var script strings.Builder
		for i := range 2 * c.names {
			fmt.Fprintf(&script, "del n%d;", i%c.names)
		}
		queries := 0
		check(t, "grant k zonesub", func(ctx context.Context, name wire.Name, qtype uint16) (*wire.Message, error) {
			queries++
			return askEmptyZone(t, "example.test")(ctx, name, qtype)
		}, []scenario{{"k", script.String(), c.want}})
		if queries != c.queries {
			t.Errorf("%d names took %d queries, want %d", c.names, queries, c.queries)
		}
	}
}

func TestAnotherClassIsNotLookedUpInIN(t *testing.T) {
	m := newUpdate(t, "example.test", "del a")
	m.Question[0].Qclass = dns.ClassCHAOS
	d, err := mustParse(t, "grant k zonesub").Decide(t.Context(), from(t, "k", scan(t, m)), askEmptyZone(t, "example.test"))
	if err != nil || d.Verdict != Denied {
		t.Errorf("got %s, %v", d.Verdict, err)
	}
}
