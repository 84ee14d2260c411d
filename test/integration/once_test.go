package integration

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/internal/trust/keyfile"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// The scenarios here show that NOERROR means that this very request was applied.

var (
	loopbackMayUpdate = settings{"POLICY": "grant 127.0.0.0/8 zonesub;"}
	sidecarMayUpdate  = settings{"POLICY": "grant sidecar.example.test zonesub; grant sidecar.example.test transfer *;"}
)

// change returns an update under ID 0, as DoH clients send them.
func change(text string) []byte { return testpeer.WithID(testpeer.Update(zone, text), 0) }

// lock returns an update that adds a name if it is absent, under ID 0.
func lock(name string) []byte {
	m := testpeer.Unpack(change("add " + name + " TXT held"))
	m.NameNotUsed([]dns.RR{&dns.ANY{Hdr: dns.RR_Header{Name: name + "." + zone}}})
	return testpeer.Must(m.Pack())
}

// addDeleteAdd does so several times, since only some fall within one second.
func addDeleteAdd(t *testing.T, server *testpeer.Server, send func(step int, request []byte)) {
	t.Helper()
	for range 5 {
		name := strings.TrimSuffix(fresh(""), ".")
		add := change("add " + name + " A 192.0.2.1")
		for step, request := range [][]byte{add, change("delete " + name), add} {
			send(step, request)
		}
		holds(t, server, name, dns.TypeA, "192.0.2.1")
	}
}

func TestEqualUpdatesThroughSidecarsAreEachApplied(t *testing.T) {
	testpeer.Each(t, testpeer.Schemes, func(t *testing.T, scheme wire.Scheme) {
		server := bind.serve(t)
		gw := startGateway(t, server.Addr, sidecarMayUpdate, testpeer.Trusting(t, sidecar.In(scheme)))
		start := func() *testpeer.Server {
			return startProxy(t, gw.Addr, sidecar.In(scheme).AsSigner(t), loopbackMayUpdate)
		}
		replicas := []*testpeer.Server{start(), start()}
		addDeleteAdd(t, server, func(_ int, request []byte) { tcp(t, replicas[0]).Expect(request, "NOERROR") })
		addDeleteAdd(t, server, func(step int, request []byte) { tcp(t, replicas[step/2]).Expect(request, "NOERROR") })
	})
}

func TestAnUnsignedDatagramIsNoCopyOnceItsNameIsTouched(t *testing.T) {
	t.Parallel()
	server := bind.serve(t)
	config := testpeer.Merged(sharing(testpeer.Redis(t)), settings{"POLICY": "grant 127.0.0.0/8 zonesub;" + aliceMayDoAnything})
	alone, first, second := startGateway(t, server.Addr, config, settings{"REPLAY_STORE": "memory"}), startGateway(t, server.Addr, config), startGateway(t, server.Addr, config)
	for _, proxies := range [][]*testpeer.Server{{alone, alone}, {first, second}} {
		for _, between := range []func(request []byte){
			func(request []byte) { udp(t, proxies[1]).Expect(request, "NOERROR") },
			func(request []byte) { tcp(t, proxies[1]).Expect(request, "NOERROR") },
			func(request []byte) { udp(t, proxies[1]).Expect(alice.Sign(request), "NOERROR") },
		} {
			addDeleteAdd(t, server, func(step int, request []byte) {
				if step == 1 {
					between(request)
				} else {
					udp(t, proxies[0]).Expect(request, "NOERROR")
				}
			})
		}
	}
}

func TestACopyIsFoldedAcrossUpdatesOfOtherNames(t *testing.T) {
	t.Parallel()
	proxy := startGateway(t, bind.serve(t).Addr, loopbackMayUpdate)
	testpeer.Eventually(t, "a round within the window", func() bool {
		began, request := time.Now(), lock(strings.TrimSuffix(fresh(""), "."))
		udp(t, proxy).Expect(request, "NOERROR")
		udp(t, proxy).Expect(testpeer.Update(zone, "add other A 192.0.2.1"), "NOERROR")
		status := testpeer.Status(udp(t, proxy).Send(request).Receive())
		if inTime := time.Since(began) < 5*time.Second; !inTime || status == "NOERROR" {
			return inTime
		}
		t.Fatalf("the copy got %s", status)
		return false
	})
}

