package integration

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/format/xfr"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// transferOver returns the messages of a reply, and whether they make a whole zone.
func transferOver(t *testing.T, l testpeer.Line, request []byte) (messages [][]byte, whole bool) {
	t.Helper()
	l.Send(request)
	for progress := xfr.Follow(testpeer.Scan(request)); !progress.Done(); {
		messages = append(messages, l.Receive())
		testpeer.NoError(t, progress.Add(testpeer.Scan(messages[len(messages)-1])))
	}
	return messages, wire.Rcode(messages[len(messages)-1]) == dns.RcodeSuccess
}

func axfr() []byte { return testpeer.Query(zone, dns.TypeAXFR) }

// zoneIn returns a transfer of count messages, with a record in each.
func zoneIn(count int, request []byte) (messages [][]byte) {
	for i := range count {
		record := fmt.Sprintf("h%d.%s TXT %[1]d", i, zone)
		if i == 0 || i == count-1 {
			record = testpeer.SOA(zone, 9)
		}
		messages = append(messages, testpeer.Reply(request, dns.RcodeSuccess, record))
	}
	return messages
}

// streams is the script of an upstream that signs each message but those that skip picks.
func streams(signer credential, messages func(request []byte) [][]byte, skip func(i int) bool) testpeer.Script {
	return func(p *testpeer.Packet) {
		chain := signer.Chain(p.Bytes)
		for i, msg := range messages(p.Bytes) {
			if skip != nil && skip(i) {
				p.Send(chain.Skip(msg))
			} else {
				p.Send(chain.Sign(msg))
			}
		}
	}
}

func inMessages(count int) func([]byte) [][]byte {
	return func(request []byte) [][]byte { return zoneIn(count, request) }
}

// secondary has a long name, so that every signature for it is longer than the upstream's.
var secondary = testpeer.NewCredential(strings.Repeat("s", 60)+"."+zone, wire.TSIG)

// A pairing is a client's scheme and an upstream's, with a relay before the upstream.
type pairing struct {
	client, signer credential
	upstream       *testpeer.Mock
	relay          *testpeer.Relay
	proxy          *testpeer.Server
}

func newPairing(t *testing.T, upstream wire.Scheme) pairing {
	p := pairing{signer: primary.In(upstream), upstream: testpeer.NewMock(t, testpeer.Drop)}
	if upstream == wire.TSIG {
		p.signer = gateway
	}
	p.relay = testpeer.NewRelay(t, p.upstream.Addr)
	p.proxy = startGateway(t, p.relay.Addr, gateway.In(upstream).AsSigner(t), testpeer.Trusting(t, primary, secondary, secondary.In(wire.SIG0)),
		settings{"UPSTREAM_SIGNER": primary.Name, "POLICY": "grant * transfer *; pass 127.0.0.1 .;", "IDLE_TIMEOUT": "10m"})
	return p
}

func eachPairing(t *testing.T, test func(*testing.T, pairing)) {
	testpeer.Each(t, testpeer.Schemes, func(t *testing.T, upstream wire.Scheme) {
		p := newPairing(t, upstream)
		for _, scheme := range testpeer.Schemes {
			p.client = secondary.In(scheme)
			t.Run("to "+scheme.String(), func(t *testing.T) { test(t, p) })
		}
	})
}

// fetch checks every signature that the client gets. A transfer that is not whole must
// end with SERVFAIL and, once begun, with its connection.
func (p pairing) fetch(t *testing.T, query []byte, wantWhole bool) [][]byte {
	t.Helper()
	request, l := p.client.Sign(query), tcp(t, p.proxy)
	messages, whole := transferOver(t, l, request)
	testpeer.NoError(t, signedFor(p.client).CheckReply(request, messages...))
	for _, msg := range messages {
		if wire.ID(msg) != wire.ID(request) || testpeer.Scan(msg).Signatures != 1 {
			t.Errorf("a message has ID %d and %d signatures", wire.ID(msg), testpeer.Scan(msg).Signatures)
		}
	}
	if status := testpeer.Status(messages[len(messages)-1]); whole != wantWhole || !whole && status != "SERVFAIL" {
		t.Fatalf("it ended with %s after %d messages", status, len(messages))
	}
	if !whole && len(messages) > 1 {
		l.ExpectClosed()
	}
	return messages
}

func sameData(t *testing.T, got, want [][]byte) {
	t.Helper()
	if got, want := dataOf(got...), dataOf(want...); !slices.Equal(got, want) {
		t.Errorf("got %.60q, want %.60q", got, want)
	}
}

func TestTransfersInEachPairing(t *testing.T) {
	eachPairing(t, func(t *testing.T, p pairing) {
		p.upstream.Follow(streams(p.signer, inMessages(6), nil))
		sameData(t, p.fetch(t, axfr(), true), zoneIn(6, axfr()))

		differences := func(request []byte) [][]byte {
			soa := func(serial uint32) string { return testpeer.SOA(zone, serial) }
			return [][]byte{
				testpeer.Reply(request, 0, soa(9)), testpeer.Reply(request, 0, soa(7), zone+" TXT old", soa(8), soa(8), soa(9)),
				testpeer.Reply(request, 0, zone+" TXT new", soa(9)),
			}
		}
		p.upstream.Follow(streams(p.signer, differences, nil))
		sameData(t, p.fetch(t, testpeer.IXFR(zone, 7), true), differences(axfr()))
	})
}

