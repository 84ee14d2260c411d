package proxy_test

import (
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/proxy"
)

// misshapen returns requests that do not parse, or whose signatures are not allowed.
func misshapen() map[string][]byte {
	header := query()[:wire.HeaderSize:wire.HeaderSize]
	// with puts the signature record of a second credential after a first's.
	with := func(first, second testpeer.Credential) []byte {
		request := update()
		both := append(first.Sign(request), second.Sign(request)[len(request):]...)
		wire.AddCount(both, wire.Additional, 1)
		return both
	}
	moved, crowded := alice.Sign(update()), update()
	wire.AddCount(moved, wire.Additional, -1)
	wire.AddCount(moved, wire.Update, 1)
	for range wire.MaxSignatures {
		crowded = alice.Sign(crowded)
	}
	crowded = append(crowded, alice.Sign(update())[len(update()):]...)
	wire.AddCount(crowded, wire.Additional, 1)
	twoQuestions := append(query(), query()[wire.HeaderSize:]...)
	wire.SetCount(twoQuestions, wire.Question, 2)
	return map[string][]byte{
		"a question that is missing":     header,
		"a name that points to itself":   append(header, "\xc0\x0c\x00\x01\x00\x01"...),
		"a name that is cut short":       append(header, "\x3fabc"...),
		"two questions":                  twoQuestions,
		"more than 65535 bytes":          append(query(), make([]byte, wire.MaxSize)...),
		"a byte after the signature":     append(alice.Sign(update()), 0),
		"a record after the signature":   testpeer.WithEDNS(alice.Sign(update()), 1232),
		"a signature among the changes":  moved,
		"data that borrows from the ID":  alice.Sign(testpeer.WithRecord(update(), wire.Update, &dns.RFC3597{Hdr: dns.RR_Header{Name: zone, Rrtype: dns.TypeNS, Class: dns.ClassINET}, Rdata: "c000"})),
		"two TSIGs":                      with(alice.In(wire.TSIG), bob.In(wire.TSIG)),
		"two SIG(0)s":                    with(alice.In(wire.SIG0), bob.In(wire.SIG0)),
		"a SIG(0) and a TSIG":            with(alice.In(wire.SIG0), bob.In(wire.TSIG)),
		"a SIGZERO and a TSIG":           with(alice, bob.In(wire.TSIG)),
		"a SIGZERO and a SIG(0)":         with(alice, bob.In(wire.SIG0)),
		"more SIGZEROs than are allowed": crowded,
	}
}

// A signature over a request that is cut short, and its reply, would also be one over
// a longer request.
func TestAMalformedRequestGetsAnUnsignedFORMERR(t *testing.T) {
	requests := misshapen()
	for _, scheme := range testpeer.Schemes {
		whole := alice.In(scheme).Sign(update())
		for size := wire.HeaderSize; size < len(whole); size++ {
			requests[scheme.String()+strings.Repeat(" cut", len(whole)-size)] = whole[:size]
		}
	}
	r := newRig(t, testpeer.Settings{"SIGN_REPLIES": "sig0", "POLICY": "pass 0.0.0.0/0 .;"})
	// In order, so that those with a broken question come before the log is sampled.
	for _, name := range slices.Sorted(maps.Keys(requests)) {
		reply := r.start(overTCP, requests[name]).wait(t)
		if status, scheme := testpeer.Status(reply), testpeer.SchemeOf(reply); status != "FORMERR" || scheme != wire.Unsigned {
			t.Errorf("%s: got %s, signed with %s", name, status, scheme)
		}
	}
	if sent := r.upstream.Requests(); len(sent) > 0 {
		t.Errorf("%d were forwarded", len(sent))
	}
}

func TestRepliesAndScrapsGetNoAnswer(t *testing.T) {
	r := newRig(t, nil)
	for _, msg := range [][]byte{nil, query()[:wire.HeaderSize-1], testpeer.Answer(query())} {
		if reply := r.start(overUDP, msg).wait(t); reply != nil {
			t.Errorf("%x was answered with %x", msg, reply)
		}
	}
}

func TestANetworkIsAnIdentityOnlyOnceProven(t *testing.T) {
	r := newRig(t, testpeer.Settings{"POLICY": "grant 192.0.2.0/24 zonesub; grant 127.0.0.0/8 zonesub;"})
	r.expect(t, overUDP, update(), "REFUSED")
	r.expect(t, overTCP, update(), "NOERROR")
	r.expect(t, source("192.0.2.1", proxy.HTTPS), update(), "NOERROR")
	r.expect(t, source("127.0.0.1", proxy.UDP), update(), "NOERROR")
	r.expect(t, source("192.0.3.1", proxy.TCP), update(), "REFUSED")
	r.expect(t, overTCP, mallory.In(wire.SIG0).Sign(update()), "REFUSED")
}

func TestATransferNeedsAStream(t *testing.T) {
	r, axfr := newRig(t, nil), alice.Sign(testpeer.Query(zone, dns.TypeAXFR))
	r.expect(t, overUDP, axfr, "NOERROR TC")
	r.expect(t, source("192.0.2.1", proxy.HTTPS), axfr, "REFUSED")
	r.expect(t, overTCP, axfr, "NOERROR")
}

func TestAFailedKeyLookupIsNotAnUnknownKey(t *testing.T) {
	r := newRig(t, testpeer.Settings{"KEY_ZONES": zone, "POLICY": "pass 0.0.0.0/0 .;"})
	r.upstream.Follow(func(p *testpeer.Packet) {
		p.Send(gateway.SignReply(testpeer.Reply(p.Bytes, dns.RcodeRefused), p.Bytes))
	})
	r.expect(t, overTCP, mallory.Sign(query()), "SERVFAIL")
	r.expect(t, overTCP, mallory.Sign(update()), "SERVFAIL")
}

