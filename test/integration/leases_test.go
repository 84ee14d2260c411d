package integration

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// The scenarios here have records expire, and keys that own what they wrote.

var leasing = settings{"LEASES": "true"}

func leased(change string, seconds ...uint32) []byte {
	return alice.Sign(testpeer.WithLease(testpeer.Update(zone, change), seconds...))
}

func withFlags(c credential, flags uint16) credential {
	public := testpeer.Must(sigzero.NewPublicKey(c.Name, flags, c.Key.Public().Algorithm(), c.Key.Signer().Public()))
	c.Key = testpeer.Must(sigzero.NewPrivateKey(public, c.Key.Signer()))
	return c
}

func TestALeaseIsGrantedWithinBoundsAndInTheSizeAsked(t *testing.T) {
	t.Parallel()
	server := bind.serve(t)
	relay := testpeer.NewRelay(t, server.Addr)
	proxy := startGateway(t, relay.Addr, leasing, settings{"STATE_DIR": t.TempDir()})
	for _, c := range [][2][]uint32{
		{{hour}, {hour}}, {{1}, {30}}, {{week}, {2 * hour}}, {{0}, {0}}, {{hour, week}, {hour, week}}, {{week, 9 * week}, {2 * hour, 2 * week}},
	} {
		request := leased("add www A 192.0.2.1", c[0]...)
		for range 2 { // The second is a repeat.
			reply := udp(t, proxy).Expect(request, "NOERROR")
			if testpeer.NoError(t, signedFor(alice).CheckReply(request, reply)); !slices.Equal(testpeer.LeaseOf(reply), c[1]) {
				t.Errorf("asking for %v got %v, want %v", c[0], testpeer.LeaseOf(reply), c[1])
			}
		}
		if c[0][0] == 0 {
			holds(t, server, "www", dns.TypeA)
		}
	}
	udp(t, proxy).Expect(leased("add www A 192.0.2.1", 1, 2, 3), "FORMERR")
	if slices.ContainsFunc(relay.TakeRequests(), func(p testpeer.Packet) bool { return testpeer.LeaseOf(p.Bytes) != nil }) {
		t.Error("the option went upstream")
	}

	reply := udp(t, startGateway(t, relay.Addr)).Expect(leased("add www A 192.0.2.1", hour), "NOERROR")
	if sent := testpeer.LeaseOf(updatesAt(relay)[0].Bytes); testpeer.LeaseOf(reply) != nil || !slices.Equal(sent, []uint32{hour}) {
		t.Errorf("without LEASES, the upstream got %v and the client %v", sent, testpeer.LeaseOf(reply))
	}
}

func TestExpiryTakesJustWhatWasLeased(t *testing.T) {
	testpeer.Each(t, servers, func(t *testing.T, a authority) {
		server := a.serve(t, "www A 192.0.2.1", "mail MX 1 MAIL.test.", "*.wild A 192.0.2.1")
		config := testpeer.Merged(leasing, settings{"STATE_DIR": t.TempDir(), "LEASE_MIN": "1s", "UPDATE_TIMEOUT": "10s"})
		proxy := startGateway(t, server.Addr, config)
		for _, change := range []string{"add www A 192.0.2.1", "add mail MX 1 mail.test.", "add renewed A 192.0.2.1", "add kept A 192.0.2.1"} {
			tcp(t, proxy).Expect(leased(change, 2), "NOERROR")
		}
		tcp(t, proxy).Expect(leased("add renewed A 192.0.2.1", hour), "NOERROR")
		tcp(t, proxy).Expect(alice.Sign(testpeer.Update(zone, "add kept A 192.0.2.1")), "NOERROR")
		tcp(t, proxy).Expect(leased("add x.wild A 192.0.2.1", 3), "NOERROR")
		tcp(t, proxy).Expect(leased("add www A 192.0.2.2", 3), "NOERROR")

		proxy.Kill()
		startGateway(t, server.Addr, config)
		testpeer.Eventually(t, "the leases to end", func() bool {
			all := strings.Join(contents(t, server), "\n")
			return !strings.Contains(all, "192.0.2.2") && !strings.Contains(all, "x.wild")
		})
		for _, name := range []string{"www", "renewed", "kept"} {
			holds(t, server, name, dns.TypeA, "192.0.2.1")
		}
		if all := strings.Join(contents(t, server), "\n"); !strings.Contains(all, "MX") {
			t.Errorf("the MX that was there before is gone:\n%s", all)
		}
	})
}

