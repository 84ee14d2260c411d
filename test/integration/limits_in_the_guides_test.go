package integration

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// The scenarios here hold the guides to what they say can and cannot be done.

func TestOnlySIG0BreaksAtDnsdist(t *testing.T) {
	t.Parallel()
	server := bind.serve(t)
	balancer := testpeer.Dnsdist(t, fmt.Sprintf("newServer({address=%q}):setUp()", startGateway(t, server.Addr).Addr))
	add := func(l testpeer.Line, scheme wire.Scheme, status string, want ...string) {
		t.Helper()
		name := fresh("lab")
		// dnsdist counts its own IDs up from 0, and will not reach this one.
		l.Expect(alice.In(scheme).Sign(testpeer.WithID(testpeer.Update(zone, "add "+name+" A 192.0.2.1"), 0xABCD)), status)
		holds(t, server, name, dns.TypeA, want...)
	}
	for _, l := range []testpeer.Line{udp(t, balancer), tcp(t, balancer)} {
		add(l, wire.TSIG, "NOERROR", "192.0.2.1")
		add(l, wire.SIGZERO, "NOERROR", "192.0.2.1")
		add(l, wire.SIG0, "NOTAUTH")
	}
}

func TestPassDoesNotExcuseAWrongClock(t *testing.T) {
	t.Parallel()
	b := newBench(t, wire.TSIG)
	for _, skew := range []time.Duration{-time.Hour, time.Hour} {
		update := func(c credential, scheme wire.Scheme) []byte {
			return c.In(scheme).Skewed(skew).Sign(privileged["UPDATE"](fresh("passed.test")))
		}
		b.check(t, udp, cell{"a stranger's SIG(0)", update(mallory, wire.SIG0), nothing, "NOTAUTH", nobody})
		b.check(t, udp, cell{"a stranger's SIGZERO", update(mallory, wire.SIGZERO), nothing, "NOTAUTH BADTIME", nobody})
		b.check(t, udp, cell{"a stranger's TSIG", update(mallory, wire.TSIG), untouched, "NOERROR", nobody})
		b.check(t, udp, cell{"a client's TSIG", update(alice, wire.TSIG), nothing, "NOTAUTH BADTIME", nobody})
	}
}

func TestAFudgeAbove1800IsRefused(t *testing.T) {
	t.Parallel()
	server := bind.serve(t)
	proxy := startGateway(t, server.Addr)
	for fudge, want := range map[uint16]struct {
		status string
		data   []string
	}{1800: {"NOERROR", []string{"192.0.2.1"}}, 1801: {"NOTAUTH BADTIME", nil}} {
		name := fresh("lab")
		update := testpeer.Unpack(testpeer.Update(zone, "add "+name+" A 192.0.2.1")).SetTsig(alice.Name, dns.HmacSHA256, fudge, time.Now().Unix())
		request, _, err := dns.TsigGenerate(update, alice.TSIG.Secret, "", false)
		testpeer.NoError(t, err)
		udp(t, proxy).Expect(request, want.status)
		holds(t, server, name, dns.TypeA, want.data...)
	}
}

// The messages are shaped like those of "nsupdate -g": a TKEY query under the name of the
// key to be made, and then an update under that key. Its fudge is the server's to judge.
func TestGSSTSIGGoesThroughUnderPass(t *testing.T) {
	t.Parallel()
	const algorithm, key = "gss-tsig.", "1234.sig-ns.passed.test."
	header := func(rrtype uint16) dns.RR_Header {
		return dns.RR_Header{Name: key, Rrtype: rrtype, Class: dns.ClassANY}
	}
	negotiation := testpeer.WithRecord(testpeer.Query(key, dns.TypeTKEY), wire.Additional,
		&dns.TKEY{Hdr: header(dns.TypeTKEY), Algorithm: algorithm, Mode: 3, KeySize: 700, Key: strings.Repeat("60", 700)})
	update := privileged["UPDATE"]("passed.test")
	update = testpeer.WithRecord(update, wire.Additional, &dns.TSIG{
		Hdr: header(dns.TypeTSIG), Algorithm: algorithm, TimeSigned: uint64(time.Now().Unix()), Fudge: 36000,
		MACSize: 28, MAC: strings.Repeat("04", 28), OrigId: wire.ID(update),
	})

	b := newBench(t, wire.TSIG)
	for _, request := range [][]byte{negotiation, update} {
		tcp(t, b.proxy).Expect(request, "NOERROR")
		if got := arrival(b.upstream, request); got == nil || !slices.Equal(got[2:], request[2:]) {
			t.Errorf("it arrived as\n%x, not\n%x", got, request)
		}
	}
}

// Draft 5.2 and RFC 8945, 5.3 would have TC and RCODE 0.
func TestAnUpdatesLongReplyIsCutToItsRcode(t *testing.T) {
	t.Parallel()
	proxy := startGateway(t, testpeer.NewMock(t, func(p *testpeer.Packet) {
		reply := testpeer.WithSize(testpeer.Reply(p.Bytes, dns.RcodeYXDomain), wire.Update, wire.MinUDPSize)
		p.Send(gateway.SignReply(reply, p.Bytes))
	}).Addr)
	for _, scheme := range testpeer.Schemes {
		request := alice.In(scheme).Sign(testpeer.Update(zone, "add "+fresh("lab")+" A 192.0.2.1"))
		testpeer.NoError(t, signedFor(alice.In(scheme)).CheckReply(request, udp(t, proxy).Expect(request, "YXDOMAIN")))
	}
}

func TestASIG0WithoutTimesIsGrantedNothing(t *testing.T) {
	t.Parallel()
	server := bind.serve(t)
	proxy := startGateway(t, server.Addr, settings{"POLICY": "grant * zonesub ANY; grant 127.0.0.0/8 zonesub ANY;"})
	tcp(t, proxy).Expect(srpRegistration(), "REFUSED")
	holds(t, server, "lamp", dns.TypeAAAA)
}