func TestAnotherSignerNeverGetsTheFirstOutcome(t *testing.T) {
	t.Parallel()
	server, now := bind.serve(t), time.Now()
	signedAt := func(at time.Time, c credential, request []byte) []byte {
		return testpeer.Must(sigzero.Signer{Key: c.Key, Now: func() time.Time { return at }}.SignRequest(request))
	}
	for name, store := range map[string]settings{"memory": nil, "redis": sharing(testpeer.Redis(t))} {
		proxy, request := startGateway(t, server.Addr, store, settings{"POLICY": "grant * zonesub;"}), testpeer.WithEDNS(lock(name), 1232)
		tcp(t, proxy).Expect(signedAt(now, alice, request), "NOERROR")
		for range 2 {
			testpeer.Contains(t, testpeer.Why(tcp(t, proxy).Expect(signedAt(now, bob, request), "REFUSED")), "sign it again")
		}
		tcp(t, proxy).Expect(signedAt(now.Add(time.Second), bob, request), "YXDOMAIN")
		tcp(t, proxy).Expect(signedAt(now, alice, request), "NOERROR")
	}
}

func TestPipelinedUpdatesOfOneNameKeepTheirOrder(t *testing.T) {
	testpeer.Each(t, upstreamSchemes, func(t *testing.T, scheme wire.Scheme) {
		const pairs = 20
		server := bind.serve(t)
		l := tcp(t, startGateway(t, server.Addr, settings{"POLICY": "grant 127.0.0.0/8 zonesub;" + aliceMayDoAnything}))
		for i := range pairs {
			l.Send(alice.In(scheme).Sign(testpeer.Update(zone, fmt.Sprintf("delete x%d", i))))
			l.Send(alice.In(scheme).Sign(testpeer.Update(zone, fmt.Sprintf("add X%d A 192.0.2.1", i))))
			l.Send(alice.In(scheme).Sign(lock(fmt.Sprint("x", i)))) // It must find the name in use.
		}
		statuses := map[string]int{}
		for range 3 * pairs {
			statuses[testpeer.Status(l.Receive())]++
		}
		if statuses["NOERROR"] != 2*pairs || statuses["YXDOMAIN"] != pairs {
			t.Errorf("got %v", statuses)
		}
		for i := range pairs {
			holds(t, server, fmt.Sprint("x", i), dns.TypeA, "192.0.2.1")
		}
	})
}

func TestAnUpdateDoesNotOvertakeOneWhoseFateIsUnknown(t *testing.T) {
	t.Parallel()
	held := make(chan *testpeer.Packet, 3)
	upstream := testpeer.NewMock(t, func(p *testpeer.Packet) { held <- p })
	l := tcp(t, startGateway(t, upstream.Addr, loopbackMayUpdate))
	l.Send(testpeer.WithID(change("delete x A 192.0.2.1"), 1))
	first := <-held
	l.Send(testpeer.WithID(testpeer.WithEDNS(change("add x A 192.0.2.1"), 1232), 2)).Send(testpeer.WithID(change("add y A 192.0.2.1"), 3))
	gateway.Answers(<-held)
	if reply := l.Receive(); wire.ID(reply) != 3 {
		t.Fatalf("the update of another name did not go first: %v", testpeer.Unpack(reply))
	}
	first.HangUp()
	for range 2 {
		reply := l.Receive()
		if testpeer.Contains(t, testpeer.Status(reply), "SERVFAIL"); wire.ID(reply) == 2 {
			testpeer.Contains(t, testpeer.Why(reply), "not forwarded")
		}
	}
	if n := len(updatesAt(upstream)); n != 2 {
		t.Errorf("%d were forwarded, want 2", n)
	}
}

