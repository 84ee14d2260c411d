package integration

import (
	"fmt"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// The scenarios here are the rules that depend on a real server's zone.

func TestDeletingAWholeName(t *testing.T) {
	testpeer.Each(t, authorities, func(t *testing.T, a authority) {
		server := a.serve(t, "www A 192.0.2.1", "www TXT x", "child NS ns.test.", "child TXT x")
		proxy := startGateway(t, server.Addr, settings{"POLICY": aliceMayDoAnything + "grant bob.example.test zonesub;"})
		deleteAll := func(who credential, name, status string) {
			t.Helper()
			tcp(t, proxy).Expect(who.Sign(testpeer.Update(zone, "delete "+name)), status)
		}
		deleteAll(bob, "child", "REFUSED")
		deleteAll(bob, "@", "REFUSED")
		if serial := serialOf(t, server); serial != 1 {
			t.Errorf("the serial is %d", serial)
		}
		deleteAll(bob, "www", "NOERROR")
		holds(t, server, "www", dns.TypeTXT)
		deleteAll(alice, "child", "NOERROR")
		tcp(t, server).Expect(testpeer.Query("child."+zone, dns.TypeNS), "NXDOMAIN")

		server.Kill()
		request := bob.Sign(testpeer.Update(zone, "delete other"))
		tcp(t, proxy).Expect(request, "SERVFAIL")
		testpeer.Contains(t, lineAbout(t, proxy, request).text("reason"), "policy_undecided")
	})
}

func TestKeyscope(t *testing.T) {
	const hostKey, general, zoneControl = 512, 1, 8
	holder := func(name string, flags uint16) credential {
		return credential{Scheme: wire.SIG0, Key: testpeer.Must(sigzero.GenerateKey(name+"."+zone, flags, sigzero.ED25519))}
	}
	powerless, own := holder("plain", hostKey), holder("own", hostKey|general)
	wild, admin := holder("*.lan", hostKey|general), holder("*.sub", hostKey|zoneControl)
	reserved := holder("both", hostKey|zoneControl|general) // RFC 2137, 3.1.3
	testpeer.Each(t, authorities, func(t *testing.T, a authority) {
		records := []string{"old.lan A 192.0.2.9"}
		for _, c := range []credential{powerless, own, wild, admin, reserved} {
			records = append(records, c.Key.Public().String())
		}
		server := a.serve(t, records...)
		proxy := startGateway(t, server.Addr, settings{"KEY_ZONES": zone, "POLICY": "grant *.example.test keyscope;"})
		for _, c := range []struct {
			who            credential
			change, status string
		}{
			{powerless, "add plain A 192.0.2.1", "REFUSED"},
			{own, "add own A 192.0.2.1", "NOERROR"},
			{own, "add x.own A 192.0.2.1", "REFUSED"},
			{own, "add own NS ns.test.", "REFUSED"},
			{own, "add " + holder("own", hostKey|zoneControl).Key.Public().String(), "REFUSED"},
			{reserved, "add both A 192.0.2.1", "NOERROR"},
			{wild, "add deep.new.lan A 192.0.2.1", "NOERROR"},
			{wild, "delete old.lan", "NOERROR"},
			{wild, "add x.sub A 192.0.2.1", "REFUSED"},
			{wild, "add x.lan NS ns.test.", "REFUSED"},
			{admin, "add x.sub NS ns.x.sub", "NOERROR"},
			{admin, "add ns.x.sub A 192.0.2.1", "NOERROR"},
		} {
			before := serialOf(t, server)
			status := testpeer.Status(tcp(t, proxy).Send(c.who.Sign(testpeer.Update(zone, c.change))).Receive())
			if changed := serialOf(t, server) != before; status != c.status || changed != (status == "NOERROR") {
				t.Errorf("%s: %s: got %s, want %s; changed: %t", c.who.Key.Public().Name(), c.change, status, c.status, changed)
			}
		}
	})
}

func TestEachRecordNeedsOneOfTheCoSigners(t *testing.T) {
	t.Parallel()
	server := bind.serve(t)
	proxy := startGateway(t, server.Addr, settings{"POLICY": `zone "example.test" { type primary; update-policy { grant * self . A; }; };`})
	update := testpeer.Update(zone, "add alice A 192.0.2.1", "add bob A 192.0.2.2")
	udp(t, proxy).Expect(alice.Sign(update), "REFUSED")
	holds(t, server, "alice", dns.TypeA)
	udp(t, proxy).Expect(bob.Sign(alice.Sign(update)), "NOERROR")
	holds(t, server, "bob", dns.TypeA, "192.0.2.2")
	udp(t, proxy).Expect(alice.Sign(testpeer.Update("other.test", "add alice."+zone+" A 192.0.2.1")), "NOTZONE")
}

func TestAKeyThatIsDeletedThroughUsStopsWorkingAtOnce(t *testing.T) {
	t.Parallel()
	old, next := testpeer.NewCredential("h."+zone, wire.SIG0), testpeer.NewCredential("h."+zone, wire.SIG0)
	proxy := startGateway(t, bind.serve(t, old.Key.Public().String()).Addr, settings{"KEY_ZONES": zone, "POLICY": "grant * self .;"})
	tcp(t, proxy).Expect(old.Sign(testpeer.Update(zone, "delete "+old.Key.Public().String(), "add "+next.Key.Public().String())), "NOERROR")
	tcp(t, proxy).Expect(old.Sign(testpeer.Update(zone, "add h A 192.0.2.1")), "REFUSED")
	tcp(t, proxy).Expect(next.Sign(testpeer.Update(zone, "add h A 192.0.2.1")), "NOERROR")
}

func TestANotifyMakesASecondaryRefresh(t *testing.T) {
	t.Parallel()
	source := bind.serve(t)
	copied := testpeer.BIND(t, testpeer.Authority{
		Keys: []testpeer.TSIGKey{gateway.TSIG},
		Extra: fmt.Sprintf(`zone %q { type secondary; primaries { 127.0.0.1 port %s key %q; }; allow-notify { key %[3]q; }; };`,
			zone, source.Port(), gateway.Name),
	})
	copied.Await(t, "the first transfer", func() bool { return serialOf(t, copied) == 1 })
	tcp(t, source).Expect(gateway.Sign(privileged["UPDATE"](zone)), "NOERROR")

	proxy := startGateway(t, copied.Addr)
	udp(t, proxy).Expect(bob.Sign(testpeer.Notify(zone)), "REFUSED")
	request := alice.In(wire.SIG0).Sign(testpeer.Notify(zone))
	testpeer.NoError(t, gateway.In(wire.SIG0).CheckReply(request, udp(t, proxy).Expect(request, "NOERROR")))
	copied.Await(t, "the refresh", func() bool { return serialOf(t, copied) == 2 })
}
