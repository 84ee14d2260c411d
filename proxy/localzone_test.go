package proxy_test

import (
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const lamp = "lamp.default.service.arpa"

func TestQueriesForALocalZoneShareOneQuestion(t *testing.T) {
	r := newRig(t, nil)
	held, request := r.hold(), testpeer.WithEDNS(testpeer.Query(lamp, dns.TypeA), wire.OwnUDPSize)
	var clients []*client
	for range 20 {
		clients = append(clients, r.start(overUDP, request))
	}
	probe := <-held
	probe.Send(testpeer.Reply(probe.Bytes, dns.RcodeNameError))
	for _, c := range clients {
		c.expect(t, "NXDOMAIN")
	}
	if n := len(r.upstream.Requests()); n != 1 {
		t.Errorf("the upstream got %d queries", n)
	}
}

func TestALocalZoneMayBeServedOnlyToOurKey(t *testing.T) {
	r := newRig(t, nil)
	r.upstream.Follow(func(p *testpeer.Packet) {
		if gateway.Check(p.Bytes) == nil {
			gateway.Answers(p)
		} else {
			p.Send(testpeer.Reply(p.Bytes, dns.RcodeNameError))
		}
	})
	r.expect(t, overUDP, testpeer.Query(lamp, dns.TypeA), "NXDOMAIN")
	r.expect(t, overUDP, alice.In(wire.TSIG).Sign(testpeer.Query(lamp, dns.TypeA)), "NOERROR")
}
