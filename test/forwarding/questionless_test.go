package forwarding

import (
	"bytes"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// The scenarios here have an upstream that leaves the question out of an error.

func badVersion(request []byte, answers ...dns.RR) []byte {
	m := &dns.Msg{MsgHdr: dns.MsgHdr{Id: wire.ID(request), Response: true, Opcode: wire.Opcode(request), Rcode: dns.RcodeBadVers}, Answer: answers}
	return testpeer.Must(m.SetEdns0(wire.OwnUDPSize, false).Pack())
}

// refusedHeader is the request's own header, whose counts promise a question.
func refusedHeader(request []byte) []byte {
	return testpeer.WithFlags(request[:wire.HeaderSize], wire.FlagQR|dns.RcodeRefused)
}

func ednsQuery(name string, qtype uint16, version uint8) []byte {
	m := new(dns.Msg).SetQuestion(name, qtype).SetEdns0(wire.OwnUDPSize, false)
	m.IsEdns0().SetVersion(version)
	return testpeer.Must(m.Pack())
}

func (d *daemon) wantRcode(scheme string, request []byte, rcode int) *wire.Message {
	d.t.Helper()
	reply, err := d.exchange(scheme, request)
	testpeer.NoError(d.t, err)
	m := testpeer.Scan(reply)
	if m.Rcode() != rcode {
		d.t.Fatalf("%s over %s, want %s: %s", wire.RcodeName(m.Rcode()), scheme, wire.RcodeName(rcode), testpeer.Why(reply))
	}
	return m
}

func TestAnErrorWithoutAQuestionOverEveryTransport(t *testing.T) {
	t.Parallel()
	back, mock := startMocked(t, nobody.Answers, settings{"CACHE_SIZE": "100", "POLICY": "grant 127.0.0.1 transfer *;"})
	var fronts []*daemon
	for _, scheme := range schemes {
		trust := settings{}
		if scheme != "udp" && scheme != "tcp" {
			trust["UPSTREAM_CA_FILE"] = back.ca.File
		}
		fronts = append(fronts, start(t, back.url(scheme), trust))
	}
	for rcode, reply := range map[int]func([]byte) []byte{
		dns.RcodeBadVers: func(request []byte) []byte { return badVersion(request) }, dns.RcodeRefused: refusedHeader,
	} {
		mock.Follow(func(p *testpeer.Packet) { p.Send(reply(p.Bytes)) })
		for i, scheme := range schemes {
			query := ednsQuery(www, dns.TypeA, 1)
			if back.wantRcode(scheme, query, rcode).QName() != wire.MustName(www) {
				t.Errorf("over %s, a stub cannot match the reply", scheme)
			}
			// Under a key that neither proxy knows, the reply crosses both as it is.
			if fronts[i].wantRcode("udp", alice.Sign(query), rcode).QName() != "" {
				t.Errorf("over %s, the reply was changed", scheme)
			}
		}
		back.wantRcode("tcp", ednsQuery(zone, dns.TypeAXFR, 0), rcode)
	}
}

func TestBADVERSIsNoWayToForgeAnAnswer(t *testing.T) {
	t.Parallel()
	forged := testpeer.Must(dns.NewRR(www + " 60 A 192.0.2.66"))
	plain, mock := startMocked(t, nobody.Answers)
	signed := start(t, mock.Addr.String(), alice.In(wire.TSIG).AsSigner(t), settings{"UPSTREAM_SIGN_QUERIES": "true"})
	failingOver := start(t, mock.Addr.String()+","+testpeer.NewMock(t, nobody.Answers).Addr.String())
	for name, c := range map[string]struct {
		proxy   *daemon
		query   []byte
		answers []dns.RR
	}{
		"with an answer":         {plain, ednsQuery(www, dns.TypeA, 0), []dns.RR{forged}},
		"to a query of no EDNS":  {plain, testpeer.Query(www, dns.TypeA), nil},
		"without the hop's TSIG": {signed, ednsQuery(www, dns.TypeA, 0), nil},
		"with another to ask":    {failingOver, ednsQuery(www, dns.TypeA, 0), nil},
	} {
		mock.Follow(func(p *testpeer.Packet) {
			p.Send(badVersion(p.Bytes, c.answers...))
			if c.proxy != failingOver {
				alice.In(wire.TSIG).Answers(p)
			}
		})
		for range 4 { // Either of two upstreams may be asked first.
			reply := c.proxy.wantRcode("udp", c.query, dns.RcodeSuccess)
			if !bytes.Contains(reply.Bytes, []byte{192, 0, 2, 80}) {
				t.Errorf("%s: the real answer was lost", name)
			}
		}
	}
}

// BIND sends BADVERS before it looks at a TSIG, so that reply cannot be checked.
func TestAnUnknownEDNSVersionOnASignedRoute(t *testing.T) {
	t.Parallel()
	d := start(t, startBIND(t).Addr.String(), testpeer.Trusting(t, alice), alice.AsHost(t),
		settings{"UPSTREAM_TSIG_KEY": zoneKey.File(t), "UPSTREAM_SIGN_QUERIES": "true"})
	for _, client := range []testpeer.Credential{nobody, alice} {
		query := client.Sign(ednsQuery(www, dns.TypeA, 1))
		testpeer.NoError(t, client.CheckReply(query, d.wantRcode("tcp", query, dns.RcodeBadVers).Bytes))
	}
	resolves(t, d.at["udp"], "+edns=1")
}
