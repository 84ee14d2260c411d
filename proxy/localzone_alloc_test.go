//go:build !race

package proxy_test

import (
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestQueriesForALocalZoneDoNotAllocate(t *testing.T) {
	lacking := testpeer.NewMock(t, func(p *testpeer.Packet) { p.Send(testpeer.Reply(p.Bytes, dns.RcodeNameError)) })
	for upstream, rcode := range map[string]uint16{echo(t): dns.RcodeSuccess, lacking.Addr.String(): dns.RcodeNameError} {
		r, c := newRig(t, testpeer.Settings{"UPSTREAM": upstream}), make(flagClient, 1)
		request := testpeer.WithEDNS(testpeer.Query(lamp, dns.TypeA), wire.OwnUDPSize)
		if n := testing.AllocsPerRun(1000, func() {
			r.Serve(c, request)
			if flags := <-c; flags&0xf != rcode {
				t.Fatalf("the reply has flags %#x", flags)
			}
		}); n != 0 {
			t.Errorf("RCODE %d: %v allocations", rcode, n)
		}
	}
}
