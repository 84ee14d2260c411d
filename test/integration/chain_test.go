package integration

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// The scenarios here have a sidecar in front of a gateway.

func TestARelayBetweenTheProxiesGetsNothingThrough(t *testing.T) {
	testpeer.Each(t, sigZeros, func(t *testing.T, scheme wire.Scheme) {
		gw := startGateway(t, bind.serve(t, "www A 192.0.2.10").Addr)
		relay := testpeer.NewRelay(t, gw.Addr)
		proxy := startSidecar(t, relay.Addr, scheme, impatient)
		ask := func(id int) string {
			return testpeer.Dig(t, proxy.Addr, "www."+zone, "+nocookie", fmt.Sprint("+qid=", id))
		}

		replay := testpeer.Replay()
		relay.OnReply(replay)
		testpeer.Contains(t, ask(1), "status: NOERROR", "192.0.2.10")
		testpeer.NoError(t, sidecar.In(scheme).Check(relay.Requests()[0].Bytes))

		for id, attack := range map[int]struct {
			script testpeer.Script
			cause  string
		}{
			2: {testpeer.Alter, "wrong signature"},
			3: {testpeer.Strip, "no SIG(0) or SIGZERO"},
			4: {replay, "wrong signature"},
		} {
			relay.OnReply(attack.script)
			out := ask(id)
			if testpeer.Contains(t, out, "status: SERVFAIL", "could not be verified"); strings.Contains(out, "192.0.2.") {
				t.Errorf("data got through:\n%s", out)
			}
			testpeer.Contains(t, lineAbout(t, proxy, []byte{0, byte(id)}).text("cause"), attack.cause)
		}
	})
}

func TestTheRealReplyCountsAfterForgedOnes(t *testing.T) {
	testpeer.Each(t, sigZeros, func(t *testing.T, scheme wire.Scheme) {
		relay := testpeer.NewRelay(t, startGateway(t, bind.serve(t, "www A 192.0.2.10").Addr).Addr)
		relay.OnReply(func(p *testpeer.Packet) {
			genuine := bytes.Clone(p.Bytes)
			testpeer.Alter(p)
			testpeer.Strip(p)
			p.Bytes = genuine
			testpeer.Double(p)
		})
		proxy := startSidecar(t, relay.Addr, scheme)
		for _, transport := range []string{"+notcp", "+tcp"} {
			if out := testpeer.Dig(t, proxy.Addr, "www."+zone, "+short", transport); out != "192.0.2.10\n" {
				t.Errorf("%s: %s", transport, out)
			}
		}
	})
}

// Such a query goes unsigned first, and a gateway that only mirrors leaves that reply unsigned.
func TestQueriesForTheSidecarsOwnKeyAreAnswered(t *testing.T) {
	t.Parallel()
	upstream := testpeer.NewMock(t, gateway.Answers)
	for mode, want := range map[string][]wire.Scheme{"mirror": {wire.Unsigned, wire.SIGZERO}, "sigzero": {wire.Unsigned}} {
		between := testpeer.NewRelay(t, startGateway(t, upstream.Addr, settings{"SIGN_REPLIES": mode}).Addr)
		tcp(t, startSidecar(t, between.Addr, wire.SIGZERO)).Expect(testpeer.Query(zone, dns.TypeDNSKEY), "NOERROR")
		var got []wire.Scheme
		for _, request := range between.Requests() {
			var m wire.Message
			if m.Scan(request.Bytes, wire.TypeSIGZERO) == nil && m.QType == dns.TypeDNSKEY {
				got = append(got, m.Scheme)
			}
		}
		if !slices.Equal(got, want) {
			t.Errorf("%s: the gateway was asked with %v, want %v", mode, got, want)
		}
	}
}

