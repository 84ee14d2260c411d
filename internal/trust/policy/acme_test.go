package policy

import (
	"context"
	"slices"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

func TestACMECoversOnlyChallenges(t *testing.T) {
	check(t, "grant k ACME www.example.test; grant 10.0.0.0/8 acme test;", nil, []scenario{
		{"k", "add _acme-challenge.www TXT x; del _ACME-Challenge.www TXT x", "granted"},
		{"k", "del _acme-challenge.a.b.www TXT", "granted"},
		{"k", "_acme-challenge.www.example.test: add @ TXT x", "granted"},
		{"tcp:10.0.0.1", "add _acme-challenge TXT x", "granted"},
		{"j", "add _acme-challenge.www TXT x", "denied"},
		{"k", "add _acme-challenge TXT x", "denied"},
		{"k", "add _acme-challenge.wwww TXT x", "denied"},
		{"k", "add www TXT x", "denied"},
		{"k", "add *.www TXT x", "denied"},
		{"k", "add a._acme-challenge.www TXT x", "denied"},
		{"k", "add _acme-challenges.www TXT x", "denied"},
		{"k", `add _acme-challenge\.a.www TXT x`, "denied"},
		{"k", "add _acme-challenge.www CNAME a", "denied"},
		{"k", "add _acme-challenge.www NS a", "denied"},
		{"k", "del _acme-challenge.www KEY", "denied"},
		{"k", "del a.www", "denied"},

		{"k", "prereq a 0 ANY ANY", "granted"},
		{"tcp:10.0.0.1", "prereq a 0 ANY ANY", "granted"},
		{"k", "other.test: prereq a 0 ANY ANY", "denied"},
	})
}

func TestACMEAsADenyRule(t *testing.T) {
	check(t, "deny * acme bank.example.test; grant k acme example.test; grant admin zonesub ANY;", nil, []scenario{
		{"k", "add _acme-challenge.www TXT x", "granted"},
		{"k", "add _acme-challenge.bank TXT x", "denied: a deny rule"},
		{"admin", "del _acme-challenge.a.bank TXT", "denied: a deny rule"},
		{"admin", "add a.bank TXT x; del a.bank; del _acme-challenge.bank A", "granted"},
	})
}

func TestACMEDeletesOnlyTXTOfAWholeName(t *testing.T) {
	req := scenario{who: "k", script: "del _acme-challenge.www"}.request(t)
	m := narrowed(t, "grant k acme example.test", req)
	if deleted := typesIn(m.Ns); !slices.Equal(deleted, []string{"TXT"}) || !slices.Contains(typesIn(m.Answer), "CNAME") {
		t.Errorf("deletes %s, if %s are absent", deleted, typesIn(m.Answer))
	}
	m = narrowed(t, "deny k acme example.test; grant k zonesub ANY", req)
	if absent := typesIn(m.Answer); !slices.Equal(absent, []string{"TXT"}) {
		t.Errorf("under a deny rule, %s must be absent", absent)
	}
	check(t, "grant k acme example.test", func(_ context.Context, name wire.Name, qtype uint16) (*wire.Message, error) {
		reply := new(dns.Msg).SetQuestion(name.String(), qtype)
		reply.Response, reply.Authoritative = true, true
		reply.Answer = []dns.RR{textRecord(t, "example.test.", []string{"_acme-challenge.www CNAME a"})}
		return scan(t, reply), nil
	}, []scenario{{"k", "del _acme-challenge.www", "denied: may hold CNAME records"}})
}
