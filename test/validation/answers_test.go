package validation

import (
	"bytes"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const www = "www.nsec.test."

var stripping = editing(func(m *dns.Msg) {
	m.Answer, m.Ns = slices.DeleteFunc(m.Answer, isProof), slices.DeleteFunc(m.Ns, isProof)
})

// overTCP is for tests that count queries. Over UDP, the proxy sends one again if its reply is late.
func overTCP(relay *testpeer.Relay) settings {
	return settings{"UPSTREAM": "tcp://" + relay.Addr.String()}
}

func asked(relay *testpeer.Relay, name string) (n int) {
	for _, p := range relay.Requests() {
		if q := testpeer.Unpack(p.Bytes).Question[0]; q.Name == name && q.Qtype == dns.TypeA {
			n++
		}
	}
	return n
}

func TestWhatClientsSee(t *testing.T) {
	t.Parallel()
	tr := signedTree(t)
	relay, web := testpeer.NewRelay(t, tr.serve(t).Addr), testpeer.FreeAddr(t).String()
	relay.OnReply(editing(func(m *dns.Msg) { m.AuthenticatedData = true }))
	proxy := testpeer.Proxy(t, tr.validating(t, relay.Addr, overTCP(relay), settings{
		"CACHE_SIZE": "100", "DNSSEC_INSECURE_ZONES": "badkeys.test", "HTTP_LISTEN": web,
	}))

	t.Run("each fault has its extended error", func(t *testing.T) {
		for name, want := range map[string]string{
			"www.badsig": "DNSSEC Bogus", "www.expired": "Signature Expired", "www.early": "Signature Not Yet Valid",
			"www.wrongds": "DNSKEY Missing", "www.nosig": "RRSIGs Missing", "nothing.nonsec": "NSEC Missing", "loop.nsec": "Other",
		} {
			expect(t, proxy, query(name+".test.", dns.TypeA, false), "SERVFAIL ("+want+")")
		}
	})
	t.Run("AD is for those who ask, also from the cache", func(t *testing.T) {
		for range 2 {
			plain, do := new(dns.Msg).SetQuestion(www, dns.TypeA), new(dns.Msg).SetQuestion(www, dns.TypeA).SetEdns0(1232, true)
			if reply := expect(t, proxy, plain, "NOERROR"); len(reply.Answer) != 2 || len(reply.Ns)+len(reply.Extra) > 0 || reply.CheckingDisabled {
				t.Errorf("without EDNS:\n%s", reply)
			}
			if reply := expect(t, proxy, do, "NOERROR AD"); len(reply.Answer) != 3 || !reply.IsEdns0().Do() {
				t.Errorf("with DO:\n%s", reply)
			}
			if reply := expect(t, proxy, query(www, dns.TypeA, false), "NOERROR AD"); len(reply.Answer) != 2 || reply.IsEdns0().Do() {
				t.Errorf("with AD:\n%s", reply)
			}
		}
		if n := asked(relay, www); n != 3 {
			t.Errorf("the upstream was asked %d times, want 3", n)
		}
	})
	t.Run("the upstream's AD counts for nothing", func(t *testing.T) {
		expect(t, proxy, query("www.plain.test.", dns.TypeA, true), "NOERROR")
		expect(t, proxy, query("www.badkeys.test.", dns.TypeA, true), "NOERROR")
		unchecked := query("www.badsig.test.", dns.TypeA, true)
		unchecked.CheckingDisabled = true
		if reply := expect(t, proxy, unchecked, "NOERROR"); len(reply.Answer) != 3 {
			t.Errorf("with CD:\n%s", reply)
		}
	})
	t.Run("DNSSEC records come when they are asked for", func(t *testing.T) {
		for qtype, want := range map[uint16]string{dns.TypeNSEC: "NOERROR AD", dns.TypeRRSIG: "NOERROR", dns.TypeANY: "NOERROR AD"} {
			reply := expect(t, proxy, query(www, qtype, false), want)
			if len(reply.Answer) == 0 || isProof(reply.Answer[0]) == (qtype == dns.TypeANY) {
				t.Errorf("got:\n%s", reply)
			}
		}
	})
	t.Run("a long answer", func(t *testing.T) {
		reply, err := dns.Exchange(new(dns.Msg).SetQuestion("big.nsec.test.", dns.TypeTXT), proxy.Addr.String())
		if err != nil || !reply.Truncated {
			t.Errorf("got %v, %v", reply, err)
		}
		expect(t, proxy, query("big.nsec.test.", dns.TypeTXT, false), "NOERROR AD")
	})
	t.Run("a refusal proves nothing", func(t *testing.T) {
		relay.OnReply(editing(func(m *dns.Msg) { m.Rcode = dns.RcodeRefused }))
		expect(t, proxy, query("refused.nsec.test.", dns.TypeA, false), "SERVFAIL (Network Error)")
		expect(t, proxy, query("refused.badkeys.test.", dns.TypeA, false), "REFUSED")
		probe := query("refused.nsec.test.", dns.TypeA, false)
		probe.RecursionDesired = false
		expect(t, proxy, probe, "REFUSED")
	})
	testpeer.Contains(t, metrics(web), `dnssec_answers_total{result="insecure"} 3`, `rejections_total{reason="dnssec_expired"} 1`, "trust_anchors_unmatched 0")
}

func TestAStrangersSignedQueryIsNotValidated(t *testing.T) {
	t.Parallel()
	var sent atomic.Pointer[[]byte]
	upstream := testpeer.NewMock(t, func(p *testpeer.Packet) {
		reply := testpeer.WithFlags(testpeer.Answer(p.Bytes), wire.FlagAD)
		if testpeer.SchemeOf(p.Bytes) == wire.SIGZERO {
			sent.Store(&reply)
		}
		p.Send(reply)
	})
	proxy := testpeer.Proxy(t, settings{"UPSTREAM": upstream.Addr.String(), "UPSTREAM_TIMEOUT": waitLimit.String(), "DNSSEC": "validate"})
	request := testpeer.NewCredential("stranger.test", wire.SIGZERO).Sign(testpeer.Query(www, dns.TypeA))
	reply := exchange(t, proxy, request)
	arrived := slices.ContainsFunc(upstream.Requests(), func(p testpeer.Packet) bool { return bytes.Equal(p.Bytes, request) })
	if !arrived || !wire.Has(reply, wire.FlagAD) || !bytes.Equal(reply, *sent.Load()) {
		t.Errorf("the request arrived untouched: %t; the reply is:\n%s", arrived, testpeer.Unpack(reply))
	}
}

func exchange(t *testing.T, server *testpeer.Server, request []byte) []byte {
	t.Helper()
	return testpeer.Dial(t, "tcp", server.Addr).Send(request).Receive()
}

func TestABogusAnswerIsTriedElsewhereAndSoonForgotten(t *testing.T) {
	t.Parallel()
	tr := signedTree(t)
	server := tr.serve(t)
	first, second := testpeer.NewRelay(t, server.Addr), testpeer.NewRelay(t, server.Addr)
	first.OnReply(stripping)
	proxy := testpeer.Proxy(t, tr.validating(t, first.Addr, settings{
		"UPSTREAM": first.Addr.String() + "," + second.Addr.String(), "UPSTREAM_SELECT": "order", "CACHE_SIZE": "100",
	}))
	// The chain is as stripped as the answer, and so is the proof that a zone is unsigned.
	expect(t, proxy, query("www.plain.test.", dns.TypeA, false), "NOERROR")
	expect(t, proxy, query(www, dns.TypeA, false), "NOERROR AD")
	expect(t, proxy, query("nothing.nsec3.test.", dns.TypeA, false), "NXDOMAIN AD")
	proxy.AwaitLog(t, "it fails queries that another upstream answers")

	const name = "www.nsec3.test."
	second.OnReply(stripping)
	expect(t, proxy, query(name, dns.TypeA, false), "SERVFAIL (RRSIGs Missing)")
	proxy.AwaitLog(t, "the upstream strips DNSSEC records")
	second.OnReply(testpeer.Pass)
	remembered := 0
	testpeer.Eventually(t, "the failure to be forgotten", func() bool {
		remembered++
		return status(ask(t, proxy.Addr, query(name, dns.TypeA, false))) == "NOERROR AD"
	})
	if remembered == 1 {
		t.Error("the failure was not remembered")
	}
}

func TestValidationOverSignedHops(t *testing.T) {
	t.Parallel()
	tr := signedTree(t)
	server := tr.serve(t)
	far, near := testpeer.NewCredential("far.test", wire.SIGZERO), testpeer.NewCredential("near.test", wire.SIGZERO)
	client := testpeer.NewCredential("client.test", wire.TSIG)
	gateway := testpeer.Proxy(t, testpeer.Merged(settings{"UPSTREAM": server.Addr.String(), "UPSTREAM_TIMEOUT": waitLimit.String(), "REQUIRE_SIGNED": "true"},
		far.AsHost(t), testpeer.Trusting(t, near)))
	signedHop := testpeer.Merged(near.AsSigner(t), settings{"UPSTREAM_SIGN_QUERIES": "true", "UPSTREAM_SIGNER": far.Name})
	proxy := testpeer.Proxy(t, tr.validating(t, gateway.Addr, signedHop, testpeer.Trusting(t, far, client), settings{
		// This hop is not protected, so AD from it would not survive our signature.
		"ROUTES_0_ZONES": "nsec3.test", "ROUTES_0_UPSTREAM": server.Addr.String(),
	}))
	for _, name := range []string{www, "www.nsec3.test.", "far.nsec.test."} {
		request := client.Sign(testpeer.Must(query(name, dns.TypeA, false).Pack()))
		reply := exchange(t, proxy, request)
		if got, err := status(testpeer.Unpack(reply)), client.CheckReply(request, reply); got != "NOERROR AD" || err != nil {
			t.Errorf("%s: %s, %v", name, got, err)
		}
	}
	expect(t, proxy, query("www.changed.test.", dns.TypeA, false), "SERVFAIL (DNSSEC Bogus)")
}

func TestAnAuthenticButBogusReplyIsTriedElsewhere(t *testing.T) {
	t.Parallel()
	tr := signedTree(t)
	server, key := tr.serve(t), testpeer.NewCredential("near.test", wire.TSIG)
	stripper := testpeer.NewRelay(t, server.Addr)
	stripper.OnReply(stripping)
	var upstreams []string
	for _, behind := range []netip.AddrPort{stripper.Addr, server.Addr} {
		s := settings{"UPSTREAM": behind.String(), "UPSTREAM_TIMEOUT": waitLimit.String()}
		upstreams = append(upstreams, testpeer.Proxy(t, testpeer.Merged(s, testpeer.Trusting(t, key))).Addr.String())
	}
	proxy := testpeer.Proxy(t, tr.validating(t, server.Addr, key.AsSigner(t), settings{
		"UPSTREAM": strings.Join(upstreams, ","), "UPSTREAM_SELECT": "order", "UPSTREAM_SIGN_QUERIES": "true",
	}))
	expect(t, proxy, query("big.nsec.test.", dns.TypeTXT, false), "NOERROR AD")
}

// Knot signs as it answers, and so denies a name by saying that it has no types.
func TestAZoneThatIsSignedOnLine(t *testing.T) {
	t.Parallel()
	const origin = "online.test."
	file := testpeer.WriteFile(t, t.TempDir(), "zone", testpeer.Zone{Name: origin, Records: "www A 192.0.2.1\n*.wild A 192.0.2.3"}.Text())
	knot := testpeer.Knot(t, testpeer.Authority{Extra: fmt.Sprintf("zone:\n  - domain: %s\n    file: %s\n    module: mod-onlinesign\n", origin, file)})
	knot.Await(t, "the zone", func() bool { return ask(t, knot.Addr, query(origin, dns.TypeSOA, false)).Authoritative })
	tr := &tree{anchor: dsOf(ask(t, knot.Addr, query(origin, dns.TypeDNSKEY, false)).Answer)}
	proxy := testpeer.Proxy(t, tr.validating(t, knot.Addr))
	for prefix, records := range map[string]int{"www": 1, "x.wild": 1, "nothing": 0} {
		if reply := expect(t, proxy, query(under(prefix, origin), dns.TypeA, false), "NOERROR AD"); len(reply.Answer) != records {
			t.Errorf("got:\n%s", reply)
		}
	}
	expect(t, proxy, query("under.no.anchor.test.", dns.TypeA, false), "REFUSED (Not Authoritative)")
}

func TestValidationIsChargedToItsSource(t *testing.T) {
	t.Parallel()
	tr := signedTree(t)
	proxy := testpeer.Proxy(t, tr.validating(t, tr.serve(t).Addr, settings{"CRYPTO_RATE_PER_SOURCE": "20"}))
	names := 0
	testpeer.Eventually(t, "datagrams to run out of budget", func() bool {
		var (
			wg   sync.WaitGroup
			shed sync.Map
		)
		for range 20 {
			names++
			request := query(fmt.Sprintf("n%d.nsec3.test.", names), dns.TypeA, false)
			wg.Go(func() {
				if reply, err := dns.Exchange(request, proxy.Addr.String()); err == nil {
					shed.Store(reply.Truncated, true)
				}
			})
		}
		wg.Wait()
		_, ranOut := shed.Load(true)
		return ranOut
	})
	proxy.AwaitLog(t, "CRYPTO_RATE_PER_SOURCE")
	// A stream has a budget of its own, as another source would.
	if got := status(testpeer.Unpack(exchange(t, proxy, testpeer.Must(query(www, dns.TypeA, false).Pack())))); got != "NOERROR AD" {
		t.Errorf("over TCP: %s", got)
	}
}

func TestKEYLookupsShareTheChain(t *testing.T) {
	t.Parallel()
	tr := signedTree(t)
	relay := testpeer.NewRelay(t, tr.serve(t).Addr)
	proxy := testpeer.Proxy(t, tr.validating(t, relay.Addr, settings{"KEY_ZONES": "nsec.test"}))
	expect(t, proxy, query(www, dns.TypeA, false), "NOERROR AD")
	relay.TakeRequests()
	exchange(t, proxy, testpeer.NewCredential("nothing.nsec.test", wire.SIGZERO).Sign(testpeer.Query(www, dns.TypeA)))
	var questions []string
	for _, p := range relay.Requests() {
		questions = append(questions, questionOf(testpeer.Unpack(testpeer.Unsigned(p.Bytes))).String())
	}
	// The anchor's own refresh may come at any time.
	if text := strings.Join(questions, "\n"); !strings.Contains(text, "nothing.nsec.test. KEY") || strings.Contains(text, "test. D") {
		t.Errorf("the upstream was asked:\n%s", text)
	}
}
