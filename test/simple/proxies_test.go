package simple

import (
	"bytes"
	"crypto/ed25519"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/internal/trust/keyfile"
	"github.com/sig0proxy/sig0proxy/internal/trust/simple"
)

// signAt signs the parent as if at another time.
func (s *site) signAt(t *testing.T, file string, now time.Time, lifetime time.Duration) {
	t.Helper()
	key := testpeer.Must(keyfile.ReadPrivateKey(testpeer.Must(filepath.Glob(s.path("keys/Kexample.test.*.key")))[0], ""))
	signer := simple.Signer{Key: key.Signer().(ed25519.PrivateKey), Now: now, Lifetime: lifetime}
	var out bytes.Buffer
	zone := testpeer.Must(simple.ReadZone(s.path("example.test.zone"), wire.MustName(parent.Name)))
	testpeer.NoError(t, simple.WriteProofs(&out, testpeer.Must(signer.Sign(zone))))
	testpeer.NoError(t, os.Rename(testpeer.WriteFile(t, s.Dir, "new", out.String()), s.path(file)))
}

// edit returns a script that changes replies.
func edit(change func(*dns.Msg)) testpeer.Script {
	return func(p *testpeer.Packet) {
		m := testpeer.Unpack(p.Bytes)
		change(m)
		m.Compress = true
		p.Send(testpeer.Must(m.Pack()))
	}
}

func record(text string) dns.RR { return testpeer.Must(dns.NewRR(text)) }

// A liar adds, changes, removes, swaps and replays records in every section, and changes RCODEs.
type liar struct {
	sync.Mutex
	*rand.Rand
	seen []dns.Msg
}

const forged = "203.0.113."

func (l *liar) lie(m *dns.Msg) {
	l.Lock()
	defer l.Unlock()
	l.seen = append(l.seen, *m.Copy())
	old, section := l.seen[l.IntN(len(l.seen))].Copy(), []*[]dns.RR{&m.Answer, &m.Ns, &m.Extra}[l.IntN(3)]
	switch how := l.IntN(12); {
	case m.Truncated:
	case how == 0:
		*section = append(*section, record(m.Question[0].Name+" A "+forged+"1"), record("www.example.test. A "+forged+"2"))
	case how == 1 && len(*section) > 0:
		*section = slices.Delete(*section, 0, 1)
	case how == 2:
		m.Answer = []dns.RR{record(m.Question[0].Name + " CNAME www.other.test.")}
	case how == 3:
		m.Answer, m.Rcode = nil, dns.RcodeNameError
	case how == 4:
		m.Answer, m.Ns, m.Extra, m.Rcode = old.Answer, old.Ns, old.Extra, old.Rcode
	case how == 5:
		m.Answer, m.Extra, m.Rcode = nil, old.Extra, dns.RcodeSuccess
	case how == 6:
		m.AuthenticatedData = true
	}
}

func TestALiarBeforeTheResolverGetsOnlySERVFAIL(t *testing.T) {
	t.Parallel()
	s, server := newSite(t), serveAll(t)
	relay := testpeer.NewRelay(t, s.nameServer(t, server.Addr).Addr)
	relay.OnReply(edit((&liar{Rand: rand.New(rand.NewPCG(1, 0))}).lie))
	resolver := s.resolver(t, relay.Addr, settings{"CACHE_SIZE": "0", "ROUTES_0_ZONES": other.Name, "ROUTES_0_UPSTREAM": server.Addr.String()})
	failed, passed := 0, 0
	for round := range 12 {
		for question, truth := range truths {
			request := testpeer.WithFlags(query(question), uint16(round%2)*wire.FlagCD)
			reply := testpeer.Must(testpeer.Exchange("tcp", resolver.Addr, request))
			switch got := summary(reply); {
			case strings.Contains(testpeer.Unpack(reply).String(), forged), wire.Has(reply, wire.FlagAD), got != truth && got != "SERVFAIL":
				t.Fatalf("%s: want %q, and got:\n%s", question, truth, testpeer.Unpack(reply))
			case got == truth:
				passed++
			default:
				failed++
			}
		}
	}
	if failed < 20 || passed < 20 {
		t.Errorf("%d queries failed and %d passed; the test needs many of each", failed, passed)
	}
}

