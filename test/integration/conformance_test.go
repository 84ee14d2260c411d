package integration

import (
	"slices"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// The scenarios here are the rows of test/commands/testdata/requirements.tsv that no other shows.

// Draft 4.2. The proxy has no signer to check, so only the shape can turn these away.
func TestAReplyWithAForbiddenCombinationIsIgnored(t *testing.T) {
	t.Parallel()
	upstream := testpeer.NewMock(t, func(p *testpeer.Packet) {
		lie := testpeer.Reply(p.Bytes, dns.RcodeNameError)
		for _, first := range testpeer.Schemes {
			for _, second := range testpeer.Schemes {
				if first != wire.SIGZERO || second != wire.SIGZERO {
					both := slices.Concat(primary.In(first).Sign(lie), bob.In(second).Sign(lie)[len(lie):])
					wire.AddCount(both, wire.Additional, 1)
					p.Send(both)
				}
			}
		}
		nobody.Answers(p)
	})
	proxy := startGateway(t, upstream.Addr)
	for _, scheme := range upstreamSchemes {
		udp(t, proxy).Expect(mallory.In(scheme).Sign(freshQuery()), "NOERROR")
	}
}

// Draft 7 needs no key to find a signature stale. RFC 8945, 5.2 checks the key first.
func TestAStrangersStaleSignature(t *testing.T) {
	t.Parallel()
	b, late := newBench(t, wire.TSIG), mallory.Skewed(-time.Hour)
	b.check(t, udp, cell{"SIGZERO", late.Sign(freshQuery()), nothing, "NOTAUTH BADTIME", nobody})
	b.check(t, udp, cell{"SIG(0)", late.In(wire.SIG0).Sign(privileged["UPDATE"](fresh("passed.test"))), nothing, "NOTAUTH", nobody})
	b.check(t, udp, cell{"TSIG", late.In(wire.TSIG).Sign(freshQuery()), untouched, "NOERROR", nobody})
}

// withTSIG returns the request under alice's TSIG, with a change to that record.
func withTSIG(request []byte, edit func(*dns.TSIG)) []byte {
	record := testpeer.Unpack(alice.In(wire.TSIG).Sign(request)).IsTsig()
	edit(record)
	return testpeer.WithRecord(request, wire.Additional, record)
}

func macOfSize(size int) func(*dns.TSIG) {
	return func(r *dns.TSIG) { r.MAC, r.MACSize = (r.MAC + "00")[:2*size], uint16(size) }
}

func anotherAlgorithm(r *dns.TSIG) { r.Algorithm = dns.HmacSHA512 }

// RFC 8945, 5.2.
func TestTSIGErrorsAreAnsweredAndLogged(t *testing.T) {
	t.Parallel()
	b, client := newBench(t, wire.TSIG), alice.In(wire.TSIG)
	update := func() []byte { return privileged["UPDATE"](fresh("granted.test")) }
	for name, c := range map[string]struct {
		request        []byte
		status, reason string
	}{
		"class IN":          {withTSIG(update(), func(r *dns.TSIG) { r.Hdr.Class = dns.ClassINET }), "FORMERR", "malformed"},
		"no MAC":            {withTSIG(update(), macOfSize(0)), "FORMERR", "malformed"},
		"too short a MAC":   {withTSIG(update(), macOfSize(15)), "FORMERR", "malformed"},
		"too long a MAC":    {withTSIG(update(), macOfSize(33)), "FORMERR", "malformed"},
		"another algorithm": {withTSIG(update(), anotherAlgorithm), "REFUSED BADKEY", "untrusted_key"},
		"forged and late":   {client.Skewed(-time.Hour).Forge(update()), "NOTAUTH BADSIG", "bad_signature"},
		"late":              {client.Skewed(-time.Hour).Sign(update()), "NOTAUTH BADTIME", "bad_time"},
		"truncated":         {withTSIG(update(), macOfSize(16)), "NOTAUTH BADTRUNC", "bad_truncation"},
	} {
		b.check(t, tcp, cell{name, c.request, nothing, c.status, nobody})
		testpeer.Contains(t, lineAbout(t, b.proxy, c.request).text("reason"), c.reason)
	}
}

// RFC 8945, 5.5 has a forwarder process every TSIG whose name it knows.
func TestAKnownTSIGNameWithAnotherAlgorithmIsAStranger(t *testing.T) {
	t.Parallel()
	newBench(t, wire.TSIG).check(t, udp, cell{"query", withTSIG(freshQuery(), anotherAlgorithm), untouched, "NOERROR", nobody})
}

// RFC 8945, 5.2.3 suggests BADTIME here.
func TestAnEarlierTSIGIsAcceptedAfterALaterOne(t *testing.T) {
	t.Parallel()
	b, client := newBench(t, wire.TSIG), alice.In(wire.TSIG)
	b.check(t, udp, cell{"later", client.Sign(freshQuery()), resigned, "NOERROR", client})
	b.check(t, udp, cell{"earlier", client.Skewed(-time.Minute).Sign(freshQuery()), resigned, "NOERROR", client})
}

// RFC 8945, 5.3.1.
func TestATransferThatFailsItsCheckLosesItsUpstreamConnection(t *testing.T) {
	t.Parallel()
	asked := make(chan *testpeer.Packet, 1)
	upstream := testpeer.NewMock(t, func(p *testpeer.Packet) {
		messages := zoneIn(3, p.Bytes)
		p.Send(gateway.SignReply(messages[0], p.Bytes))
		p.Send(gateway.SignReply(messages[1], p.Bytes)) // Not chained to the first.
		asked <- p
	})
	proxy := startGateway(t, upstream.Addr, settings{"IDLE_TIMEOUT": "10m"})
	if _, whole := transferOver(t, tcp(t, proxy), alice.Sign(axfr())); whole {
		t.Fatal("the transfer looks whole")
	}
	p := <-asked
	proxy.Await(t, "the upstream's connection to close", func() bool { return !p.Send(zoneIn(3, p.Bytes)[1]) })
}

// RFC 8945, 4.1 and draft 3.
func TestNoSignatureIsCached(t *testing.T) {
	testpeer.Each(t, testpeer.Schemes, func(t *testing.T, scheme wire.Scheme) {
		upstream := testpeer.NewMock(t, gateway.In(scheme).Answers)
		proxy := startGateway(t, upstream.Addr, gateway.In(scheme).AsSigner(t), settings{"UPSTREAM_SIGN_QUERIES": "true", "CACHE_SIZE": "10"})
		client, query := tcp(t, proxy), freshQuery()
		client.Expect(query, "NOERROR")
		testpeer.NoError(t, nobody.CheckReply(query, client.Expect(query, "NOERROR")))
		if n := len(upstream.Requests()); n != 1 {
			t.Errorf("the upstream was asked %d times", n)
		}
	})
}