// The upstream keeps the connection open, so only the SOA can show the end.
func TestASingleSOAEndsAnIXFR(t *testing.T) {
	eachPairing(t, func(t *testing.T, p pairing) {
		p.upstream.Follow(streams(p.signer, inMessages(1), nil))
		query := testpeer.IXFR(zone, 9)
		p.fetch(t, query, true)
		if l := lineAbout(t, p.proxy, query); l.text("outcome") != "forwarded" || l.text("records") != "1" {
			t.Errorf("the log says %s", l)
		}
	})
}

func TestAFullMessageIsSplit(t *testing.T) {
	eachPairing(t, func(t *testing.T, p pairing) {
		overhead := len(p.signer.Sign(axfr())) - len(axfr())
		full := func(request []byte) [][]byte {
			m := testpeer.Unpack(testpeer.Reply(request, 0, testpeer.SOA(zone, 9)))
			m.Compress = true
			padding := &dns.RFC3597{Hdr: dns.RR_Header{Name: zone, Rrtype: 65280, Class: dns.ClassINET}}
			m.Answer = append(m.Answer, padding)
			for i := range 20 {
				m.Answer = append(m.Answer, testpeer.Must(dns.NewRR(fmt.Sprintf("h%d.%s MX 1 mail.%[2]s", i, zone))))
			}
			m.Answer = append(m.Answer, m.Answer[0])
			for missing := 1; missing != 0; padding.Rdata = strings.Repeat("00", len(padding.Rdata)/2+missing) {
				missing = wire.MaxSize - overhead - len(testpeer.Must(m.Pack()))
			}
			return [][]byte{testpeer.Must(m.Pack())}
		}
		p.upstream.Follow(streams(p.signer, full, nil))
		messages := p.fetch(t, axfr(), true)
		if sameData(t, messages, full(axfr())); len(messages) != 2 {
			t.Errorf("%d messages, want 2", len(messages))
		}
	})
}

func TestATransferThatIsCutOrTamperedWithNeverLooksWhole(t *testing.T) {
	const count = 6
	eachPairing(t, func(t *testing.T, p pairing) {
		p.upstream.Follow(streams(p.signer, inMessages(count), nil))
		for name, c := range map[string]struct {
			n      int
			script testpeer.Script
			// sound is how many messages can be vouched for.
			sound int
		}{
			"the first altered":  {1, testpeer.Alter, 0},
			"the first stripped": {1, testpeer.Strip, 0},
			"one altered":        {3, testpeer.Alter, 2},
			"one stripped":       {3, testpeer.Strip, 2},
			"one dropped":        {3, testpeer.Drop, 2},
			"one doubled":        {3, testpeer.Double, 3},
			"cut midway":         {3, testpeer.Cut, 2},
			"the last altered":   {count, testpeer.Alter, count - 1},
			"the last stripped":  {count, testpeer.Strip, count - 1},
			"cut before the end": {count, testpeer.Cut, count - 1},
		} {
			t.Run(name, func(t *testing.T) {
				// What is left of an earlier transfer must not be counted.
				query, script := testpeer.Query(fresh(zone), dns.TypeAXFR), testpeer.Nth(c.n, c.script)
				p.relay.OnReply(func(packet *testpeer.Packet) {
					if testpeer.Scan(packet.Bytes).QName() == testpeer.Scan(query).QName() {
						script(packet)
					}
				})
				sameData(t, p.fetch(t, query, false), zoneIn(count, query)[:c.sound])
			})
		}
	})
}

func TestATransferThatTheUpstreamAbortsEndsTheConnection(t *testing.T) {
	t.Parallel()
	p := newPairing(t, wire.TSIG)
	p.client = secondary
	p.upstream.Follow(streams(gateway, func(request []byte) [][]byte {
		return append(zoneIn(4, request)[:3], testpeer.Reply(request, dns.RcodeServerFailure))
	}, nil))
	p.fetch(t, axfr(), false)
}

func TestUnsignedMessagesInATSIGTransfer(t *testing.T) {
	testpeer.Each(t, testpeer.Schemes, func(t *testing.T, scheme wire.Scheme) {
		p := newPairing(t, wire.TSIG)
		p.client = secondary.In(scheme)
		between := func(count int) testpeer.Script {
			return streams(gateway, inMessages(count+2), func(i int) bool { return i > 0 && i <= count })
		}
		p.upstream.Follow(between(99))
		sameData(t, p.fetch(t, axfr(), true), zoneIn(101, axfr()))

		p.relay.OnReply(testpeer.Nth(50, testpeer.Alter))
		sameData(t, p.fetch(t, axfr(), false), zoneIn(1, axfr()))

		p.upstream.Follow(between(100))
		sameData(t, p.fetch(t, axfr(), false), zoneIn(1, axfr()))
	})
}