// An RSA-4096 signature alone is too long for 512 bytes.
func TestAnUpdateThatOurTCSendsToTCPIsAppliedOnce(t *testing.T) {
	t.Parallel()
	host := gateway
	host.Key = testpeer.Must(keyfile.ReadPrivateKey("testdata/rsa4096.pem", host.Name))
	server := bind.serve(t)
	proxy := startGateway(t, server.Addr, host.AsHost(t), settings{"SIGN_REPLIES": "sig0", "POLICY": "grant 127.0.0.0/8 zonesub;" + aliceMayDoAnything})
	for i, client := range []credential{nobody, nobody, alice.In(wire.SIG0), alice} {
		request := lock(fmt.Sprint("lock", i))
		udp(t, proxy).Expect(client.Sign(request), "NOERROR TC")
		// But for the first, they turn to TCP under a new ID.
		if reply := tcp(t, proxy).Expect(client.Sign(testpeer.WithID(request, uint16(i))), "NOERROR"); testpeer.Scan(reply).Signatures != 1 {
			t.Errorf("the reply over TCP is not signed")
		}
		tcp(t, proxy).Expect(client.Sign(testpeer.WithID(request, 100)), "YXDOMAIN")
	}
}

func TestEachServerTakesOurNonceAndNoClientSeesIt(t *testing.T) {
	testpeer.Each(t, []authority{bind, knot, {"PowerDNS", testpeer.PowerDNS}}, func(t *testing.T, a authority) {
		server := a.serve(t)
		relay := testpeer.NewRelay(t, server.Addr)
		proxy, client := startGateway(t, relay.Addr), alice.In(wire.TSIG)
		for i, request := range [][]byte{
			change("add plain A 192.0.2.1"), testpeer.WithEDNS(change("add edns A 192.0.2.1"), 1232), lock("plain"),
		} {
			reply := tcp(t, proxy).Send(client.Sign(request)).Receive()
			// The same request changes nothing more, and so has the same reply.
			if direct := tcp(t, server).Send(gateway.Sign(request)).Receive(); !bytes.Equal(testpeer.Unsigned(reply), testpeer.Unsigned(direct)) {
				t.Errorf("update %d got\n%v\nbut the server itself says\n%v", i, testpeer.Unpack(reply), testpeer.Unpack(direct))
			}
		}
		holds(t, server, "plain", dns.TypeA, "192.0.2.1")
		holds(t, server, "edns", dns.TypeA, "192.0.2.1")
		messages, _ := transferOver(t, tcp(t, proxy), client.Sign(axfr()))
		if slices.ContainsFunc(messages, func(msg []byte) bool { return testpeer.Scan(msg).HasEDNS() }) || len(dataOf(messages...)) < 5 {
			t.Errorf("the transfer has an OPT record, or lacks others: %q", dataOf(messages...))
		}
		for _, p := range relay.Requests() {
			if _, found := testpeer.Scan(p.Bytes).Option(wire.OptionNonce); !found {
				t.Errorf("no nonce in %v", testpeer.Unpack(p.Bytes))
			}
		}
	})
}

func TestAReleasedGatewayTellsOurUpdatesApart(t *testing.T) {
	testpeer.Each(t, testpeer.Schemes, func(t *testing.T, scheme wire.Scheme) {
		server := bind.serve(t)
		gw := testpeer.ReleasedProxy(t, testpeer.Merged(
			gateway.AsSigner(t), testpeer.Trusting(t, sidecar.In(scheme)), sidecarMayUpdate, settings{"UPSTREAM": server.Addr.String()}))
		proxy := startProxy(t, gw.Addr, sidecar.In(scheme).AsSigner(t), loopbackMayUpdate)
		addDeleteAdd(t, server, func(_ int, request []byte) { tcp(t, proxy).Expect(request, "NOERROR") })
	})
}

func TestAReleasedReplicaSharesRedisWithOurs(t *testing.T) {
	t.Parallel()
	server, store := bind.serve(t), sharing(testpeer.Redis(t))
	replicas := []*testpeer.Server{startGateway(t, server.Addr, store), testpeer.ReleasedProxy(t, testpeer.Merged(
		gateway.AsSigner(t), testpeer.Trusting(t, alice, alice.In(wire.TSIG)), store,
		settings{"UPSTREAM": server.Addr.String(), "POLICY": aliceMayDoAnything},
	))}
	for _, scheme := range testpeer.Schemes {
		for i, first := range replicas {
			add := alice.In(scheme).Sign(testpeer.Update(zone, "add www A 192.0.2.1"))
			tcp(t, first).Expect(add, "NOERROR")
			tcp(t, server).Expect(gateway.Sign(testpeer.Update(zone, "delete www")), "NOERROR")
			tcp(t, replicas[1-i]).Expect(add, "NOERROR")
			holds(t, server, "www", dns.TypeA)
		}
	}
}
