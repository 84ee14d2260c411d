package proxy_test

import (
	"fmt"
	"net/netip"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/proxy"
)

// fill sends queries, which the upstream must leave waiting, until one is refused. It
// returns how many were not.
func (r *rig) fill(t *testing.T, from func(i int) proxy.Source) int {
	t.Helper()
	for i := range 200 {
		select {
		case <-r.start(from(i), query()).done:
			return i
		default:
		}
	}
	t.Fatal("there is no limit")
	return 0
}

func always(from proxy.Source) func(int) proxy.Source { return func(int) proxy.Source { return from } }

func TestOneSourceCannotTakeAllThatIsInFlight(t *testing.T) {
	for name, c := range map[string]struct {
		hog  func(int) proxy.Source
		gets int
	}{
		"TCP":                               {always(overTCP), 64},
		"UDP":                               {always(overUDP), 48},
		"the addresses of one IPv6 network": {func(i int) proxy.Source { return source(fmt.Sprintf("2001:db8:0:%x::1", i), proxy.TCP) }, 64},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, nil, func(o *proxy.Options) {
				o.MaxInFlight, o.AllowFrom = 64, append(o.AllowFrom, netip.MustParsePrefix("::/0"))
			})
			r.upstream.Follow(testpeer.Drop)
			if got := r.fill(t, c.hog); got != c.gets {
				t.Errorf("a lone source got %d, want %d", got, c.gets)
			}
			for _, transport := range []proxy.Transport{proxy.UDP, proxy.TCP} {
				if r.fill(t, always(source("192.0.2.2", transport))) == 0 {
					t.Errorf("another source gets nothing over %s", transport)
				}
			}
		})
	}
}

func TestOneSourceCannotTakeEveryTransfer(t *testing.T) {
	r := newRig(t, nil)
	held := r.hold()
	begins := func(from proxy.Source) bool {
		select {
		case <-held:
			return true
		case <-r.start(from, alice.Sign(testpeer.Query(zone, dns.TypeAXFR))).done:
			return false
		}
	}
	for i := range 11 {
		if begins(overTCP) != (i < 10) {
			t.Fatalf("transfer %d of a lone source, which may have 10", i+1)
		}
	}
	if !begins(source("192.0.2.2", proxy.TCP)) {
		t.Error("another source gets none")
	}
}
