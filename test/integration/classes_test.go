package integration

import (
	"bytes"
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/command/client"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// The scenarios here follow a request of each class to a mock upstream.

// What the upstream may get.
const (
	nothing   = "nothing"
	untouched = "the same bytes"
	bare      = "the request without a signature"
	resigned  = "the request under our signature"
)

// classPolicy has a zone for each verdict. Those below granted.test are open to alice
// and to loopback.
const classPolicy = `
	grant alice.example.test subdomain granted.test;   grant 127.0.0.0/8 subdomain granted.test;
	grant alice.example.test transfer  *.granted.test; grant 127.0.0.0/8 transfer  *.granted.test;
	grant alice.example.test notify    *.granted.test; grant 127.0.0.0/8 notify    *.granted.test;
	pass 127.0.0.0/8 passed.test;`

var privileged = map[string]func(zone string) []byte{
	"UPDATE": func(zone string) []byte { return testpeer.Update(zone, "add www A 192.0.2.1") },
	"AXFR":   func(zone string) []byte { return testpeer.Query(zone, dns.TypeAXFR) },
	"IXFR":   func(zone string) []byte { return testpeer.IXFR(zone, 0) },
	"NOTIFY": testpeer.Notify,
}

// A bench is a gateway that signs in one scheme, and the mock behind it.
type bench struct {
	ours     credential
	upstream *testpeer.Mock
	proxy    *testpeer.Server
}

func newBench(t *testing.T, scheme wire.Scheme, more ...settings) bench {
	b := bench{ours: gateway.In(scheme)}
	b.upstream = testpeer.NewMock(t, func(p *testpeer.Packet) {
		if scheme == wire.TSIG && gateway.Check(p.Bytes) == nil {
			gateway.Answers(p)
		} else {
			nobody.Answers(p)
		}
	})
	// Its tests forge so often that the default budget would turn them away.
	b.proxy = startGateway(t, b.upstream.Addr, b.ours.AsSigner(t),
		settings{"POLICY": classPolicy, "UPSTREAM_SIGN": scheme.String(), "CRYPTO_RATE_PER_SOURCE": "1000000"}, testpeer.Merged(more...))
	return b
}

// A cell is a request and all that should come of it.
type cell struct {
	name     string
	request  []byte
	upstream string
	status   string
	// signer signs the reply. It is nobody if there is no signature, or only a rejection.
	signer credential
}

func (b bench) check(t *testing.T, over func(*testing.T, *testpeer.Server) testpeer.Line, c cell) {
	t.Run(c.name, func(t *testing.T) {
		reply := over(t, b.proxy).Expect(c.request, c.status)
		if !strings.Contains(c.status, "BAD") {
			testpeer.NoError(t, c.signer.CheckReply(c.request, reply))
		}
		if testpeer.Scan(c.request).HasEDNS() && c.upstream == nothing && testpeer.Why(reply) == "" {
			t.Error("the refusal has no Extended DNS Error")
		}
		got, right := arrival(b.upstream, c.request), false
		switch c.upstream {
		case nothing:
			right = got == nil
		case untouched: // A TSIG has its own copy of the ID.
			right = bytes.Equal(got, c.request) || got != nil && testpeer.SchemeOf(got) == wire.TSIG && bytes.Equal(got[2:], c.request[2:])
		case bare:
			right = sameBody(got, c.request) && nobody.Check(got) == nil
		case resigned:
			right = sameBody(got, c.request) && b.ours.Check(got) == nil && testpeer.Scan(got).Signatures <= 1
		}
		if !right {
			t.Errorf("the upstream should get %s; %x became %x", c.upstream, c.request, got)
		}
	})
}

// rejection is the status for a signature error, which SIG(0) has no field for.
func rejection(scheme wire.Scheme, rcode, code string) string {
	switch {
	case scheme != wire.SIG0:
		return rcode + " " + code
	case code == "BADTIME":
		return code
	}
	return rcode
}

var upstreamSchemes = append([]wire.Scheme{wire.Unsigned}, testpeer.Schemes...)

func TestEachClassOfQuery(t *testing.T) {
	query := func() []byte { return testpeer.WithEDNS(freshQuery(), 1232) }
	testpeer.Each(t, upstreamSchemes, func(t *testing.T, ours wire.Scheme) {
		b := newBench(t, ours)
		for _, over := range []func(*testing.T, *testpeer.Server) testpeer.Line{udp, tcp} {
			b.check(t, over, cell{"unsigned", query(), bare, "NOERROR", nobody})
			for _, s := range testpeer.Schemes {
				for _, c := range []cell{
					{"verified", alice.In(s).Sign(query()), resigned, "NOERROR", signedFor(alice.In(s))},
					{"unverifiable", mallory.In(s).Sign(query()), untouched, "NOERROR", nobody},
					{"forged", alice.In(s).Forge(query()), nothing, rejection(s, "NOTAUTH", "BADSIG"), nobody},
					{"stale", alice.In(s).Skewed(-time.Hour).Sign(query()), nothing, rejection(s, "NOTAUTH", "BADTIME"), nobody},
					{"early", alice.In(s).Skewed(time.Hour).Sign(query()), nothing, rejection(s, "NOTAUTH", "BADTIME"), nobody},
				} {
					c.name = s.String() + "/" + c.name
					b.check(t, over, c)
				}
			}
		}
		b.check(t, udp, cell{"two known signers", bob.Sign(alice.Sign(query())), resigned, "NOERROR", signedFor(alice)})
		b.check(t, udp, cell{"one of two unknown", mallory.Sign(alice.Sign(query())), untouched, "NOERROR", nobody})
		b.check(t, udp, cell{"one unknown, one forged", alice.Forge(mallory.Sign(query())), nothing, "NOTAUTH BADSIG", nobody})
	})
}

func TestUnsignedQueriesAreSignedOnRequest(t *testing.T) {
	testpeer.Each(t, testpeer.Schemes, func(t *testing.T, ours wire.Scheme) {
		b := newBench(t, ours, settings{"UPSTREAM_SIGN_QUERIES": "true"})
		b.check(t, udp, cell{"unsigned", freshQuery(), resigned, "NOERROR", nobody})
		b.check(t, udp, cell{"unverifiable", mallory.Sign(freshQuery()), untouched, "NOERROR", nobody})
		b.check(t, udp, cell{"not granted", privileged["UPDATE"](fresh("passed.test")), untouched, "NOERROR", nobody})
		// The upstream may be asking for our own key.
		forKeys := map[bool]string{true: bare, false: resigned}[ours.PublicKey()]
		for name, qtype := range map[string]uint16{"gateway." + zone: dns.TypeKEY, "*." + zone: dns.TypeKEY, zone: dns.TypeDNSKEY, "test": dns.TypeDS} {
			b.check(t, udp, cell{name, testpeer.Query(name, qtype), forKeys, "NOERROR", nobody})
			b.check(t, udp, cell{"beside " + name, testpeer.Query(fresh(zone), qtype), resigned, "NOERROR", nobody})
		}
	})
}

func TestEachClassOfPrivilegedRequest(t *testing.T) {
	testpeer.Each(t, upstreamSchemes, func(t *testing.T, ours wire.Scheme) {
		b := newBench(t, ours)
		for operation, build := range privileged {
			in := func(verdict string) []byte { return testpeer.WithEDNS(build(fresh(verdict+".test")), 1232) }
			check := func(s wire.Scheme, cells ...cell) {
				for _, c := range cells {
					c.name = fmt.Sprintf("%s/%s/%s", operation, s, c.name)
					b.check(t, tcp, c)
				}
			}
			check(wire.Unsigned,
				cell{"granted", in("granted"), resigned, "NOERROR", nobody},
				cell{"denied", in("denied"), nothing, "REFUSED", nobody},
				cell{"passed", in("passed"), untouched, "NOERROR", nobody})
			for _, s := range testpeer.Schemes {
				check(s,
					cell{"verified, granted", alice.In(s).Sign(in("granted")), resigned, "NOERROR", signedFor(alice.In(s))},
					cell{"verified, denied", alice.In(s).Sign(in("denied")), nothing, "REFUSED", signedFor(alice.In(s))},
					cell{"verified, granted to others", bob.In(s).Sign(in("granted")), nothing, "REFUSED", signedFor(bob.In(s))},
					cell{"verified, passed", alice.In(s).Sign(in("passed")), untouched, "NOERROR", nobody},
					cell{"unverifiable", mallory.In(s).Sign(in("granted")), nothing, rejection(s, "REFUSED", "BADKEY"), nobody},
					cell{"unverifiable, passed", mallory.In(s).Sign(in("passed")), untouched, "NOERROR", nobody},
					cell{"forged", alice.In(s).Forge(in("granted")), nothing, rejection(s, "NOTAUTH", "BADSIG"), nobody},
					cell{"forged, under pass", alice.In(s).Forge(in("passed")), nothing, rejection(s, "NOTAUTH", "BADSIG"), nobody},
					cell{"stale", alice.In(s).Skewed(-time.Hour).Sign(in("granted")), nothing, rejection(s, "NOTAUTH", "BADTIME"), nobody})
			}
			check(wire.SIGZERO, cell{"one of two unknown", mallory.Sign(alice.Sign(in("granted"))), nothing, "REFUSED BADKEY", nobody})
		}
	})
}

func TestTKEYAndOtherOpcodesAreNeverGranted(t *testing.T) {
	t.Parallel()
	b := newBench(t, wire.TSIG)
	for name, build := range map[string]func(string) []byte{
		"TKEY": func(name string) []byte { return testpeer.Query(name, dns.TypeTKEY) },
		"STATUS": func(name string) []byte {
			return testpeer.WithFlags(testpeer.Query(name, dns.TypeSOA), dns.OpcodeStatus<<11)
		},
	} {
		b.check(t, udp, cell{name, alice.Sign(build(fresh("granted.test"))), nothing, "REFUSED", signedFor(alice)})
		b.check(t, udp, cell{name + ", passed", alice.Sign(build(fresh("passed.test"))), untouched, "NOERROR", nobody})
	}
}

func TestThePolicyHoldsOnEveryListener(t *testing.T) {
	t.Parallel()
	plain, secure, web := testpeer.FreeAddr(t).String(), "tls://"+testpeer.FreeAddr(t).String(), "https://"+testpeer.FreeAddr(t).String()
	quic := "quic://" + testpeer.FreeAddr(t).String()
	b := newBench(t, wire.TSIG, settings{"LISTEN": plain + "," + secure + "," + web + "," + quic})
	for _, address := range []string{plain, "tcp://" + plain, secure, web, quic} {
		c := client.Client{
			Server: testpeer.Must(client.ParseServer(address)), Timeout: waitLimit,
			Keys: []*sigzero.PrivateKey{alice.Key}, Trusted: []*sigzero.PublicKey{gateway.Key.Public()},
		}
		for verdict, rcode := range map[string]int{"granted": dns.RcodeSuccess, "denied": dns.RcodeRefused} {
			request := privileged["UPDATE"](fresh(verdict + ".test"))
			reply, err := c.Exchange(t.Context(), request)
			if testpeer.NoError(t, err); reply.Msg.Rcode != rcode || (arrival(b.upstream, request) != nil) != (verdict == "granted") {
				t.Errorf("%s, %s: %s", address, verdict, reply.Status())
			}
		}
	}
}

func TestARejectedSIGZEROTellsOurClockAndIsNotSigned(t *testing.T) {
	t.Parallel()
	b, began := newBench(t, wire.TSIG), time.Now().Truncate(time.Second)
	request := alice.Skewed(-time.Hour).Sign(freshQuery())
	s := testpeer.Must(sigzero.Verifier{}.ParseReply(udp(t, b.proxy).Expect(request, "NOTAUTH BADTIME"), request)).Signatures[0]
	if clock := s.NotBefore.Add(s.NotAfter.Sub(s.NotBefore) / 2); len(s.Value) > 0 || clock.Before(began) || clock.After(time.Now()) {
		t.Errorf("the record is %+v", s)
	}
	// Without EDNS, SIG(0) has nowhere to say it.
	udp(t, b.proxy).Expect(alice.In(wire.SIG0).Skewed(-time.Hour).Sign(freshQuery()), "NOTAUTH")
}

func TestAnUpdateWithNoRoomForOurSignature(t *testing.T) {
	testpeer.Each(t, testpeer.Schemes, func(t *testing.T, ours wire.Scheme) {
		b := newBench(t, ours)
		ofSize := func(size int) []byte {
			update := privileged["UPDATE"](fresh("granted.test"))
			const optSize = 11
			return testpeer.WithEDNS(testpeer.WithSize(update, wire.Update, size-optSize), 1232)
		}
		query := freshQuery()
		const nonceSize = 16
		room := wire.MaxSize - nonceSize - (len(b.ours.Sign(query)) - len(query))
		b.check(t, tcp, cell{"just fits", ofSize(room), resigned, "NOERROR", nobody})
		b.check(t, tcp, cell{"one byte more", ofSize(room + 1), nothing, "REFUSED", nobody})
		testpeer.Contains(t, testpeer.Why(tcp(t, b.proxy).Expect(ofSize(wire.MaxSize), "REFUSED")), "too large to sign", "split the update")
	})
}

func TestRequireSigned(t *testing.T) {
	t.Parallel()
	b, update := newBench(t, wire.TSIG, settings{"REQUIRE_SIGNED": "true"}), privileged["UPDATE"]
	for _, c := range []cell{
		{"verified", alice.Sign(freshQuery()), resigned, "NOERROR", signedFor(alice)},
		{"unsigned", testpeer.WithEDNS(freshQuery(), 1232), nothing, "REFUSED", nobody},
		{"unverifiable", mallory.Sign(freshQuery()), nothing, "REFUSED BADKEY", nobody},
		{"KEY", testpeer.Query(fresh(zone), dns.TypeKEY), bare, "NOERROR", nobody},
		{"DNSKEY", testpeer.Query(fresh(zone), dns.TypeDNSKEY), bare, "NOERROR", nobody},
		{"DS", testpeer.Query(fresh(zone), dns.TypeDS), bare, "NOERROR", nobody},
		{"an update that the network is granted", update(fresh("granted.test")), nothing, "REFUSED", nobody},
		{"a NOTIFY of type KEY", testpeer.WithFlags(testpeer.Query(fresh("granted.test"), dns.TypeKEY), dns.OpcodeNotify<<11), nothing, "REFUSED", nobody},
		{"an update under pass", update(fresh("passed.test")), untouched, "NOERROR", nobody},
		{"a query under pass", testpeer.Query(fresh("passed.test"), dns.TypeSOA), bare, "NOERROR", nobody},
	} {
		b.check(t, udp, c)
	}
}

func TestAllowFrom(t *testing.T) {
	t.Parallel()
	b, update := newBench(t, wire.TSIG, settings{"ALLOW_FROM": "127.0.0.2/32"}), privileged["UPDATE"]
	for _, c := range []cell{
		{"verified", alice.Sign(freshQuery()), resigned, "NOERROR", signedFor(alice)},
		{"a verified update", alice.Sign(update(fresh("granted.test"))), resigned, "NOERROR", signedFor(alice)},
		{"unsigned", testpeer.WithEDNS(freshQuery(), 1232), nothing, "REFUSED", nobody},
		{"unverifiable", mallory.In(wire.TSIG).Sign(freshQuery()), nothing, "REFUSED BADKEY", nobody},
		{"KEY", testpeer.Query(fresh(zone), dns.TypeKEY), nothing, "REFUSED", nobody},
		{"an update that the network is granted", update(fresh("granted.test")), nothing, "REFUSED", nobody},
		{"an update under pass", mallory.Sign(update(fresh("passed.test"))), nothing, "REFUSED BADKEY", nobody},
	} {
		b.check(t, udp, c)
	}
	conn, err := net.DialUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 2)}, net.UDPAddrFromAddrPort(b.proxy.Addr))
	if err != nil {
		t.Skipf("loopback has only one address here: %v", err)
	}
	testpeer.NewLine(t, conn).Expect(freshQuery(), "NOERROR")
}

func TestABrokenQuestionIsLoggedAndSurvived(t *testing.T) {
	t.Parallel()
	b := newBench(t, wire.TSIG)
	for _, question := range []string{"", "\xc0\x0c\x00\x01\x00\x01", "\x3fabc"} {
		request := []byte(string(freshQuery()[:wire.HeaderSize]) + question)
		udp(t, b.proxy).Expect(request, "FORMERR")
		testpeer.Contains(t, lineAbout(t, b.proxy, request).text("reason"), "malformed")
	}
}
