package validation

import (
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestExpiredAnswersOutlastAnOutage(t *testing.T) {
	t.Parallel()
	tr := signedTree(t)
	relay, web := testpeer.NewRelay(t, tr.serve(t).Addr), testpeer.FreeAddr(t).String()
	on := settings{"CACHE_SIZE": "100", "SERVE_EXPIRED": "1h"}
	serving := testpeer.Proxy(t, tr.validating(t, relay.Addr, on, settings{"HTTP_LISTEN": web}))
	hasty := testpeer.Proxy(t, tr.validating(t, relay.Addr, on, settings{"UPSTREAM_TIMEOUT": "500ms"}))
	usual := testpeer.Proxy(t, tr.validating(t, relay.Addr, settings{"CACHE_SIZE": "100"}))

	relay.OnReply(editing(func(m *dns.Msg) {
		for _, rr := range append(m.Answer, m.Ns...) {
			if m.Question[0].Qtype != dns.TypeDS && m.Question[0].Qtype != dns.TypeDNSKEY {
				rr.Header().Ttl = 1
			}
		}
	}))
	const silent, forged, missing = "www.nsec3.test.", "www.knot.test.", "nothing.nsec.test."
	fill := func(proxy *testpeer.Server, name string, qtype uint16) {
		testpeer.Eventually(t, "an answer for "+name, func() bool { return ask(t, proxy.Addr, query(name, qtype, false)).Rcode != dns.RcodeServerFailure })
	}
	fill(usual, www, dns.TypeA)
	fill(hasty, silent, dns.TypeA)
	fill(serving, www, dns.TypeKEY)
	for _, name := range []string{forged, missing, "www.plain.test.", www} {
		fill(serving, name, dns.TypeA)
	}

	relay.OnReply(func(p *testpeer.Packet) {
		switch testpeer.Unpack(p.Bytes).Question[0].Name {
		case silent:
		case forged:
			stripping(p)
		default:
			editing(func(m *dns.Msg) { m.Rcode, m.Answer, m.Ns = dns.RcodeServerFailure, nil, nil })(p)
		}
	})
	testpeer.Eventually(t, "the last answer to expire", func() bool {
		return status(ask(t, serving.Addr, query(www, dns.TypeA, false))) == "NOERROR AD (Stale Answer)"
	})
	expect(t, serving, query(missing, dns.TypeA, false), "NXDOMAIN AD (Stale NXDOMAIN Answer)")
	expect(t, serving, query("www.plain.test.", dns.TypeA, false), "NOERROR (Stale Answer)")
	if reply := expect(t, hasty, query(silent, dns.TypeA, false), "NOERROR AD (Stale Answer)"); len(reply.Answer) != 2 || reply.Answer[0].Header().Ttl != 30 {
		t.Errorf("got:\n%s", reply)
	}
	expect(t, serving, query(forged, dns.TypeA, false), "SERVFAIL (RRSIGs Missing)")
	expect(t, serving, query(www, dns.TypeKEY, false), "SERVFAIL")
	expect(t, usual, query(www, dns.TypeA, false), "SERVFAIL")
	testpeer.Contains(t, metrics(web), "answer_cache_expired_total 3")

	relay.OnReply(testpeer.Pass)
	testpeer.Eventually(t, "a fresh answer", func() bool { return status(ask(t, serving.Addr, query(www, dns.TypeA, false))) == "NOERROR AD" })
}

func TestServingExpiredAnswersNeedsACache(t *testing.T) {
	t.Parallel()
	testpeer.Contains(t, run(t, settings{"UPSTREAM": testpeer.FreeAddr(t).String(), "SERVE_EXPIRED": "1h"}, 2), "SERVE_EXPIRED", "set CACHE_SIZE")
}