func TestAHostExpiresWithItsServicesAndThenItsName(t *testing.T) {
	t.Parallel()
	server := bind.serve(t)
	relay := testpeer.NewRelay(t, server.Addr)
	config := testpeer.Merged(sharing(testpeer.Redis(t)), settings{"POLICY": openPolicy, "LEASE_MIN": "1s"})
	proxy, empty := startGateway(t, relay.Addr, config), contents(t, server)
	startGateway(t, relay.Addr, config)
	d, rival := testpeer.NewDevice("lamp"), testpeer.NewDevice("lamp")
	udp(t, proxy).Expect(d.Register(hour, week, d.Service("Lamp._hap._udp", "_x")...), "NOERROR")
	udp(t, proxy).Expect(d.Register(1, week, "add lamp A 192.0.2.1"), "NOERROR")
	for name, qtype := range map[string]uint16{"lamp": dns.TypeA, "Lamp._hap._udp": dns.TypeSRV, "_x._sub._hap._udp": dns.TypePTR} {
		awaitGone(t, server, name, qtype)
	}
	udp(t, proxy).Expect(rival.Register(hour, week), "YXDOMAIN")
	udp(t, proxy).Expect(d.Register(0, 1), "NOERROR")
	testpeer.Eventually(t, "the zone to be empty", func() bool { return slices.Equal(contents(t, server), empty) })
	udp(t, proxy).Expect(rival.Register(hour, week), "NOERROR")
}

func TestAnothersLeaseOutlastsWhatTheDeviceDoes(t *testing.T) {
	t.Parallel()
	server := bind.serve(t)
	proxy, d := startRegistrar(t, server, openPolicy+aliceMayDoAnything, leasing), testpeer.NewDevice("lamp")
	udp(t, proxy).Expect(d.Register(hour, week), "NOERROR")
	tcp(t, proxy).Expect(leased("add lamp TXT alice", hour), "NOERROR")
	udp(t, proxy).Expect(d.Register(hour, week, "add lamp A 192.0.2.1"), "NOERROR")
	udp(t, proxy).Expect(d.Register(1, 1), "NOERROR")
	awaitGone(t, server, "lamp", dns.TypeKEY)
	holds(t, server, "lamp", dns.TypeTXT, `"alice"`)
}

func TestRecordsThatDifferOnlyInCaseBothExpire(t *testing.T) {
	t.Parallel()
	server := bind.serve(t)
	proxy := startRegistrar(t, server, aliceMayDoAnything, leasing)
	tcp(t, proxy).Expect(alice.Sign(testpeer.WithLease(testpeer.Update(zone, "add www HTTPS 1 a.test.", "add www HTTPS 1 A.test."), 1)), "NOERROR")
	awaitGone(t, server, "www", dns.TypeHTTPS)
}

func TestAWeakKeyDeletesNoWholeNameOfAnothers(t *testing.T) {
	t.Parallel()
	weak, server := withFlags(testpeer.NewCredential("*.lab."+zone, wire.SIG0), 513), bind.serve(t, "x.lab TXT operator")
	relay := testpeer.NewRelay(t, server.Addr)
	proxy := startGateway(t, relay.Addr, testpeer.Trusting(t, weak), settings{
		"POLICY": "grant *.lab.example.test keyowner TXT; grant *.lab.example.test subdomain lab.example.test A;", "STATE_DIR": t.TempDir(),
	})
	tcp(t, proxy).Expect(weak.Sign(testpeer.Update(zone, "delete x.lab")), "REFUSED")
	holds(t, server, "x.lab", dns.TypeTXT, `"operator"`)

	tcp(t, proxy).Expect(weak.Sign(testpeer.WithLease(testpeer.Update(zone, "add y.lab TXT mine"), hour)), "NOERROR")
	if sent := updatesAt(relay); !slices.Equal(testpeer.LeaseOf(sent[len(sent)-1].Bytes), []uint32{hour}) {
		t.Error("without LEASES, the option did not go upstream")
	}
}

