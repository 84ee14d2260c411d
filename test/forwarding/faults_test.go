//go:build unix

package forwarding

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// These are faults that other forwarders have had. That of a wildcard listener which
// answers from the wrong address is tested in internal/socket/datagram.

func TestCompressedAnswerDoesNotGrow(t *testing.T) {
	t.Parallel()
	name := strings.Repeat(strings.Repeat("x", 60)+".", 3) + zone
	var records []string
	for i := range 60 {
		records = append(records, fmt.Sprintf("%s A 192.0.2.%d", name, i))
	}
	bind := startBIND(t, records...)
	direct, _ := testpeer.Exchange("udp", bind.Addr, query(name))
	d := start(t, bind.Addr.String(), settings{"CACHE_SIZE": "10"})
	for _, scheme := range unpadded { // All but the first come from the cache.
		if reply := testpeer.Must(d.exchange(scheme, query(name))); len(reply) != len(direct) || wire.Count(reply, wire.Answer) != len(records) {
			t.Errorf("%s: %d bytes, from %d", scheme, len(reply), len(direct))
		}
	}
}

func TestOversizedUDPReplyGivesTC(t *testing.T) {
	t.Parallel()
	const size = 3000
	d, _ := startMocked(t, func(p *testpeer.Packet) { p.Send(testpeer.WithSize(testpeer.Answer(p.Bytes), wire.Answer, size)) })
	plain := testpeer.Query(www, dns.TypeA)
	for room, request := range map[int][]byte{512: plain, size - 1: testpeer.WithEDNS(plain, size-1)} {
		if reply := testpeer.Must(testpeer.Exchange("udp", d.Addr, request)); len(reply) > room || testpeer.Status(reply) != "NOERROR TC" {
			t.Errorf("with room for %d bytes: %s in %d", room, testpeer.Status(reply), len(reply))
		}
	}
	if reply := testpeer.Must(testpeer.Exchange("udp", d.Addr, testpeer.WithEDNS(plain, size))); len(reply) != size {
		t.Errorf("with room for all: %d bytes", len(reply))
	}
	testpeer.Contains(t, testpeer.Dig(t, d.Addr, "+nocookie", www), "Truncated, retrying in TCP mode", fmt.Sprint("rcvd: ", size))
}

func TestPipelinedQueriesAreAllAnsweredWithoutWaiting(t *testing.T) {
	t.Parallel()
	script, release := withholding(t)
	d, _ := startMocked(t, script)
	conns := map[int]testpeer.Line{2: d.dial(), 900: d.dial()}
	for count, conn := range conns {
		stream, waiting := frames(query("slow.test")), map[string]bool{}
		for i := range count - 1 { // Their IDs are all the same.
			name := fmt.Sprintf("n%d.test.", i)
			stream, waiting[name] = append(stream, frames(testpeer.WithID(query(name), 7))...), true
		}
		_, _ = conn.Write(stream)
		for range count - 1 {
			reply := testpeer.Unpack(conn.Receive())
			if len(reply.Answer) != 1 || !waiting[reply.Answer[0].Header().Name] || reply.Id != 7 {
				t.Fatal(reply)
			}
			delete(waiting, reply.Answer[0].Header().Name)
		}
	}
	release()
	for _, conn := range conns {
		testpeer.Contains(t, testpeer.Unpack(conn.Receive()).String(), "slow.test.", testpeer.Address)
	}
}

func TestLateReplyIsNotGivenToALaterQuery(t *testing.T) {
	testpeer.Each(t, []string{"udp", "tcp"}, func(t *testing.T, scheme string) {
		// A signature that the proxy cannot check makes it keep the client's ID.
		for name, request := range map[string][]byte{"unsigned": query(www), "signed": alice.Sign(query(www))} {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				d, mock := startMocked(t, testpeer.Drop, settings{"UPSTREAM_TIMEOUT": "3s"})
				d.expect(scheme, request, "SERVFAIL")
				earlier := mock.Requests()
				mock.Follow(func(p *testpeer.Packet) {
					for _, old := range earlier {
						old.Send(testpeer.Reply(old.Bytes, dns.RcodeNameError))
					}
					nobody.Answers(p)
				})
				d.expect(scheme, request, "NOERROR")
			})
		}
	})
}

func TestOwnAddressAsUpstreamStopsStartUp(t *testing.T) {
	t.Parallel()
	addr := testpeer.FreeAddr(t).String()
	p := testpeer.Start(t, settings{"LISTEN": addr, "UPSTREAM": addr}.Command(t))
	if code := p.Wait(); code != 2 {
		t.Errorf("exit code %d", code)
	}
	testpeer.Contains(t, p.Log(), "SIG0PROXY_UPSTREAM: forwarding loop")
}

