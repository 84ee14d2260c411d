package proxy_test

import (
	"bytes"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/state/answercache"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/proxy"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// A reflector is a gateway with long answers, a long signature, and one reply a second.
type reflector struct {
	*rig
	host    testpeer.Credential
	advance func(time.Duration)
}

func newReflector(t *testing.T, settings testpeer.Settings) reflector {
	host := gateway.In(wire.SIGZERO)
	host.Key = testpeer.Must(sigzero.GenerateKey(host.Name, host.Key.Public().Flags(), sigzero.RSASHA256))
	r := newRig(t, testpeer.Merged(host.AsHost(t), settings), func(o *proxy.Options) {
		o.UDPReplyRate, o.UDPReplyExempt = 1, []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}
		o.Answers = testpeer.Must(answercache.New(4))
	})
	r.upstream.Follow(func(p *testpeer.Packet) {
		reply := testpeer.Answer(p.Bytes)
		if !testpeer.Scan(p.Bytes).IsUpdate() {
			reply = testpeer.WithSize(reply, wire.Answer, 300)
		}
		if bytes.Contains(p.Bytes, []byte("uncached")) {
			reply = testpeer.WithFlags(reply, wire.FlagQR|dns.RcodeServerFailure)
		}
		if gateway.Check(p.Bytes) == nil {
			reply = gateway.SignReply(reply, p.Bytes)
		}
		p.Send(reply)
	})
	return reflector{r, host, r.StopBudgets()}
}

func withEDNS(msg []byte) []byte { return testpeer.WithEDNS(msg, wire.OwnUDPSize) }

func withCookie(msg []byte, size int) []byte {
	return testpeer.Scan(withEDNS(msg)).WithOption(nil, dns.EDNS0COOKIE, make([]byte, size))
}

func TestNoKindOfReplyAmplifiesOverTheLimit(t *testing.T) {
	r := newReflector(t, testpeer.Settings{"POLICY": "grant alice.example.test zonesub; pass 192.0.2.0/24 passed.test;"})
	applied, outsider := alice.Sign(withEDNS(update())), source("2001:db8::1", proxy.UDP)
	r.expect(t, overTCP, applied, "NOERROR")
	r.expect(t, overTCP, query(), "NOERROR")
	for name, c := range map[string]struct {
		from    proxy.Source
		request []byte
		status  string
	}{
		"cached":               {overUDP, query(), "NOERROR TC"},
		"forwarded":            {overUDP, testpeer.Query("uncached."+zone, dns.TypeA), "SERVFAIL TC"},
		"a first cookie":       {overUDP, withCookie(query(), 8), "NOERROR TC"},
		"SIGZERO":              {outsider, alice.Sign(withEDNS(query())), "NOERROR TC"},
		"SIG(0)":               {outsider, alice.In(wire.SIG0).Sign(withEDNS(query())), "NOERROR TC"},
		"TSIG":                 {outsider, alice.In(wire.TSIG).Sign(withCookie(query(), 8)), "NOERROR TC"},
		"untouched":            {overUDP, mallory.Sign(query()), "NOERROR TC"},
		"a passed transfer":    {overUDP, testpeer.IXFR("passed.test.", 1), "NOERROR TC"},
		"a refusal":            {outsider, withEDNS(query()), "REFUSED TC"},
		"a signature error":    {outsider, alice.In(wire.TSIG).Skewed(time.Hour).Sign(query()), "NOTAUTH TC"},
		"malformed":            {outsider, append(withEDNS(testpeer.Update(zone)), 0), "FORMERR"},
		"a denied update":      {outsider, bob.Sign(withEDNS(update())), "REFUSED"},
		"a remembered outcome": {outsider, applied, "NOERROR"},
		"through a balancer":   {proxy.Source{Addr: overUDP.Addr, Transport: proxy.TCP}, query(), "NOERROR TC"},
	} {
		t.Run(name, func(t *testing.T) {
			r.advance(time.Minute)
			before := r.Stats().LimitedReplies
			if whole := r.start(c.from, c.request).wait(t); len(whole) <= len(c.request) {
				t.Fatalf("within the limit, %d bytes draw only %d", len(c.request), len(whole))
			}
			reply := r.expect(t, c.from, c.request, c.status)
			if len(reply) > len(c.request) || !wire.Answers(reply, c.request) || wire.ID(reply) != wire.ID(c.request) {
				t.Errorf("%x got %x", c.request, reply)
			}
			if n := r.Stats().LimitedReplies - before; n != 1 {
				t.Errorf("%d were counted", n)
			}
		})
	}
	if r.Stats().Requests[proxy.RequestKind{Class: "unsigned", Scheme: "none", Outcome: "cached"}] < 2 {
		t.Error("the cache was not tried")
	}
}

func TestALimitedReplyKeepsWhatItsClientChecks(t *testing.T) {
	r, signer := newReflector(t, nil), alice.In(wire.TSIG)
	r.expect(t, overUDP, query(), "NOERROR")
	request := signer.Sign(withCookie(query(), 16))
	reply := r.expect(t, overUDP, request, "NOERROR TC")
	testpeer.NoError(t, signer.CheckReply(request, reply))
	if _, found := testpeer.Scan(reply).Option(dns.EDNS0COOKIE); !found {
		t.Error("the cookie is gone")
	}
}

func TestTheLimitSparesStreamsAndOtherNetworks(t *testing.T) {
	r := newReflector(t, nil)
	r.expect(t, overUDP, query(), "NOERROR")
	r.expect(t, source("192.0.2.99", proxy.UDP), query(), "NOERROR TC")
	for range 3 {
		r.expect(t, overTCP, query(), "NOERROR")
		r.expect(t, source("10.0.0.1", proxy.UDP), query(), "NOERROR")
	}
}

func TestTheLimitNeitherHidesNorRepeatsAnUpdate(t *testing.T) {
	r := newReflector(t, nil)
	r.expect(t, overUDP, query(), "NOERROR")
	for _, scheme := range testpeer.Schemes {
		r.upstream.TakeRequests()
		signer, checker := alice.In(scheme), r.host.In(scheme)
		if scheme == wire.TSIG {
			checker = signer
		}
		request := signer.Sign(withEDNS(update()))
		testpeer.NoError(t, checker.CheckReply(request, r.expect(t, overUDP, request, "NOERROR")))
		if again := r.expect(t, overUDP, request, "NOERROR"); len(again) > len(request) {
			t.Errorf("%s: a copy of %d bytes drew %d", scheme, len(request), len(again))
		}
		if n := len(r.upstream.Requests()); n != 1 {
			t.Errorf("%s: it was sent %d times", scheme, n)
		}
	}
	r.upstream.Follow(func(p *testpeer.Packet) {
		p.Send(gateway.SignReply(testpeer.Reply(p.Bytes, dns.RcodeYXRrset), p.Bytes))
	})
	failing := alice.Sign(withEDNS(testpeer.Update(zone, "add www TXT "+strings.Repeat("x", 10))))
	r.expect(t, overUDP, failing, "YXRRSET")
	r.expect(t, overUDP, failing, "YXRRSET")
}