// Some servers send an update back whole.
func TestAnUpdateKeepsItsRcodeWhenItsReplyIsTooLong(t *testing.T) {
	r := newRig(t, nil)
	r.upstream.Follow(func(p *testpeer.Packet) {
		reply := testpeer.Reply(p.Bytes, dns.RcodeYXDomain)
		overhead := len(gateway.Sign(reply)) - len(reply)
		p.Send(gateway.SignReply(testpeer.WithSize(reply, wire.Update, wire.MaxSize-overhead), p.Bytes))
	})
	for _, from := range []proxy.Source{overUDP, overTCP} {
		request := alice.Sign(update())
		for range 2 { // The second is a repeat.
			if err := gateway.In(wire.SIGZERO).CheckReply(request, r.expect(t, from, request, "YXDOMAIN")); err != nil {
				t.Errorf("over %s: %v", from.Transport, err)
			}
		}
	}
	r.expect(t, overTCP, alice.Sign(query()), "SERVFAIL")
}

func TestAnUnsignedTCIsRetriedAndNotRelayed(t *testing.T) {
	signer := bob.In(wire.SIGZERO)
	r := newRig(t, testpeer.Settings{"UPSTREAM_SIGN": "none", "UPSTREAM_SIGNER": signer.Name})
	r.upstream.Follow(func(p *testpeer.Packet) {
		if p.Stream {
			signer.Answers(p)
		} else {
			p.Send(testpeer.WithFlags(testpeer.Reply(p.Bytes, dns.RcodeNameError), wire.FlagTC))
		}
	})
	for _, request := range [][]byte{query(), mallory.Sign(query())} {
		r.expect(t, overUDP, request, "NOERROR")
	}
}

func TestARepeatWaitsForTheFirst(t *testing.T) {
	r, request := newRig(t, nil), alice.Sign(update())
	held := r.hold()
	clients := []*client{r.start(overUDP, request)}
	first := <-held
	for range 10 {
		clients = append(clients, r.start(overTCP, request))
	}
	first.Send(gateway.SignReply(testpeer.Reply(first.Bytes, dns.RcodeNXRrset), first.Bytes))
	for _, c := range clients {
		c.expect(t, "NXRRSET")
	}
	if len(held) > 0 {
		t.Error("a repeat was forwarded")
	}
}

func TestAnUpdateThatCannotBeSignedIsNotRemembered(t *testing.T) {
	r := newRig(t, testpeer.Settings{"POLICY": "grant 127.0.0.0/8 zonesub;"})
	request := testpeer.WithSize(testpeer.WithEDNS(update(), 1232), wire.Additional, wire.MaxSize-10)
	for range 2 {
		if why := testpeer.Why(r.expect(t, source("127.0.0.1", proxy.UDP), request, "REFUSED")); !strings.Contains(why, "too large") {
			t.Errorf("the reason is %q", why)
		}
	}
}

func TestAnUpdateIsRememberedWhenTheKeyOfItsReplyCannotBeLookedUp(t *testing.T) {
	server := testpeer.NewCredential("ns.upstream.test", wire.SIGZERO)
	r := newRig(t, testpeer.Settings{
		"UPSTREAM_SIGN": "sigzero", "UPSTREAM_TSIG_KEY": "", "UPSTREAM_SIGNER": server.Name,
		"KEY_RESOLVER": "tcp://" + testpeer.FreeAddr(t).String(),
	}, func(o *proxy.Options) { o.UpdateTimeout = 500 * time.Millisecond })
	r.upstream.Follow(server.Answers)
	request := alice.Sign(update())
	for range 3 {
		r.expect(t, overTCP, request, "SERVFAIL")
	}
	if n := len(r.upstream.Requests()); n != 1 {
		t.Errorf("the upstream got %d requests, want 1", n)
	}
}

func TestCloseEndsEveryRequest(t *testing.T) {
	r := newRig(t, testpeer.Settings{"KEY_ZONES": zone})
	held := r.hold()
	var clients []*client
	for _, request := range [][]byte{
		query(), alice.Sign(query()), alice.Sign(update()), alice.Sign(testpeer.Query(zone, dns.TypeAXFR)), mallory.Sign(query()),
	} {
		clients = append(clients, r.start(overTCP, request))
		<-held
	}
	r.stop()
	for _, c := range clients {
		c.expect(t, "SERVFAIL")
	}
}

func TestStatsCountEachRequestOnce(t *testing.T) {
	r, signed := newRig(t, nil), alice.Sign(update())
	for _, request := range [][]byte{query(), signed, signed, alice.In(wire.TSIG).Forge(query()), mallory.In(wire.SIG0).Sign(query())} {
		r.start(overUDP, request).wait(t)
	}
	if err := r.Drain(t.Context()); err != nil {
		t.Fatal(err)
	}
	want := map[proxy.RequestKind]uint64{
		{Class: "unsigned", Scheme: "none", Outcome: "forwarded"}:    1,
		{Class: "verified", Scheme: "sigzero", Outcome: "forwarded"}: 1,
		{Class: "verified", Scheme: "sigzero", Outcome: "repeated"}:  1,
		{Class: "failed", Scheme: "tsig", Outcome: "rejected"}:       1,
		{Class: "unverifiable", Scheme: "sig0", Outcome: "passed"}:   1,
	}
	s := r.Stats()
	if !maps.Equal(s.Requests, want) || s.Refusals["bad_signature"] != 1 || s.Queries.Count != 3 || s.Privileged.Count != 2 || s.InFlight != 0 {
		t.Errorf("got %+v", s)
	}
}