// Its client hashes unsigned messages as they arrive, so even the ID must stay.
func TestAPassedTransferIsUntouched(t *testing.T) {
	t.Parallel()
	p, stranger := newPairing(t, wire.TSIG), mallory.In(wire.TSIG)
	request := stranger.Sign(axfr())
	chain, sent := stranger.Chain(request), zoneIn(3, request)
	sent = [][]byte{chain.Sign(sent[0]), chain.Skip(sent[1]), chain.Sign(sent[2])}
	p.upstream.Follow(streams(nobody, func([]byte) [][]byte { return sent }, nil))
	got, _ := transferOver(t, tcp(t, p.proxy), request)
	if !slices.EqualFunc(got, sent, bytes.Equal) || !bytes.Equal(arrival(p.upstream, request), request) {
		t.Errorf("%x was relayed as %x", sent, got)
	}
}

func TestDigTransfersFromRealServers(t *testing.T) {
	testpeer.Each(t, authorities, func(t *testing.T, a authority) {
		var records []string
		for i := range 2000 {
			records = append(records, fmt.Sprintf("h%d TXT %s", i, strings.Repeat("x", 100)))
		}
		server := a.serve(t, records...)
		gw := startGateway(t, server.Addr, settings{"POLICY": aliceMayDoAnything + "grant sidecar.example.test transfer example.test;"})
		udp(t, gw).Expect(alice.Sign(testpeer.Update(zone, "add new A 192.0.2.1")), "NOERROR")

		key := []string{"-k", alice.TSIG.File(t)}
		for proxy, args := range map[*testpeer.Server][]string{
			gw: key, startSidecar(t, gw.Addr, wire.SIGZERO): nil, startSidecar(t, gw.Addr, wire.SIG0): nil,
		} {
			for qtype, records := range map[string]int{"AXFR": 2005, "IXFR=1": 5, "IXFR=2": 1} {
				out := testpeer.Dig(t, proxy.Addr, append(args, zone, qtype)...)
				if !strings.Contains(out, fmt.Sprintf("XFR size: %d records", records)) || strings.Contains(out, "Couldn't verify") {
					t.Errorf("%s %s ends with:\n%s", qtype, args, out[max(0, len(out)-600):])
				}
			}
		}
		testpeer.Contains(t, testpeer.Dig(t, gw.Addr, "-k", bob.TSIG.File(t), zone, "AXFR"), "Transfer failed")
	})
}

// peakMemory returns the most that a process has had resident, in MiB.
func peakMemory(t *testing.T, p *testpeer.Server) int {
	peak, err := testpeer.Memory(p.PID(), "VmHWM")
	if err != nil {
		t.Skipf("memory cannot be measured here: %v", err)
	}
	return peak >> 20
}

func TestAMillionRecordsAndASlowReader(t *testing.T) {
	t.Parallel()
	const (
		perMessage, messages = 500, 2000
		// The zone is over 100 MiB.
		mostGrowthMiB = 32
	)
	var stalledAt atomic.Int64
	upstream := testpeer.NewMock(t, func(p *testpeer.Packet) {
		if !testpeer.Scan(p.Bytes).IsTransfer() {
			gateway.Answers(p)
			return
		}
		chain, body, stalls := gateway.Chain(p.Bytes), testpeer.Reply(p.Bytes, 0), testpeer.Scan(p.Bytes).QName().String() != zone
		for range perMessage {
			body = testpeer.WithSize(body, wire.Answer, len(body)+112)
		}
		soa := testpeer.Reply(p.Bytes, 0, testpeer.SOA(zone, 9))
		open := p.Send(chain.Sign(soa))
		for i := 0; i < messages && open; i++ {
			if open = p.Send(chain.Sign(body)); stalls {
				stalledAt.Add(1)
			}
		}
		p.Send(chain.Sign(soa))
	})
	proxy := startGateway(t, upstream.Addr, settings{"IDLE_TIMEOUT": "10m"})
	before := peakMemory(t, proxy)

	tcp(t, proxy).Send(alice.Sign(testpeer.Query("unread.test", dns.TypeAXFR))).Receive()
	l, records := tcp(t, proxy).Send(alice.In(wire.TSIG).Sign(axfr())), 0
	for range messages + 2 {
		records += wire.Count(l.Receive(), wire.Answer)
	}
	udp(t, proxy).Expect(freshQuery(), "NOERROR")
	tcp(t, proxy).Expect(alice.Sign(privileged["UPDATE"](zone)), "NOERROR")

	after := peakMemory(t, proxy)
	t.Logf("peak memory went from %d to %d MiB; the unread transfer stands at message %d", before, after, stalledAt.Load())
	if records != perMessage*messages+2 || after-before > mostGrowthMiB || stalledAt.Load() == messages {
		t.Errorf("%d records arrived", records)
	}
}