func TestSIGZEROSurvivesDnsdist(t *testing.T) {
	t.Parallel()
	server := bind.serve(t, "www A 192.0.2.10")
	behind := testpeer.NewRelay(t, startGateway(t, server.Addr, settings{"POLICY": "grant sidecar.example.test zonesub;"}).Addr)
	before := testpeer.NewRelay(t, testpeer.Dnsdist(t, fmt.Sprintf("newServer({address=%q}):setUp()", behind.Addr)).Addr)
	proxy := startSidecar(t, before.Addr, wire.SIGZERO)

	for range 3 {
		testpeer.Contains(t, testpeer.Dig(t, proxy.Addr, "www."+zone), "192.0.2.10")
	}
	last := func(r *testpeer.Relay) uint16 { return wire.ID(r.Requests()[len(r.Requests())-1].Bytes) }
	if last(before) == last(behind) && wire.ID(before.Requests()[0].Bytes) == wire.ID(behind.Requests()[0].Bytes) {
		t.Error("dnsdist left the IDs alone, so this proves nothing")
	}
	testpeer.Contains(t, testpeer.Dig(t, proxy.Addr, "www."+zone, "+tcp"), "192.0.2.10")
	udp(t, proxy).Expect(testpeer.Update(zone, "add new A 192.0.2.11"), "NOERROR")
	holds(t, server, "new", dns.TypeA, "192.0.2.11")
}

func TestTheOriginalIDCrossesAChain(t *testing.T) {
	t.Parallel()
	upstream := testpeer.NewMock(t, gateway.Answers)
	relay := testpeer.NewRelay(t, startGateway(t, upstream.Addr).Addr)
	proxy := startSidecar(t, relay.Addr, wire.SIGZERO, testpeer.Trusting(t, gateway.In(wire.SIGZERO), alice, alice.In(wire.TSIG)))

	const original, rewritten = 1111, 2222
	middleIDs, lastIDs := map[uint16]bool{}, map[uint16]bool{}
	for _, scheme := range []wire.Scheme{wire.Unsigned, wire.SIG0, wire.TSIG, wire.SIGZERO} {
		request := alice.In(scheme).Sign(testpeer.WithID(freshQuery(), original))
		if scheme == wire.TSIG || scheme == wire.SIGZERO { // As a load balancer would.
			wire.SetID(request, rewritten)
		}
		signer := alice.In(scheme)
		if scheme.PublicKey() {
			signer = sidecar.In(scheme)
		}
		testpeer.NoError(t, signer.CheckReply(request, udp(t, proxy).Expect(request, "NOERROR")))

		middle, last := arrival(relay, request), arrival(upstream, request)
		if a, b := testpeer.Scan(middle).OriginalID(), testpeer.Unpack(last).IsTsig().OrigId; a != original || b != original {
			t.Errorf("%s: the Original IDs are %d and %d, want %d", scheme, a, b, original)
		}
		middleIDs[wire.ID(middle)], lastIDs[wire.ID(last)] = true, true
	}
	if len(middleIDs) < 3 || len(lastIDs) < 3 {
		t.Errorf("the hops' own IDs are not random: %v and %v", middleIDs, lastIDs)
	}
}

func TestAColdCacheLooksUpTheSignerOnce(t *testing.T) {
	const clients = 100
	testpeer.Each(t, sigZeros, func(t *testing.T, scheme wire.Scheme) {
		signer, held := primary.In(scheme), make(chan *testpeer.Packet, 10*clients)
		asksForKey := func(msg []byte) bool {
			m := testpeer.Scan(msg)
			return m.QType == dns.TypeKEY && m.QName().String() == signer.Name
		}
		upstream := testpeer.NewMock(t, func(p *testpeer.Packet) {
			switch {
			case asksForKey(p.Bytes):
				p.Send(signer.SignReply(testpeer.Reply(p.Bytes, dns.RcodeSuccess, signer.Key.Public().String()), p.Bytes))
			case testpeer.Scan(p.Bytes).QType == dns.TypeA:
				held <- p
			default:
				signer.Answers(p)
			}
		})
		// Over TCP, where a lookup is not retransmitted.
		proxy := startProxy(t, upstream.Addr, sidecar.In(scheme).AsSigner(t), settings{
			"UPSTREAM": "tcp://" + upstream.Addr.String(), "UPSTREAM_SIGNER": signer.Name, "UPSTREAM_SIGN_QUERIES": "true",
		})

		client, waiting := udp(t, proxy), map[wire.Name]*testpeer.Packet{}
		for range clients {
			client.Send(freshQuery())
		}
		proxy.Await(t, "every query to arrive", func() bool {
			for len(held) > 0 {
				p := <-held
				waiting[testpeer.Scan(p.Bytes).QName()] = p
			}
			return len(waiting) == clients
		})
		for _, p := range waiting {
			signer.Answers(p)
		}
		for range clients {
			if data := dataOf(client.Receive()); len(data) != 1 {
				t.Fatalf("an answer is %q", data)
			}
		}
		lookups := 0
		for _, p := range upstream.Requests() {
			if asksForKey(p.Bytes) {
				lookups++
				testpeer.NoError(t, nobody.Check(p.Bytes))
			}
		}
		if lookups != 1 {
			t.Errorf("%d lookups", lookups)
		}
	})
}

