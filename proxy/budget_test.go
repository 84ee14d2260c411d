package proxy_test

import (
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/state/answercache"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/internal/upstream/route"
	"github.com/sig0proxy/sig0proxy/proxy"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// overspent returns a rig in which a forgery has just put a source seconds into debt.
func overspent(t *testing.T, from proxy.Source) *rig {
	r := newRig(t, testpeer.Settings{"SIGN_REPLIES": "sigzero"}, func(o *proxy.Options) { o.CryptoRatePerSource = 1 })
	r.expect(t, from, alice.Forge(query()), "NOTAUTH BADSIG")
	return r
}

func TestOverBudgetDatagramsAreSentToTCP(t *testing.T) {
	r := overspent(t, overUDP)
	r.expect(t, overUDP, alice.Sign(query()), "NOERROR TC")
	r.expect(t, overUDP, query(), "NOERROR TC")              // Its reply would have to be signed.
	r.expect(t, overUDP, alice.Sign(update()), "REFUSED TC") // Some clients ignore TC.
	if signings, sent := r.signings.Load(), len(r.upstream.Requests()); signings+int64(sent) > 0 {
		t.Errorf("they cost %d signatures and %d requests upstream", signings, sent)
	}
}

func TestForgedDatagramsCannotSpendTheBudgetOfOthers(t *testing.T) {
	r := overspent(t, overUDP)
	r.expect(t, overTCP, alice.Sign(update()), "NOERROR")
	r.expect(t, overUDP, alice.In(wire.TSIG).Sign(update()), "NOERROR")
}

func TestAStreamHasABudgetToo(t *testing.T) {
	overspent(t, overTCP).expect(t, overTCP, alice.Sign(query()), "REFUSED")
}

func TestOurSignatureUpstreamIsChargedFor(t *testing.T) {
	dear := gateway.In(wire.SIGZERO)
	dear.Key = testpeer.Must(sigzero.GenerateKey(dear.Name, dear.Key.Public().Flags(), sigzero.RSASHA256))
	r := newRig(t, dear.AsSigner(t), func(o *proxy.Options) { o.CryptoRatePerSource, o.NeverSign = 2, true })
	r.expect(t, overUDP, alice.Sign(query()), "NOERROR")
	r.expect(t, overUDP, alice.Sign(query()), "NOERROR TC")
}

func TestARejectionCostsNoSigning(t *testing.T) {
	r := newRig(t, testpeer.Settings{"SIGN_REPLIES": "sigzero", "UPSTREAM_SIGN": "sigzero"})
	for _, scheme := range testpeer.Schemes {
		for _, request := range [][]byte{
			alice.In(scheme).Forge(query()),
			alice.In(scheme).Forge(update()),
			alice.In(scheme).Skewed(time.Hour).Sign(update()),
			mallory.In(scheme).Sign(update()),
		} {
			if rcode := wire.Rcode(r.start(overTCP, request).wait(t)); rcode != dns.RcodeNotAuth && rcode != dns.RcodeRefused {
				t.Errorf("%s: RCODE %d", scheme, rcode)
			}
		}
	}
	if n := r.signings.Load(); n != 0 {
		t.Errorf("%d signatures were made", n)
	}
}

func TestAReplayCostsNoSigningUpstream(t *testing.T) {
	r, request := newRig(t, testpeer.Settings{"UPSTREAM_SIGN": "sigzero"}), alice.In(wire.TSIG).Sign(update())
	for range 3 {
		r.expect(t, overUDP, request, "NOERROR")
	}
	if n := r.signings.Load(); n != 1 {
		t.Errorf("%d signatures were made, want 1", n)
	}
}

func TestKeyLookupsAreRationedBySource(t *testing.T) {
	r := newRig(t, testpeer.Settings{"KEY_ZONES": zone}, func(o *proxy.Options) { o.KeyLookupRatePerSource = 1 })
	stranger := func(i int) []byte {
		return testpeer.NewCredential(fmt.Sprintf("s%d.%s", i, zone), wire.SIG0).Sign(update())
	}
	throttled := false
	for i := 0; i < 50 && !throttled; i++ {
		throttled = testpeer.Status(r.start(overUDP, stranger(i)).wait(t)) == "SERVFAIL TC"
	}
	if !throttled {
		t.Error("every unknown signer was looked up")
	}
	r.expect(t, overUDP, alice.Sign(update()), "NOERROR")
	r.expect(t, overTCP, stranger(50), "REFUSED")
}

func TestTheLastRoomIsForProvenSources(t *testing.T) {
	r := newRig(t, nil, func(o *proxy.Options) { o.MaxInFlight = 4 })
	r.hold()
	waiting := []*client{r.start(overUDP, query()), r.start(overUDP, query()), r.start(overUDP, query())}
	r.expect(t, overUDP, query(), "SERVFAIL")
	testpeer.Eventually(t, "three in flight", func() bool { return r.Stats().InFlight == 3 })
	waiting = append(waiting, r.start(overTCP, query()))
	r.expect(t, overTCP, query(), "SERVFAIL")
	if n := r.Stats().Refusals["overloaded"]; n != 2 {
		t.Errorf("%d were shed, want 2", n)
	}
	r.stop()
	for _, c := range waiting {
		c.expect(t, "SERVFAIL")
	}
}

func TestTransfersAreCapped(t *testing.T) {
	r, axfr := newRig(t, nil, func(o *proxy.Options) { o.MaxTransfers = 1 }), alice.Sign(testpeer.Query(zone, dns.TypeAXFR))
	held := r.hold()
	first, request := r.start(overTCP, axfr), <-held
	r.expect(t, overTCP, axfr, "SERVFAIL")
	r.upstream.Follow(gateway.Answers)
	gateway.Answers(request)
	first.expect(t, "NOERROR")
	testpeer.Eventually(t, "its place to be free", func() bool { return testpeer.Status(r.start(overTCP, axfr).wait(t)) == "NOERROR" })
}

func TestLongRepliesCannotPileUpBeforeThePool(t *testing.T) {
	const size, count = 60_000, 300 // Twice the room that there is.
	r := newRig(t, testpeer.Settings{"SIGN_REPLIES": "sigzero"})
	r.upstream.Follow(func(p *testpeer.Packet) { p.Send(testpeer.WithSize(testpeer.Answer(p.Bytes), wire.Answer, size)) })
	upstream := r.rules.Routes.Find(nil, 0, route.Queries).Client

	r.signing.Lock()
	var clients []*client
	for range count {
		clients = append(clients, r.start(overTCP, query()))
	}
	testpeer.Eventually(t, "the replies", func() bool { return upstream.Health()[0].Replies >= count })
	r.signing.Unlock()
	statuses := map[string]int{}
	for _, c := range clients {
		statuses[testpeer.Status(c.wait(t))]++
	}
	if statuses["NOERROR"] < 100 || statuses["SERVFAIL"] < 50 || r.Stats().Refusals["overloaded"] != uint64(statuses["SERVFAIL"]) {
		t.Errorf("got %v, and the refusals %v", statuses, r.Stats().Refusals)
	}
	r.expect(t, overTCP, query(), "NOERROR") // The room has been given back.
}

// A refusal, or a reply with TC, stands in for the long reply and waits for the pool too.
func TestAStandInDoesNotKeepALongReplyAlive(t *testing.T) {
	const size, count = 60_000, 800 // 46 MiB, where there is room for 8.
	for _, from := range []proxy.Source{overTCP, overUDP} {
		r := newRig(t, testpeer.Settings{"SIGN_REPLIES": "sigzero", "UPSTREAM_SIGN_QUERIES": "true"},
			func(o *proxy.Options) { o.MaxInFlight = 2 * count })
		held := make(chan *testpeer.Packet, count)
		var seen sync.Map // On a slow machine, a query that is held is sent again.
		r.upstream.Follow(func(p *testpeer.Packet) {
			if !p.Stream {
				p.Send(testpeer.WithFlags(testpeer.Reply(p.Bytes, dns.RcodeSuccess), wire.FlagQR|wire.FlagTC))
			} else if _, again := seen.LoadOrStore(testpeer.Scan(p.Bytes).QName(), true); !again {
				held <- p
			}
		})
		upstream := r.rules.Routes.Find(nil, 0, route.Queries).Client

		r.signing.Lock()
		clients, packets := make([]*client, count), make([]*testpeer.Packet, count)
		for i := range count {
			clients[i], packets[i] = r.start(from, testpeer.Query(fmt.Sprintf("n%d.%s", i, zone), dns.TypeA)), <-held
		}
		before, replies := testpeer.LiveHeap(), upstream.Health()[0].Replies
		for batch := range slices.Chunk(packets, 50) {
			for _, p := range batch {
				p.Send(gateway.SignReply(testpeer.WithSize(testpeer.Answer(p.Bytes), wire.Answer, size), p.Bytes))
			}
			replies += uint64(len(batch))
			testpeer.Eventually(t, "the replies", func() bool { return upstream.Health()[0].Replies >= replies })
		}
		if grown := (testpeer.LiveHeap() - before) >> 20; grown > 20 {
			t.Errorf("%s: the heap grew by %d MiB", from.Transport, grown)
		}
		r.signing.Unlock()
		for _, c := range clients {
			c.wait(t)
		}
	}
}

func TestASwampedSocketDropsOnlySignaturesThatAreOverBudget(t *testing.T) {
	r := overspent(t, overUDP)
	forger, other := overUDP, source("192.0.2.2", proxy.UDP)
	forger.Swamped, other.Swamped = true, true
	if reply := r.start(forger, alice.Sign(query())).wait(t); reply != nil || r.Stats().Refusals["over_budget"] != 1 {
		t.Errorf("got the reply %x, and the refusals %v", reply, r.Stats().Refusals)
	}
	r.expect(t, forger, alice.In(wire.TSIG).Sign(query()), "NOERROR")
	if r.start(other, alice.Sign(update())).wait(t) == nil { // Once in 8,192 runs it shares the forger's slot.
		other.Addr = source("192.0.2.3", proxy.UDP).Addr
		r.expect(t, other, alice.Sign(update()), "NOERROR")
	}
}

// Those who share a query, or find it cached, have no hop of their own.
func TestALongSharedReplyIsSigned(t *testing.T) {
	for _, size := range []int{4096, 4097, 60_000} {
		r := newRig(t, testpeer.Settings{"SIGN_REPLIES": "sigzero"}, func(o *proxy.Options) { o.Answers = testpeer.Must(answercache.New(4)) })
		held := r.hold()
		first, request := r.start(overTCP, query()), <-held
		sharer := r.start(overTCP, query())
		answer := func(p *testpeer.Packet) { p.Send(testpeer.WithSize(testpeer.Answer(p.Bytes), wire.Answer, size)) }
		r.upstream.Follow(answer)
		answer(request)
		first.expect(t, "NOERROR")
		sharer.expect(t, "NOERROR")
		again := query()
		if reply := r.expect(t, overTCP, again, "NOERROR"); len(reply) < size || gateway.In(wire.SIGZERO).CheckReply(again, reply) != nil {
			t.Errorf("of %d bytes, %d came, or not under our signature", size, len(reply))
		}
	}
}
