package proxy_test

import (
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/state/answercache"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/proxy"
)

// A query can reach the cache after a reload, with the anchors and keys that it arrived under.
func TestAnAnswerUnderTheOldRulesIsNotCached(t *testing.T) {
	r := newRig(t, nil, func(o *proxy.Options) { o.Answers = testpeer.Must(answercache.New(10)) })
	held, request := r.hold(), testpeer.Query(lamp, dns.TypeA)
	early := r.start(overUDP, request) // It waits for the question about its local zone.
	probe := <-held
	r.SetRules(new(*r.rules))
	r.upstream.Follow(func(p *testpeer.Packet) { p.Send(testpeer.Answer(p.Bytes)) })
	probe.Send(testpeer.Reply(probe.Bytes, dns.RcodeSuccess, testpeer.SOA("default.service.arpa.", 1)))
	early.expect(t, "NOERROR")
	r.upstream.TakeRequests()
	for range 2 {
		r.expect(t, overUDP, request, "NOERROR")
	}
	if n := len(r.upstream.Requests()); n != 1 {
		t.Errorf("two queries after the reload made %d go upstream", n)
	}
}