func TestOtherZonesCannotSpeakForAnAnchoredOne(t *testing.T) {
	t.Parallel()
	s, server := newSite(t), serveAll(t)
	relay := testpeer.NewRelay(t, server.Addr)
	resolver := s.resolver(t, s.nameServer(t, server.Addr).Addr, settings{"CACHE_SIZE": "0", "ROUTES_0_ZONES": other.Name, "ROUTES_0_UPSTREAM": relay.Addr.String()})
	relay.OnReply(edit(func(m *dns.Msg) {
		for _, section := range []*[]dns.RR{&m.Answer, &m.Ns, &m.Extra} {
			*section = append(*section, record("alias.example.test. A "+forged+"1"), record("www.example.test. CH TXT "+forged))
		}
	}))
	for _, question := range []string{"www.other.test. A", "in.other.test. A", "out.example.test. A"} {
		if reply := ask(resolver.Addr, question); summary(reply) != truths[question] || strings.Contains(testpeer.Unpack(reply).String(), forged) {
			t.Errorf("%s: got\n%s", question, testpeer.Unpack(reply))
		}
	}
	relay.OnReply(edit(func(m *dns.Msg) {
		m.Answer, m.Rcode = []dns.RR{record("in.other.test. CNAME alias.example.test.")}, dns.RcodeNameError
	}))
	expect(t, resolver.Addr, "in.other.test. A", truths["in.other.test. A"])
	expect(t, resolver.Addr, "www.other.test. A", "SERVFAIL")
	// A server that has only the zone ends its answer with the alias.
	relay.OnReply(edit(func(m *dns.Msg) { m.Answer, m.Rcode = nil, dns.RcodeRefused }))
	expect(t, resolver.Addr, "out.example.test. A", "NOERROR www.other.test.")
}

func TestBesideDNSSEC(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	signed, anchor := other.Signed(t, "ED25519")
	server := testpeer.Knot(t, testpeer.Authority{Zones: []testpeer.Zone{parent, child, signed}})
	relay := testpeer.NewRelay(t, s.nameServer(t, server.Addr).Addr)
	resolver := s.resolver(t, relay.Addr, settings{"DNSSEC": "validate", "TRUST_ANCHORS": anchor})
	expectTruths(t, resolver.Addr)
	for question, want := range map[string]bool{"www.other.test. A": true, "www.example.test. A": false, "in.other.test. A": false, "out.example.test. A": false} {
		reply := testpeer.Must(testpeer.Exchange("tcp", resolver.Addr, testpeer.WithFlags(query(question), wire.FlagAD)))
		if wire.Has(reply, wire.FlagAD) != want {
			t.Errorf("%s: AD is not %v", question, want)
		}
	}
	// The target of a proven alias is validated like any other name.
	relay.OnReply(edit(func(m *dns.Msg) {
		if m.Question[0].Name == "www.other.test." {
			m.Answer = []dns.RR{record("www.other.test. A " + forged + "1")}
		}
	}))
	expect(t, resolver.Addr, "out.example.test. A", "SERVFAIL")
}

func TestFailoverPastAServerWithoutProofs(t *testing.T) {
	t.Parallel()
	s, server := newSite(t), serveAll(t)
	both := server.Addr.String() + "," + s.nameServer(t, server.Addr).Addr.String()
	expectTruths(t, s.resolver(t, server.Addr, settings{"UPSTREAM": both, "UPSTREAM_SELECT": "order"}).Addr)
}

func TestParentAndChildOnSeparateRoutes(t *testing.T) {
	t.Parallel()
	s, server := newSite(t), serveAll(t)
	above := settings{"SIMPLE_PROOFS": s.path("example.test.proofs")}
	below := s.nameServer(t, server.Addr, settings{"SIMPLE_PROOFS": s.path("lab.example.test.proofs")})
	route := settings{"ROUTES_0_ZONES": child.Name, "ROUTES_0_UPSTREAM": below.Addr.String()}
	expectTruths(t, s.resolver(t, s.nameServer(t, server.Addr, above).Addr, route).Addr)
	expectTruths(t, s.resolver(t, s.nameServer(t, server.Addr, above, route).Addr).Addr)
	expectTruths(t, s.resolver(t, server.Addr, above, route).Addr) // One proxy is name server and resolver.
}

func TestResolversInARowOverSignedHops(t *testing.T) {
	testpeer.Each(t, testpeer.Schemes, func(t *testing.T, scheme wire.Scheme) {
		s, gateway, sidecar := newSite(t), testpeer.NewCredential("gateway.test.", scheme), testpeer.NewCredential("sidecar.test.", scheme)
		first := s.resolver(t, s.nameServer(t, serveAll(t).Addr).Addr, testpeer.Trusting(t, sidecar), gateway.AsHost(t), settings{"ALLOW_FROM": "192.0.2.0/24"})
		expectTruths(t, s.resolver(t, first.Addr, sidecar.AsSigner(t), settings{"UPSTREAM_SIGN_QUERIES": "true"}).Addr)
	})
}

