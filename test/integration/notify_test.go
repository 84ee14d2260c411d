package integration

import (
	"fmt"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestThePrimarysNotifyReachesEverySecondary(t *testing.T) {
	t.Parallel()
	front := testpeer.FreeAddr(t)
	server := testpeer.BIND(t, testpeer.Authority{Keys: []testpeer.TSIGKey{gateway.TSIG}, Zones: []testpeer.Zone{{
		Name: zone, Options: fmt.Sprintf(`allow-update { key %q; }; allow-transfer { 127.0.0.1; };
			notify explicit; notify-delay 0; also-notify { 127.0.0.1 port %d; };`, gateway.Name, front.Port()),
	}}})
	start := func() *testpeer.Server {
		return testpeer.BIND(t, testpeer.Authority{
			Extra: fmt.Sprintf(`zone %q { type secondary; primaries { 127.0.0.1 port %s; }; };`, zone, server.Port()),
		})
	}
	secondaries, behind := []*testpeer.Server{start(), start()}, testpeer.NewRelay(t, server.Addr)
	proxy := startGateway(t, behind.Addr, settings{
		"LISTEN": front.String(), "POLICY": aliceMayDoAnything + "grant 127.0.0.1 notify *;",
		"ROUTES_0_ONLY": "notify", "ROUTES_0_UPSTREAM": secondaries[0].Addr.String() + "," + secondaries[1].Addr.String(),
	})
	for _, secondary := range secondaries {
		secondary.Await(t, "the zone", func() bool { return serialOf(t, secondary) == 1 })
	}
	tcp(t, proxy).Expect(alice.Sign(testpeer.Update(zone, "add www A 192.0.2.1")), "NOERROR")
	for _, secondary := range secondaries { // Its own refresh is an hour away.
		secondary.Await(t, "the change", func() bool { return serialOf(t, secondary) == 2 })
		holds(t, secondary, "www", dns.TypeA, "192.0.2.1")
	}
	if n := len(behind.Requests()); n != 1 {
		t.Errorf("the primary got %d requests, want the update alone", n)
	}

	secondaries[1].Kill()
	tcp(t, proxy).Expect(testpeer.Notify(zone), "SERVFAIL") // So that the primary tries again.
}