func TestLoopIsDetectedAndSaid(t *testing.T) {
	testpeer.Each(t, []string{"its own name", "dnsdist", "Unbound", "sig0proxy"}, func(t *testing.T, through string) {
		addr := testpeer.FreeAddr(t)
		upstream := fmt.Sprint("localhost:", addr.Port())
		switch through {
		case "dnsdist":
			upstream = testpeer.Dnsdist(t, backend(addr, "")).Addr.String()
		case "Unbound":
			upstream = testpeer.Unbound(t, "", forwardTo(addr)).Addr.String()
		case "sig0proxy":
			upstream = start(t, addr.String(), settings{"HEALTH_INTERVAL": "0"}).Addr.String()
		}
		d := start(t, upstream, settings{"LISTEN": addr.String() + "," + onIPv6(addr).String()})
		d.AwaitLog(t, "the upstream sends our queries back to us; it is not used")
		d.Await(t, "a query to be refused", func() bool { return strings.Contains(testpeer.Dig(t, addr, www), "(forwarding loop)") })
		d.awaitMetric("requests_in_flight", 0)
	})
}

func TestOddQueriesSurvive(t *testing.T) {
	t.Parallel()
	bind := startBIND(t, `a\.b TYPE65123 \# 3 c00cff`)
	relay := testpeer.NewRelay(t, bind.Addr)
	d := start(t, relay.Addr.String(), settings{"CACHE_SIZE": "10"})
	for _, name := range []string{`A\.b.ExAmPlE.tEsT.`, `a\.B.eXaMpLe.TeSt.`} { // The second comes from the cache.
		testpeer.Contains(t, testpeer.Dig(t, d.Addr, name, "TYPE65123"), ";"+name, `\# 3 C00CFF`)
	}
	testpeer.Contains(t, testpeer.Dig(t, d.Addr, "a.b."+zone, "TYPE65123"), "NXDOMAIN")

	m := new(dns.Msg).SetQuestion(`A\.b\000.ExAmPlE.tEsT.`, 65123).SetEdns0(1232, true)
	m.Zero, m.IsEdns0().Option = true, []dns.EDNS0{&dns.EDNS0_LOCAL{Code: 65001, Data: []byte("unknown")}}
	request := testpeer.Must(m.Pack())
	relay.OnRequest(func(p *testpeer.Packet) {
		if !bytes.Equal(p.Bytes[2:], request[2:]) {
			t.Errorf("the upstream got %x, want %x", p.Bytes, request)
		}
		testpeer.Pass(p)
	})
	relay.OnReply(func(p *testpeer.Packet) {
		p.Send(slices.Concat(p.Bytes[:2], testpeer.WithFlags(request, wire.FlagQR)[2:]))
	})
	for _, scheme := range unpadded {
		if reply := testpeer.Must(d.exchange(scheme, request)); !bytes.Equal(reply, testpeer.WithFlags(request, wire.FlagQR)) {
			t.Errorf("%s: the client got %x for %x", scheme, reply, request)
		}
	}
}

func TestLosingOneOfTwoUpstreamsLosesNoQuery(t *testing.T) {
	// A stopped process stands for a host that has gone without a word.
	signals := map[string]syscall.Signal{"killed": syscall.SIGKILL, "stopped": syscall.SIGSTOP}
	testpeer.Each(t, []string{"killed", "stopped"}, func(t *testing.T, how string) {
		first, second := startBIND(t), startBIND(t)
		d := start(t, first.Addr.String()+","+second.Addr.String(), settings{"UPSTREAM_SELECT": "order"})
		once := func() error { // Unlike a real client, it never asks again.
			began := time.Now()
			reply, err := testpeer.Exchange("udp", d.Addr, query(www))
			if took := time.Since(began); took > 100*time.Millisecond {
				t.Logf("a query took %v", took)
			}
			if err == nil && wire.Count(reply, wire.Answer) != 1 {
				err = fmt.Errorf("%s: %s", testpeer.Status(reply), testpeer.Why(reply))
			}
			return err
		}
		up := fmt.Sprintf(`upstream_up{route="default",upstream="%s"}`, first.Addr)
		load := steadily(t, once, once, once, once, d.asking("tcp"), d.asking("tcp"))
		d.awaitMetric(up, 1)
		first.Signal(signals[how])
		d.awaitMetric(up, 0)
		load.flow(20)

		load.stop() // BIND answers SERVFAIL while it loads the zone.
		first.Kill()
		first.Restart(t)
		d.awaitMetric(up, 1)
		testpeer.Contains(t, d.Log(), "upstream is down", "upstream is up")
	})
}
