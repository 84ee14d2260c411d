package simple

import (
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// A cache would apply the DNAME to the names under the anchor.
func TestADNAMEAboveAnAnchorIsLeftOut(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	upstream := testpeer.NewMock(t, edit(func(m *dns.Msg) {
		m.Response = true
		m.Answer = []dns.RR{record("test. DNAME invalid."), record("other.test. DNAME example."), record("www.other.test. CNAME www.example.")}
	}))
	expect(t, s.resolver(t, upstream.Addr).Addr, "www.other.test. A", "NOERROR example. www.example.")
}

func TestAnUnknownKeyGetsNothingUnproven(t *testing.T) {
	t.Parallel()
	s, stranger := newSite(t), testpeer.NewCredential("key.example.test.", wire.TSIG)
	server := testpeer.Knot(t, testpeer.Authority{Zones: []testpeer.Zone{parent, other}, Keys: []testpeer.TSIGKey{stranger.TSIG}})
	for _, more := range []settings{nil, {"OWNER_SIGNED": "hosts.test."}} {
		resolver := s.resolver(t, server.Addr, more)
		for question, want := range map[string]string{
			"www.example.test. A": "SERVFAIL", "no.example.test. A": "SERVFAIL", "in.other.test. A": "SERVFAIL", "www.other.test. A": "NOERROR 192.0.2.40",
		} {
			reply := testpeer.Must(testpeer.Exchange("tcp", resolver.Addr, stranger.Sign(query(question))))
			if got := summary(reply); got != want || got == "SERVFAIL" && !strings.Contains(testpeer.Why(reply), "signed by an unknown key") {
				t.Errorf("%s: got %q (%s), want %q", question, got, testpeer.Why(reply), want)
			}
		}
	}
}

func TestAnExpiredAnswerOutlastsTheServerBehindTheNameServer(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	relay := testpeer.NewRelay(t, s.nameServer(t, serveAll(t).Addr).Addr)
	relay.OnReply(edit(func(m *dns.Msg) {
		for _, rr := range m.Answer {
			rr.Header().Ttl = 1
		}
	}))
	resolver := s.resolver(t, relay.Addr, settings{"CACHE_SIZE": "100", "SERVE_EXPIRED": "24h"})
	expect(t, resolver.Addr, "www.example.test. A", "NOERROR "+www)
	relay.OnReply(edit(func(m *dns.Msg) { m.Rcode, m.Answer, m.Ns, m.Extra = dns.RcodeServerFailure, nil, nil, nil }))
	relay.TakeRequests()
	testpeer.Eventually(t, "the answer to expire", func() bool {
		expect(t, resolver.Addr, "www.example.test. A", "NOERROR "+www)
		return len(relay.Requests()) > 0
	})
}