func TestExpiryWaitsForTheUpstreamAndIsAudited(t *testing.T) {
	t.Parallel()
	server := bind.serve(t)
	proxy, d := startRegistrar(t, server, openPolicy), claimant("laptop")
	request := d.Credential().Sign(testpeer.WithLease(testpeer.Update(zone, d.AddKey(), "add laptop A 192.0.2.1"), 3))
	tcp(t, proxy).Expect(request, "NOERROR")
	server.Kill()
	if l := logged(proxy.Process, "operation", "UPDATE"); len(l) > 0 && (l[0].text("lease") != "3" || l[0].text("name") != "laptop."+zone) {
		t.Errorf("the audit line is %s", l[0])
	}
	proxy.AwaitLog(t, `"outcome":"failed"`)
	server.Restart(t)
	proxy.Await(t, "the expiry's line", func() bool {
		return slices.ContainsFunc(logged(proxy.Process, "operation", "EXPIRE"), func(l logLine) bool {
			return l.text("outcome") == "forwarded" && strings.Contains(l.text("changes"), "delete laptop.example.test. A 192.0.2.1")
		})
	})
	holds(t, server, "laptop", dns.TypeKEY)
}

func TestStrongWeakAndUniqueKeys(t *testing.T) {
	const weakKey, uniqueKey, strongKey = 513, 514, 516
	testpeer.Each(t, servers, func(t *testing.T, a authority) {
		key := func(flags uint16) credential {
			return withFlags(testpeer.NewCredential("*.lab."+zone, wire.SIG0), flags)
		}
		weak, other, unique, strong := key(weakKey), key(weakKey), key(uniqueKey), key(strongKey)
		server := a.serve(t, "fixed.lab TXT operator", weak.Key.Public().String())
		proxy := startRegistrar(t, server, "grant *.lab.example.test keyowner;", testpeer.Trusting(t, weak, other, unique, strong))
		stronger := withFlags(testpeer.NewCredential("*.new.lab."+zone, wire.SIG0), strongKey)
		for i, step := range []struct {
			by             credential
			change, status string
		}{
			{weak, "add a.lab A 192.0.2.1", "NOERROR"},
			{weak, "add a.lab TXT mine", "NOERROR"},
			{other, "add a.lab A 192.0.2.66", "REFUSED"},
			{other, "delete a.lab TXT mine", "REFUSED"},
			{weak, "add fixed.lab A 192.0.2.66", "REFUSED"},
			{weak, "add " + stronger.Key.Public().String(), "REFUSED"},
			{strong, "add a.lab TXT theirs", "NOERROR"},
			{weak, "delete a.lab A 192.0.2.1", "REFUSED"},
			{strong, "delete a.lab TXT theirs", "NOERROR"},
			{weak, "delete a.lab", "NOERROR"},
			{other, "add a.lab A 192.0.2.2", "NOERROR"},
			{strong, "add fixed.lab A 192.0.2.3", "NOERROR"},
			{unique, "add u1.lab A 192.0.2.4", "NOERROR"},
			{unique, "add u2.lab A 192.0.2.66", "REFUSED"},
			{unique, "add u1.lab TXT more", "NOERROR"},
			{unique, "delete u1.lab", "NOERROR"},
			{unique, "add u2.lab A 192.0.2.5", "NOERROR"},
		} {
			if got := testpeer.Status(tcp(t, proxy).Send(step.by.Sign(testpeer.Update(zone, step.change))).Receive()); got != step.status {
				t.Fatalf("step %d, %s: got %s, want %s", i, step.change, got, step.status)
			}
		}
		for name, address := range map[string]int{"a.lab": 2, "fixed.lab": 3, "u2.lab": 5} {
			holds(t, server, name, dns.TypeA, fmt.Sprint("192.0.2.", address))
		}
		holds(t, server, "a.lab", dns.TypeTXT)

		// What the operator adds past the proxy is not the key's to delete.
		tcp(t, server).Expect(gateway.Sign(testpeer.Update(zone, "add a.lab TXT operator")), "NOERROR")
		tcp(t, proxy).Send(other.Sign(testpeer.Update(zone, "delete a.lab"))).Receive()
		holds(t, server, "a.lab", dns.TypeTXT, `"operator"`)
	})
}
