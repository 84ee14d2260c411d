package integration

import (
	"bytes"
	"crypto/elliptic"
	"fmt"
	"math/big"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// The scenarios here show that an update is applied at most once.

func sharing(redis *testpeer.Server) settings {
	return settings{"REPLAY_STORE": "redis://" + redis.Addr.String() + "?dial_timeout=10s&read_timeout=10s"}
}

func TestBINDAloneAppliesAReplay(t *testing.T) {
	t.Parallel()
	server, add := bind.serve(t), gateway.Sign(testpeer.Update(zone, "add www A 192.0.2.1"))
	tcp(t, server).Expect(add, "NOERROR")
	tcp(t, server).Expect(gateway.Sign(testpeer.Update(zone, "delete www")), "NOERROR")
	tcp(t, server).Expect(add, "NOERROR")
	holds(t, server, "www", dns.TypeA, "192.0.2.1")
}

// carol's signatures are ECDSA, which anyone can turn into others that verify.
var carol = credential{
	Scheme: wire.SIG0, Name: "carol." + zone, Key: testpeer.Must(sigzero.GenerateKey("carol."+zone, 512, sigzero.ECDSAP256SHA256)),
}

// A disguise returns an update as it is first sent, and as it is then replayed.
type disguise func(update []byte) (first, again []byte)

// changing is the disguise that changes the signed update, whose signature begins at an offset.
func changing(signer credential, change func(msg []byte, at int) []byte) disguise {
	return func(update []byte) (first, again []byte) {
		first = signer.Sign(update)
		return first, change(bytes.Clone(first), len(update))
	}
}

// cosigned is the disguise that has other SIGZEROs, all made in one second.
func cosigned(first, again []credential) disguise {
	return func(update []byte) (_, _ []byte) {
		now := time.Now()
		sign := func(signers []credential) []byte {
			msg := update
			for _, c := range signers {
				msg = testpeer.Must(sigzero.Signer{Key: c.Key, Now: func() time.Time { return now }}.SignRequest(msg))
			}
			return msg
		}
		return sign(first), sign(again)
	}
}

func disguises() map[string]disguise {
	asItIs := func(msg []byte, _ int) []byte { return msg }
	renumber := func(msg []byte, _ int) []byte { return testpeer.WithID(msg, wire.ID(msg)+1) }
	shout := func(msg []byte, at int) []byte {
		return append(msg[:at], bytes.Replace(msg[at:], []byte("alice"), []byte("ALICE"), 1)...)
	}
	compress := func(msg []byte, at int) []byte {
		return append(msg[:at], bytes.Replace(msg[at:], []byte(wire.MustName(zone)), []byte{0xC0, wire.HeaderSize}, 1)...)
	}
	negate := func(tail int) func([]byte, int) []byte {
		return func(msg []byte, _ int) []byte {
			s := msg[len(msg)-tail-32:][:32]
			new(big.Int).Sub(elliptic.P256().Params().N, new(big.Int).SetBytes(s)).FillBytes(s)
			return msg
		}
	}
	return map[string]disguise{
		"TSIG as it is":              changing(alice.In(wire.TSIG), asItIs),
		"TSIG, another ID":           changing(alice.In(wire.TSIG), renumber),
		"TSIG, name in capitals":     changing(alice.In(wire.TSIG), shout),
		"TSIG, name compressed":      changing(alice.In(wire.TSIG), compress),
		"SIG(0) as it is":            changing(alice.In(wire.SIG0), asItIs),
		"SIG(0), signer in capitals": changing(alice.In(wire.SIG0), shout),
		"SIG(0), another owner": changing(alice.In(wire.SIG0), func(msg []byte, at int) []byte {
			return slices.Insert(msg, at, 1, 'x')
		}),
		"SIG(0), the other ECDSA form":  changing(carol, negate(0)),
		"SIGZERO as it is":              changing(alice, asItIs),
		"SIGZERO, another ID":           changing(alice, renumber),
		"SIGZERO, name compressed":      changing(alice, compress),
		"SIGZERO, the other ECDSA form": changing(carol.In(wire.SIGZERO), negate(2)),
		"co-signatures reordered":       cosigned([]credential{alice, carol}, []credential{carol, alice}),
		"a co-signature removed":        cosigned([]credential{alice, carol}, []credential{carol}),
		"a co-signature added":          cosigned([]credential{alice}, []credential{bob, alice}),
		"a co-signature doubled":        cosigned([]credential{alice}, []credential{alice, alice}),
		"each co-signature by itself":   cosigned([]credential{alice}, []credential{carol}),
	}
}

func TestAReplayedAddStaysGone(t *testing.T) {
	t.Parallel()
	for _, scenario := range []string{"memory", "another replica", "a restart"} {
		t.Run(scenario, func(t *testing.T) {
			t.Parallel()
			server := bind.serve(t)
			config := testpeer.Merged(testpeer.Trusting(t, alice, alice.In(wire.TSIG), bob, carol), settings{"POLICY": "grant * zonesub;"})
			if scenario != "memory" {
				config = testpeer.Merged(config, sharing(testpeer.Redis(t)))
			}
			proxy, replays := startGateway(t, server.Addr, config), map[string][]byte{}
			for name, disguise := range disguises() {
				first, again := disguise(testpeer.Update(zone, "add www TXT \""+name+"\""))
				udp(t, proxy).Expect(first, "NOERROR")
				replays[name] = again
			}
			if added := len(dataOf(tcp(t, server).Expect(testpeer.Query("www."+zone, dns.TypeTXT), "NOERROR"))); added != len(replays) {
				t.Fatalf("%d of %d were added", added, len(replays))
			}
			udp(t, proxy).Expect(alice.Sign(testpeer.Update(zone, "delete www")), "NOERROR")

			if scenario == "a restart" {
				proxy.Kill()
			}
			if scenario != "memory" {
				proxy = startGateway(t, server.Addr, config)
			}
			for name, again := range replays {
				status := "NOERROR"
				if name == "each co-signature by itself" { // It may as well be a request of carol's own.
					status = "REFUSED"
				}
				t.Run(name, func(t *testing.T) { tcp(t, proxy).Expect(again, status) })
			}
			holds(t, server, "www", dns.TypeTXT)
		})
	}
}

func TestNsupdateRetransmitsAfterALostReply(t *testing.T) {
	t.Parallel()
	server, key := bind.serve(t), testpeer.NewKeyPair(t, "a.hosts."+zone, "ED25519")
	behind := testpeer.NewRelay(t, server.Addr)
	before := testpeer.NewRelay(t, startGateway(t, behind.Addr, settings{"TRUSTED_KEYS": key.Public, "POLICY": "grant * zonesub;"}).Addr)
	for i, file := range []string{key.Private, alice.TSIG.File(t)} {
		before.OnReply(testpeer.Nth(1, testpeer.Drop))
		// A second application would fail on the prerequisite.
		commands := fmt.Sprintf("zone %s\nprereq nxdomain %s\nupdate add %[2]s A 192.0.2.1", zone, fresh(zone))
		if out := testpeer.Nsupdate(t, before.Addr, "ttl 60\n"+commands, "-k", file, "-u", "1", "-r", "30"); out != "" {
			t.Error(out)
		}
		if sent, applied := len(before.TakeRequests()), len(updatesAt(behind)); sent < 2 || applied != i+1 {
			t.Errorf("sent %d times, and %d updates were forwarded", sent, applied)
		}
	}
}

func TestCopiesOfAnUnsignedDatagramAreOneUpdate(t *testing.T) {
	t.Parallel()
	upstream := testpeer.NewMock(t, gateway.Answers)
	proxy, request := startGateway(t, upstream.Addr, settings{"POLICY": classPolicy}), privileged["UPDATE"]("granted.test")
	for _, l := range []testpeer.Line{udp(t, proxy).Send(request), udp(t, proxy).Send(request), udp(t, proxy).Send(request)} {
		testpeer.Contains(t, testpeer.Status(l.Receive()), "NOERROR")
	}
	if sent := updatesAt(upstream); len(sent) != 1 || !sent[0].Stream {
		t.Errorf("%d were forwarded, or not over TCP", len(sent))
	}
}

func TestAnUpdateThatMayHaveArrivedIsNeverSentAgain(t *testing.T) {
	t.Parallel()
	first, second := testpeer.NewMock(t, testpeer.Cut), testpeer.NewMock(t, gateway.Answers)
	proxy := startGateway(t, first.Addr, settings{"UPSTREAM": first.Addr.String() + "," + second.Addr.String(), "HEALTH_INTERVAL": "0"})
	request := alice.Sign(testpeer.WithEDNS(privileged["UPDATE"](zone), 1232))
	for range 2 {
		testpeer.Contains(t, testpeer.Why(udp(t, proxy).Expect(request, "SERVFAIL")), "may or may not have been applied")
		first.Follow(gateway.Answers)
	}
	if a, b := len(updatesAt(first)), len(updatesAt(second)); a != 1 || b != 0 {
		t.Errorf("the upstreams got %d and %d", a, b)
	}
}

func TestAnUpdateThatNeverLeftCanBeSentAgain(t *testing.T) {
	t.Parallel()
	server := bind.serve(t)
	proxy, request := startGateway(t, server.Addr), alice.Sign(privileged["UPDATE"](zone))
	server.Kill()
	udp(t, proxy).Expect(request, "SERVFAIL")
	server.Restart(t)
	server.Await(t, "the zone to load", func() bool { return serialOf(t, server) > 0 })
	udp(t, proxy).Expect(request, "NOERROR")
	holds(t, server, "www", dns.TypeA, "192.0.2.1")
}

func TestNothingIsForwardedWithoutTheStore(t *testing.T) {
	t.Parallel()
	upstream, down := testpeer.NewMock(t, gateway.Answers), testpeer.Redis(t)
	update := func() []byte {
		return alice.In(wire.TSIG).Sign(testpeer.WithEDNS(privileged["UPDATE"](fresh(zone)), 1232))
	}
	refuses := func(proxy *testpeer.Server, why string) {
		t.Helper()
		request := update()
		testpeer.Contains(t, testpeer.Why(udp(t, proxy).Expect(request, "SERVFAIL")), why)
		if arrival(upstream, request) != nil {
			t.Errorf("forwarded although the store is %s", why)
		}
		udp(t, proxy).Expect(freshQuery(), "NOERROR")
	}

	proxy, first := startGateway(t, upstream.Addr, settings{"REPLAY_CAPACITY": "1"}), update()
	udp(t, proxy).Expect(first, "NOERROR")
	refuses(proxy, "full")
	udp(t, proxy).Expect(first, "NOERROR")

	refuses(startGateway(t, upstream.Addr, sharing(testpeer.Redis(t, "--maxmemory", "1"))), "full")

	proxy = startGateway(t, upstream.Addr, sharing(down))
	udp(t, proxy).Expect(update(), "NOERROR")
	down.Kill()
	refuses(proxy, "unreachable")
	down.Restart(t)
	proxy.Await(t, "updates to work again", func() bool { return testpeer.Status(udp(t, proxy).Send(update()).Receive()) == "NOERROR" })
}

func TestAReplicaThatDiesMidwayLeavesTheUpdateClaimed(t *testing.T) {
	t.Parallel()
	upstream, store := testpeer.NewMock(t, testpeer.Drop), sharing(testpeer.Redis(t))
	doomed, other := startGateway(t, upstream.Addr, store), startGateway(t, upstream.Addr, store, settings{"UPDATE_TIMEOUT": "100ms"})
	request := alice.Sign(privileged["UPDATE"](zone))
	udp(t, doomed).Send(request)
	doomed.Await(t, "the update to arrive", func() bool { return len(updatesAt(upstream)) == 1 })
	doomed.Kill()
	udp(t, other).Expect(request, "SERVFAIL")
	if n := len(updatesAt(upstream)); n != 1 {
		t.Errorf("it was forwarded %d times", n)
	}
}

// insist sends the same bytes to each replica in turn until one says NOERROR.
func insist(request []byte, replicas []netip.AddrPort, network string) (tries int, err error) {
	c := dns.Client{Net: network}
	for deadline := time.Now().Add(2 * waitLimit); time.Now().Before(deadline); tries++ {
		var conn *dns.Conn
		if conn, err = c.Dial(replicas[(int(wire.ID(request))+tries)%len(replicas)].String()); err != nil {
			continue
		}
		// Shorter than some updates take, so that copies are in flight together.
		_ = conn.SetDeadline(time.Now().Add(40 * time.Millisecond << min(tries, 5)))
		var reply []byte
		if _, err = conn.Write(request); err == nil {
			reply, err = conn.ReadMsgHeader(nil)
		}
		_ = conn.Close()
		if err == nil && testpeer.Status(reply) == "NOERROR" {
			return tries + 1, nil
		} else if err == nil {
			err = fmt.Errorf("the status is %s", testpeer.Status(reply))
		}
	}
	return tries, err
}

func TestARollingRestartLosesNothingAndRepeatsNothing(t *testing.T) {
	t.Parallel()
	server, store := bind.serve(t), sharing(testpeer.Redis(t))
	relay := testpeer.NewRelay(t, server.Addr)
	var replies atomic.Int64
	relay.OnReply(func(p *testpeer.Packet) { // So that a restart always finds updates in flight.
		testpeer.Delay(time.Duration(replies.Add(1)%4)*20*time.Millisecond, testpeer.Pass)(p)
	})
	addrs := []netip.AddrPort{testpeer.FreeAddr(t), testpeer.FreeAddr(t)}
	start := func(i int) *testpeer.Server {
		return startGateway(t, relay.Addr, store, settings{"LISTEN": addrs[i].String()})
	}
	replicas := []*testpeer.Server{start(0), start(1)}

	var (
		clients        sync.WaitGroup
		stop           atomic.Bool
		acked, retried atomic.Int64
	)
	finish := func() {
		stop.Store(true)
		clients.Wait()
	}
	defer finish()
	const mostEach = 2000
	for i := range 6 {
		clients.Go(func() {
			for n := 0; n < mostEach && !stop.Load(); n++ {
				request := alice.In(testpeer.Schemes[i%3]).Sign(testpeer.Update(zone, "add "+fresh(zone)+" TXT acknowledged"))
				tries, err := insist(request, addrs, []string{"udp", "tcp"}[i%2])
				if err != nil {
					t.Errorf("an update never succeeded: %v", err)
					return
				}
				acked.Add(1)
				retried.Add(int64(tries - 1))
			}
		})
	}
	progress := func() {
		goal := acked.Load() + 20
		testpeer.Eventually(t, "more updates", func() bool { return acked.Load() >= goal })
	}
	for _, i := range []int{0, 1, 0, 1} {
		progress()
		if code := replicas[i].Stop(); code != 0 {
			t.Errorf("exit code %d", code)
		}
		progress()
		replicas[i] = start(i)
	}
	progress()
	finish()

	messages, _ := transferOver(t, tcp(t, server), gateway.Sign(testpeer.Query(zone, dns.TypeAXFR)))
	inZone, forwarded := strings.Count(strings.Join(dataOf(messages...), " "), "acknowledged"), len(updatesAt(relay))
	if n := int(acked.Load()); inZone != n || forwarded != n || retried.Load() == 0 {
		t.Errorf("%d acknowledged after %d retries, %d forwarded, %d in the zone", n, retried.Load(), forwarded, inZone)
	}
}
