package forwarding

import (
	"bytes"
	"context"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/command/client"
	"github.com/sig0proxy/sig0proxy/internal/format/doq"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestKdigOverQUIC(t *testing.T) {
	t.Parallel()
	key := testpeer.NewCredential("kdig."+zone, wire.TSIG)
	d := start(t, startBIND(t).Addr.String(), testpeer.Trusting(t, key))
	args := []string{"+tls-ca=" + d.ca.File, "+tls-hostname=dns.test", "+quic", www} // A later +tls-ca would undo +quic.
	for _, addr := range []netip.AddrPort{d.at["quic"], onIPv6(d.at["quic"])} {
		testpeer.Contains(t, testpeer.MustKdig(t, addr, args...), "QUIC session", "NOERROR; id: 0", "\t"+testpeer.Address+"\n", "Received 468 B")
	}
	out := testpeer.MustKdig(t, d.at["quic"], append(args, "-y", key.TSIG.Algorithm+":"+key.TSIG.Name+":"+key.TSIG.Secret)...)
	if testpeer.Contains(t, out, "TSIG PSEUDOSECTION", "\t"+testpeer.Address+"\n", "Received 468 B"); strings.Contains(out, "WARNING") {
		t.Error(out)
	}
	d.awaitMetric(`requests_total{class="verified",outcome="forwarded",scheme="tsig"}`, 1)
}

func hasOption(msg []byte, code uint16) bool {
	_, found := testpeer.Scan(msg).Option(code)
	return found
}

func withKeepalive(msg []byte) []byte {
	return testpeer.Scan(msg).WithOption(nil, dns.EDNS0TCPKEEPALIVE, nil)
}

// The far proxy has none of the keys, so what the mock sees is what came over QUIC.
func TestWhatIsSentOverQUICIsPaddedUnderItsSignature(t *testing.T) {
	testpeer.Each(t, []wire.Scheme{wire.TSIG, wire.SIG0, wire.SIGZERO}, func(t *testing.T, scheme wire.Scheme) {
		signer := sidecar.In(scheme)
		far, mock := startMocked(t, func(p *testpeer.Packet) {
			padded := testpeer.Scan(testpeer.Answer(p.Bytes)).WithOption(nil, dns.EDNS0PADDING, make([]byte, 99))
			p.Send(signer.SignReply(padded, p.Bytes))
		}, settings{"POLICY": "pass 127.0.0.0/8 example.test;"})
		d := start(t, far.url("quic"), signer.AsSigner(t), settings{
			"UPSTREAM_CA_FILE": far.ca.File, "UPSTREAM_SIGN_QUERIES": "true", "POLICY": "grant 127.0.0.0/8 zonesub;",
		})
		for _, request := range [][]byte{testpeer.Query(www, dns.TypeA), withKeepalive(query(www)), update("new")} {
			reply := d.dial().Expect(testpeer.WithID(request, 7), "NOERROR")
			if testpeer.Scan(reply).HasEDNS() != testpeer.Scan(request).HasEDNS() || hasOption(reply, dns.EDNS0PADDING) {
				t.Errorf("the client got\n%v", testpeer.Unpack(reply))
			}
			sent := mock.TakeRequests()[0].Bytes
			if testpeer.NoError(t, signer.Check(sent)); len(sent)%doq.QueryBlock != 0 || doq.HasKeepalive(sent) {
				t.Errorf("%d bytes were sent:\n%x", len(sent), sent)
			}
			original := testpeer.Scan(sent).OriginalID()
			if scheme == wire.TSIG {
				original = testpeer.Unpack(sent).IsTsig().OrigId
			}
			if want := map[wire.Scheme]uint16{wire.TSIG: 7, wire.SIGZERO: 7}[scheme]; original != want {
				t.Errorf("the Original ID is %d, want %d", original, want)
			}
		}
	})
}

func TestRepliesOverQUICArePaddedUnderTheirSignature(t *testing.T) {
	t.Parallel()
	host := testpeer.NewCredential(gatewayName, wire.SIGZERO)
	d, _ := startMocked(t, func(p *testpeer.Packet) { p.Send(withKeepalive(testpeer.Answer(p.Bytes))) },
		host.AsHost(t), testpeer.Trusting(t, alice, alice.In(wire.TSIG)))
	for _, scheme := range testpeer.Schemes {
		signer := map[bool]testpeer.Credential{true: host, false: alice}[scheme.PublicKey()].In(scheme)
		for _, unsigned := range [][]byte{query(www), update("denied")} {
			request := alice.In(scheme).Sign(testpeer.WithID(unsigned, 0))
			reply := testpeer.Must(d.exchange("quic", request))
			if len(reply)%doq.ReplyBlock != 0 {
				t.Errorf("%s: the reply has %d bytes", scheme, len(reply))
			}
			if scheme != wire.Unsigned {
				testpeer.NoError(t, signer.CheckReply(request, reply))
			}
		}
	}
	if reply := testpeer.Must(d.exchange("quic", testpeer.Query(www, dns.TypeA))); hasOption(reply, dns.EDNS0PADDING) {
		t.Error("a client without EDNS got padding")
	}
}

func TestUntouchedRequestsOverQUIC(t *testing.T) {
	t.Parallel()
	pass := settings{"POLICY": "pass 127.0.0.0/8 example.test;"}
	far, mock := startMocked(t, nobody.Answers, pass)
	d := start(t, far.url("quic"), pass, settings{"UPSTREAM_CA_FILE": far.ca.File})
	for _, c := range []struct {
		scheme    wire.Scheme
		id        uint16
		keepalive bool
		passes    bool
	}{
		{wire.Unsigned, 7, false, true}, {wire.Unsigned, 7, true, true},
		{wire.TSIG, 7, false, true}, {wire.TSIG, 7, true, false},
		{wire.SIGZERO, 7, false, true},
		{wire.SIG0, 0, false, true}, {wire.SIG0, 7, false, false},
	} {
		bare := testpeer.WithID(update("new"), c.id)
		request := alice.In(c.scheme).Sign(map[bool][]byte{true: withKeepalive(bare), false: bare}[c.keepalive])
		reply := testpeer.Must(d.exchange("tcp", request))
		switch sent := mock.TakeRequests(); {
		case !c.passes:
			if len(sent) > 0 || wire.Rcode(reply) != dns.RcodeRefused || !strings.Contains(testpeer.Why(reply), "QUIC cannot carry") {
				t.Errorf("%+v: %s: %s, and %d were sent", c, testpeer.Status(reply), testpeer.Why(reply), len(sent))
			}
		case len(sent) != 1 || testpeer.Status(reply) != "NOERROR":
			t.Errorf("%+v: %s, and %d were sent", c, testpeer.Status(reply), len(sent))
		case c.scheme != wire.Unsigned:
			testpeer.NoError(t, alice.In(c.scheme).Check(sent[0].Bytes))
		case !bytes.Equal(sent[0].Bytes[2:], bare[2:]):
			t.Errorf("%+v: sent %x", c, sent[0].Bytes)
		}
	}
}

func TestAnUntouchedReplyNeverBringsKeepaliveOntoQUIC(t *testing.T) {
	for scheme, want := range map[wire.Scheme]string{wire.Unsigned: "NOERROR", wire.SIGZERO: "SERVFAIL"} {
		d, _ := startMocked(t, func(p *testpeer.Packet) {
			p.Send(alice.In(scheme).SignReply(withKeepalive(testpeer.Answer(p.Bytes)), p.Bytes))
		}, settings{"POLICY": "pass 127.0.0.0/8 example.test;"})
		d.expect("quic", update("new"), want)
	}
}

func TestKEYsAreLookedUpOverQUIC(t *testing.T) {
	t.Parallel()
	bind := startBIND(t, alice.Key.Public().String())
	resolver := start(t, bind.Addr.String())
	d := start(t, bind.Addr.String(), settings{
		"KEY_RESOLVER": resolver.url("quic"), "KEY_RESOLVER_CA_FILE": resolver.ca.File, "KEY_ZONES": zone,
		"UPSTREAM_TSIG_KEY": zoneKey.File(t), "POLICY": "grant alice.example.test zonesub;",
	})
	d.expect("udp", alice.Sign(update("new")), "NOERROR")
	testpeer.Contains(t, testpeer.Dig(t, bind.Addr, "new."+zone, "CNAME"), "ANSWER: 1")
}

func TestCheckAndCommandsOverQUIC(t *testing.T) {
	t.Parallel()
	key, bind, own := newGatewayKey(t), startBIND(t), testpeer.NewKeyPair(t, "own."+zone, "ED25519")
	gateway := startGateway(t, bind, key.Private, settings{"TRUSTED_KEYS": own.Public, "POLICY": "grant own.example.test zonesub;"})
	run := func(s settings, stdin string, args ...string) string {
		cmd := s.Command(t, args...)
		cmd.Stdin = strings.NewReader(stdin)
		out, err := cmd.CombinedOutput()
		return fmt.Sprintf("%s\nerror: %v", out, err)
	}
	flags := []string{"@" + gateway.url("quic"), "--trust", key.Public, "--timeout", waitLimit.String()}
	testpeer.Contains(t, run(nil, "zone "+zone+"\nadd new."+zone+" 60 TXT over-quic\nsend\n", append([]string{"update", "-k", own.Private}, flags...)...), "error: <nil>")
	testpeer.Contains(t, run(nil, "", append([]string{"query", "new." + zone, "TXT"}, flags...)...), "over-quic", "TLS by "+gatewayName, "error: <nil>")

	checked := settings{"UPSTREAM": gateway.url("quic"), "UPSTREAM_SIGNER": gatewayName, "TRUSTED_KEYS": key.Public, "UPSTREAM_TIMEOUT": waitLimit.String()}
	testpeer.Contains(t, run(checked, "", "check"), gateway.url("quic"), "error: <nil>")
	checked["TRUSTED_KEYS"] = newGatewayKey(t).Public
	testpeer.Contains(t, run(checked, "", "check"), "holds no trusted KEY", "error: exit status 1")
}

func TestLosingOneOfTwoQUICUpstreamsLosesNoQuery(t *testing.T) {
	ends := map[string]func(*daemon){"killed": (*daemon).Kill, "drained": func(d *daemon) { d.Stop() }}
	testpeer.Each(t, []string{"killed", "drained"}, func(t *testing.T, how string) {
		key, bind := newGatewayKey(t), startBIND(t)
		first, second := startGateway(t, bind, key.Private), startGateway(t, bind, key.Private)
		d := startSidecar(t, first.url("quic")+","+second.url("quic"), settings{"TRUSTED_KEYS": key.Public, "UPSTREAM_SELECT": "order"})
		load := steadily(t, d.asking("udp"), d.asking("udp"), d.asking("tcp"))
		ends[how](first)
		d.awaitMetric(fmt.Sprintf(`upstream_up{route="default",upstream="%s"}`, first.url("quic")), 0)
		load.flow(20)
		d.expect("udp", update("new"), "NOERROR")
	})
}

func TestAMillionRecordsOverQUICAllocateLittle(t *testing.T) {
	if testpeer.RaceEnabled() {
		t.Skip("the race detector makes QUIC too slow for this")
	}
	t.Parallel()
	// The zone is over 100 MiB.
	const perMessage, messages, mostGrowth = 500, 2000, 32 << 20
	mock := testpeer.NewMock(t, func(p *testpeer.Packet) {
		if !testpeer.Scan(p.Bytes).IsTransfer() {
			nobody.Answers(p)
			return
		}
		body, soa := testpeer.Reply(p.Bytes, 0), testpeer.Reply(p.Bytes, 0, testpeer.SOA(zone, 9))
		for range perMessage {
			body = testpeer.WithSize(body, wire.Answer, len(body)+112)
		}
		for i, open := 0, p.Send(soa); i < messages && open; i++ {
			open = p.Send(body)
		}
		p.Send(soa)
	})
	key, patient := newGatewayKey(t), settings{"IDLE_TIMEOUT": "10m", "TRANSFER_TIMEOUT": "20m"}
	gateway := startGateway(t, &testpeer.Server{Addr: mock.Addr}, key.Private, patient,
		settings{"UPSTREAM_TSIG_KEY": "", "POLICY": "grant sidecar.example.test transfer *;"})
	d := startSidecar(t, gateway.url("quic"), patient, settings{"TRUSTED_KEYS": key.Public, "POLICY": "grant 127.0.0.0/8 transfer *;"})
	resolves(t, d.Addr)
	peaks := func() (both [2]int) {
		for i, proxy := range []*daemon{d, gateway} {
			both[i], _ = testpeer.Memory(proxy.PID(), "VmHWM") // It is 0 where it cannot be measured.
		}
		return both
	}
	before := peaks()

	d.dial().Send(testpeer.Query("unread.test", dns.TypeAXFR)).Receive()
	l, records := d.dial().Send(testpeer.Query(zone, dns.TypeAXFR)), 0
	for range messages + 2 {
		records += wire.Count(l.Receive(), wire.Answer)
	}
	after := peaks()
	t.Logf("peak memory of the sidecar went from %d to %d MiB, and of the gateway from %d to %d", before[0]>>20, after[0]>>20, before[1]>>20, after[1]>>20)
	if records != perMessage*messages+2 || max(after[0]-before[0], after[1]-before[1]) > mostGrowth {
		t.Errorf("%d records arrived", records)
	}
}

func TestATransferOverQUICThatBreaksOffNeverLooksWhole(t *testing.T) {
	t.Parallel()
	d, _ := startMocked(t, func(p *testpeer.Packet) {
		p.Send(testpeer.Reply(p.Bytes, 0, testpeer.SOA(zone, 9), www+" 60 A 192.0.2.1"))
		p.HangUp()
	}, settings{"POLICY": "grant 127.0.0.0/8 transfer *;", "HEALTH_INTERVAL": "0"})
	c := client.Client{Server: testpeer.Must(client.ParseServer(d.url("quic"))), RootCAs: d.ca.Pool, Timeout: waitLimit}
	err := c.Transfer(context.Background(), testpeer.Query(zone, dns.TypeAXFR), func(*client.Reply) {})
	testpeer.Contains(t, fmt.Sprint(err), "SERVFAIL")
}