// The gateway asks the sidecar for the sidecar's KEY. The sidecar forwards that to the
// gateway, and needs the gateway's KEY to check the reply.
func TestProxiesThatFetchKeysThroughEachOtherDoNotHang(t *testing.T) {
	testpeer.Each(t, sigZeros, func(t *testing.T, scheme wire.Scheme) {
		server := bind.serve(t, "www A 192.0.2.10", gateway.Key.Public().String(), sidecar.Key.Public().String())
		strict, front := settings{"REQUIRE_SIGNED": "true", "SIGN_REPLIES": scheme.String()}, testpeer.FreeAddr(t)
		gw := startProxy(t, server.Addr, gateway.AsSigner(t), strict, settings{"KEY_ZONES": zone, "KEY_RESOLVER": front.String()})
		proxy := startSidecar(t, gw.Addr, scheme, strict, testpeer.Trusting(t, alice), settings{"LISTEN": front.String()})

		const clients = 20
		client := udp(t, proxy)
		for range clients {
			client.Send(alice.Sign(testpeer.Query("www."+zone, dns.TypeA)))
		}
		for range clients {
			if reply := client.Receive(); len(dataOf(reply)) != 1 {
				t.Fatalf("got %s", testpeer.Status(reply))
			}
		}
	})
}

// The sidecar has verified the gateway's TSIG, and would otherwise sign such a query.
func TestAKeyIsFetchedThroughItsOwnerUnderTSIG(t *testing.T) {
	testpeer.Each(t, sigZeros, func(t *testing.T, scheme wire.Scheme) {
		server, front := bind.serve(t, "www A 192.0.2.10", sidecar.Key.Public().String()), testpeer.FreeAddr(t)
		gw := startProxy(t, server.Addr, gateway.AsSigner(t), settings{
			"REQUIRE_SIGNED": "true", "SIGN_REPLIES": scheme.String(), "KEY_ZONES": zone, "KEY_RESOLVER": front.String(), "HEALTH_INTERVAL": "0",
			"ROUTES_0_ZONES": "unused.test", "ROUTES_0_UPSTREAM": front.String(), "ROUTES_0_UPSTREAM_TSIG_KEY": bob.TSIG.File(t),
		})
		between := testpeer.NewRelay(t, gw.Addr)
		proxy := startSidecar(t, between.Addr, scheme, testpeer.Trusting(t, gateway.In(scheme), bob.In(wire.TSIG)), settings{"LISTEN": front.String()})
		if data := dataOf(tcp(t, proxy).Expect(testpeer.Query("www."+zone, dns.TypeA), "NOERROR")); len(data) != 1 {
			t.Errorf("got %q", data)
		}
		for _, p := range between.Requests() {
			if m := testpeer.Scan(p.Bytes); m.QType == dns.TypeKEY && m.Scheme != wire.Unsigned {
				t.Errorf("the lookup of %s came back with a %s", m.QName(), m.Scheme)
			}
		}
	})
}