func TestSignaturesThatLeaveNoRoomForProofs(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.MustRun("sig0proxy keygen resolver.test -a mldsa44 --dir resolver > resolver.key")
	nameServer := s.nameServer(t, serveAll(t).Addr, settings{"TRUSTED_KEYS": s.path("resolver.key")})
	expectTruths(t, s.resolver(t, nameServer.Addr, settings{
		"HOST_KEY": testpeer.Must(filepath.Glob(s.path("resolver/*.private")))[0], "UPSTREAM_SIGN": "sig0", "UPSTREAM_SIGN_QUERIES": "true",
	}).Addr)
}

// Only our own resolver needs the proof of a DS so much that it may be sent to TCP for it.
func TestADNSSECValidatorGetsNoProofThatDoesNotFit(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.MustRun("sig0proxy keygen resolver.test -a mldsa44 --dir resolver > resolver.key")
	key := testpeer.Must(keyfile.ReadPrivateKey(testpeer.Must(filepath.Glob(s.path("resolver/*.private")))[0], ""))
	client := testpeer.Credential{Name: key.Public().Name(), Scheme: wire.SIG0, Key: key}
	nameServer := s.nameServer(t, serveAll(t).Addr, settings{"TRUSTED_KEYS": s.path("resolver.key")})
	for _, validator := range []bool{false, true} {
		m := new(dns.Msg).SetQuestion(child.Name, dns.TypeDS).SetEdns0(1232, validator)
		m.CheckingDisabled = true
		reply := testpeer.Unpack(testpeer.Must(testpeer.Exchange("tcp", nameServer.Addr, client.Sign(testpeer.Must(m.Pack())))))
		proven := slices.ContainsFunc(reply.Extra, func(r dns.RR) bool { return simple.IsProof(r.Header().Rrtype) })
		if len(reply.Answer) == 0 || proven == validator {
			t.Errorf("with DO=%v:\n%v", validator, reply)
		}
	}
}

func TestTheCacheKeepsNothingBeyondItsProofOrItsAnchor(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	nameServer := s.nameServer(t, serveAll(t).Addr)
	relay := testpeer.NewRelay(t, nameServer.Addr)
	resolver := s.resolver(t, relay.Addr, settings{"CACHE_SIZE": "100"})
	for _, question := range []string{"www.example.test. A", "no.example.test. A"} {
		expect(t, resolver.Addr, question, truths[question])
		relay.TakeRequests()
		if expect(t, resolver.Addr, question, truths[question]); len(relay.TakeRequests()) > 0 {
			t.Errorf("%s is not cached", question)
		}
	}
	s.MustRun("cp simple.anchors good; echo example.test. ZA-SHA256 " + strings.Repeat("0", 64) + " > bad; mv bad simple.anchors")
	await(t, resolver.Addr, "www.example.test. A", "SERVFAIL")

	// Of 4000 s, 3800 less CLOCK_SKEW may be spent in caches.
	s.signAt(t, "example.test.proofs", time.Now().Add(-3600*time.Second), 4000*time.Second)
	nameServer.AwaitLog(t, "reloaded")
	s.MustRun("mv good simple.anchors")
	await(t, resolver.Addr, "www.example.test. A", "NOERROR "+www)
	if ttl := testpeer.Unpack(ask(resolver.Addr, "www.example.test. A")).Answer[0].Header().Ttl; ttl > 195 {
		t.Errorf("the TTL is %d", ttl)
	}
	s.signAt(t, "example.test.proofs", time.Now().Add(-2*time.Hour), time.Hour)
	testpeer.Eventually(t, "expired proofs", func() bool { return strings.Contains(testpeer.Why(ask(resolver.Addr, "example.test. SOA")), "expired") })
}

func TestAnExpiredAnswerEndsWithItsProof(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	nameServer := s.nameServer(t, serveAll(t).Addr)
	resolver := s.resolver(t, nameServer.Addr, settings{"CACHE_SIZE": "100", "SERVE_EXPIRED": "24h"})
	s.signAt(t, "example.test.proofs", time.Now().Add(-3792*time.Second), 4000*time.Second) // Three seconds are left for caches.
	nameServer.AwaitLog(t, "reloaded")
	expect(t, resolver.Addr, "www.example.test. A", "NOERROR "+www)
	nameServer.Kill()
	await(t, resolver.Addr, "www.example.test. A", "SERVFAIL")
}

func TestProofsAreChargedToTheirSource(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	resolver := s.resolver(t, s.nameServer(t, serveAll(t).Addr).Addr, settings{"CRYPTO_RATE_PER_SOURCE": "1", "CACHE_SIZE": "0"})
	for range 200 {
		if strings.Contains(testpeer.Why(ask(resolver.Addr, "no.example.test. A")), "too much public-key work") {
			return
		}
	}
	t.Error("no query was over budget")
}
