package integration

import (
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestATypeThatIsNotGrantedIsNeverDeleted(t *testing.T) {
	testpeer.Each(t, []authority{bind, knot}, func(t *testing.T, a authority) {
		server := a.serve(t, "both A 192.0.2.1", "both TXT x", "private A 192.0.2.1", `private TYPE65280 \# 1 00`,
			"listed A 192.0.2.1", "broad A 192.0.2.1")
		relay := testpeer.NewRelay(t, server.Addr)
		proxy := startGateway(t, relay.Addr, settings{"POLICY": `grant alice.example.test zonesub A AAAA;
			deny bob.example.test zonesub TXT; grant bob.example.test zonesub;`})

		// Knot shows only the A records, so there the prerequisites must do the work.
		tcp(t, proxy).Expect(alice.Sign(testpeer.Update(zone, "delete both")), map[string]string{"BIND": "REFUSED", "Knot": "YXRRSET"}[a.name])
		holds(t, server, "both", dns.TypeA, "192.0.2.1")
		holds(t, server, "both", dns.TypeTXT, `"x"`)
		tcp(t, proxy).Expect(alice.Sign(testpeer.Update(zone, "delete private")), map[string]string{"BIND": "REFUSED", "Knot": "NOERROR"}[a.name])
		holds(t, server, "private", 65280, `\# 1 00`)

		held := make(chan *testpeer.Packet, 1)
		relay.OnRequest(func(p *testpeer.Packet) {
			if wire.Opcode(p.Bytes) == dns.OpcodeUpdate {
				held <- p
			} else {
				testpeer.Pass(p)
			}
		})
		for name, who := range map[string]credential{"listed": alice, "broad": bob} {
			client := tcp(t, proxy).Send(who.Sign(testpeer.Update(zone, "delete "+name)))
			proxy.Await(t, "the update to leave", func() bool { return len(held) > 0 })
			tcp(t, server).Expect(gateway.Sign(testpeer.Update(zone, "add "+name+" TXT late")), "NOERROR")
			testpeer.Pass(<-held)
			if status := testpeer.Status(client.Receive()); status != "YXRRSET" {
				t.Errorf("%s: got %s in a race", name, status)
			}
			holds(t, server, name, dns.TypeA, "192.0.2.1")
			holds(t, server, name, dns.TypeTXT, `"late"`)
		}
	})
}

func TestANarrowedDeletionInASignedZone(t *testing.T) {
	t.Parallel()
	server := testpeer.Knot(t, testpeer.Authority{
		Keys: []testpeer.TSIGKey{gateway.TSIG}, Zones: []testpeer.Zone{{Name: zone, Records: "pc A 192.0.2.1\npc AAAA 2001:db8::1"}},
		Extra: "    dnssec-signing: on\n",
	})
	proxy := startGateway(t, server.Addr, settings{"POLICY": "grant alice.example.test zonesub A AAAA;"})
	if len(dataOf(tcp(t, server).Send(testpeer.Query("pc."+zone, dns.TypeNSEC)).Receive())) == 0 {
		t.Fatal("the zone is not signed")
	}
	tcp(t, proxy).Expect(alice.Sign(testpeer.Update(zone, "delete pc")), "NOERROR")
	tcp(t, server).Expect(testpeer.Query("pc."+zone, dns.TypeA), "NXDOMAIN")
}
