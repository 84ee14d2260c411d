//go:build unix

package holders

import (
	"fmt"
	"runtime"
	"syscall"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// More of each kind of signature waits than the public-key pool has workers.
func TestHungAgentHoldsUpNothingElse(t *testing.T) {
	t.Parallel()
	key, each := inAgent.hold(t), min(runtime.GOMAXPROCS(0)+1, 24)
	upstream := testpeer.NewMock(t, func(p *testpeer.Packet) { p.Send(testpeer.Answer(p.Bytes)) })
	d := start(t, upstream.Addr, key.asHost(), testpeer.Trusting(t, alice, alice.In(wire.TSIG)), settings{
		"POLICY": "grant alice.example.test zonesub; grant alice.example.test transfer *;", "ROUTES_0_ZONES": "signed.test",
		"ROUTES_0_UPSTREAM": upstream.Addr.String(), "ROUTES_0_UPSTREAM_SIGN": "sigzero",
	})
	key.Signal(syscall.SIGSTOP)
	var waiting []testpeer.Line
	for i := range each {
		for _, request := range [][]byte{
			alice.Sign(testpeer.Query("reply."+zone, dns.TypeA)),
			alice.Sign(testpeer.Query(zone, dns.TypeAXFR)),
			alice.In(wire.TSIG).Sign(testpeer.Query("request.signed.test", dns.TypeA)),
			alice.In(wire.TSIG).Sign(testpeer.Update("signed.test", fmt.Sprintf("add n%d 60 A 192.0.2.1", i))),
		} {
			waiting = append(waiting, testpeer.Dial(t, "tcp", d.Addr).Send(request))
		}
	}
	d.awaitMetric(t, "signer_waiting", func(n float64) bool { return int(n) >= len(waiting)-1 })

	d.expect(t, testpeer.Query("plain."+zone, dns.TypeA), "NOERROR")
	d.expect(t, alice.In(wire.TSIG).Sign(adding("tsig")), "NOERROR")
	d.expect(t, alice.Forge(testpeer.Query("forged."+zone, dns.TypeA)), "NOTAUTH BADSIG") // That took the pool.

	key.Signal(syscall.SIGCONT)
	for _, line := range waiting {
		if status := testpeer.Status(line.Receive()); status != "NOERROR" {
			t.Errorf("a request that waited got %s", status)
		}
	}
}
