package client

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"
	"go.uber.org/goleak"

	"github.com/sig0proxy/sig0proxy/internal/format/tsig"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	genuine = "www.example.test.\t60\tIN\tA\t192.0.2.1"
	forged  = "www.example.test.\t60\tIN\tA\t192.0.2.66"
)

var (
	serverKey = testpeer.Must(sigzero.GenerateKey("ns.example.test", sigzero.FlagsHost, sigzero.ED25519))
	otherKey  = testpeer.Must(sigzero.GenerateKey("other.example.test", sigzero.FlagsHost, sigzero.ECDSAP256SHA256))
	trusted   = []*sigzero.PublicKey{serverKey.Public()}
	secret    = testpeer.Must(tsig.NewKey("secret", "hmac-sha256", []byte("secret")))
)

func question() []byte { return testpeer.Query("www.example.test.", dns.TypeA) }

func at(transport Transport, addr netip.AddrPort) Server {
	return Server{Transport: transport, Host: addr.Addr().String(), Port: addr.Port()}
}

func plain(request []byte, _ bool) [][]byte {
	return [][]byte{testpeer.Reply(request, dns.RcodeSuccess, genuine)}
}

func signedBy(signer sigzero.Signer, answer string) testpeer.Handler {
	return func(request []byte, _ bool) [][]byte {
		return testpeer.SignReplies(signer, request, testpeer.Reply(request, dns.RcodeSuccess, answer))
	}
}

func wantGenuine(t *testing.T, reply *Reply, err error, proof string) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
	if reply.Msg.Answer[0].String() != genuine || !reply.Origin.Verified || reply.Origin.Proof != proof {
		t.Errorf("got %v, %v", reply.Msg.Answer, reply.Origin)
	}
}

func TestSignsAndVerifies(t *testing.T) {
	for scheme, keys := range map[sigzero.Scheme][]*sigzero.PrivateKey{sigzero.SIG0: {otherKey}, sigzero.SIGZERO: {otherKey, serverKey}} {
		const rrtype = 65300
		addr := testpeer.Serve(t, signedBy(sigzero.Signer{Key: serverKey, Scheme: scheme, Type: rrtype}, genuine))
		for _, transport := range []Transport{UDP, TCP} {
			c := Client{Server: at(transport, addr), Keys: keys, Scheme: scheme, Trusted: trusted, SIGZEROType: rrtype}
			reply, err := c.Exchange(t.Context(), question())
			wantGenuine(t, reply, err, scheme.String())
			proofs, err := testpeer.Must(sigzero.Verifier{Type: rrtype}.ParseRequest(reply.Request)).Verify(otherKey.Public(), serverKey.Public())
			if len(proofs) != len(keys) || reply.Server.Transport != transport {
				t.Errorf("%s: %d proofs over %s, %v", scheme, len(proofs), reply.Server, err)
			}
			c.Trusted = nil
			if origin := testpeer.Must(c.Exchange(t.Context(), question())).Origin; origin.Verified || !strings.Contains(origin.String(), "NOT checked") {
				t.Errorf("with no trusted key: %v", origin)
			}
		}
	}
}

var badReplies = map[string]testpeer.Handler{
	"unsigned":        plain,
	"by someone else": signedBy(sigzero.Signer{Key: otherKey}, forged),
	"stale":           signedBy(sigzero.Signer{Key: serverKey, Now: func() time.Time { return time.Now().Add(-time.Hour) }}, forged),
	"altered": func(request []byte, _ bool) [][]byte {
		reply := signedBy(sigzero.Signer{Key: serverKey}, genuine)(request, false)[0]
		return [][]byte{bytes.Replace(reply, []byte{192, 0, 2, 1}, []byte{192, 0, 2, 66}, 1)}
	},
	"for another request": func(request []byte, _ bool) [][]byte {
		other := slices.Clone(request)
		wire.SetFlags(other, wire.FlagCD)
		return signedBy(sigzero.Signer{Key: serverKey}, forged)(other, false)
	},
}

func TestBadReplies(t *testing.T) {
	for name, bad := range badReplies {
		t.Run(name, func(t *testing.T) {
			addr := testpeer.Serve(t, func(request []byte, stream bool) [][]byte {
				good := signedBy(sigzero.Signer{Key: serverKey}, genuine)(request, stream)[0]
				return append(bad(request, stream), []byte{1}, request, good[:len(good)-1], good)
			})
			c := Client{Server: at(UDP, addr), Trusted: trusted}
			reply, err := c.Exchange(t.Context(), question())
			wantGenuine(t, reply, err, "SIGZERO")
			c.Server.Transport = TCP
			if reply, err := c.Exchange(t.Context(), question()); reply != nil || !errors.Is(err, ErrUntrusted) {
				t.Errorf("over TCP: got %v, %v", reply, err)
			}
		})
	}
}

func TestDatagramsAreRepeatedUntilTheTimeout(t *testing.T) {
	for want, h := range map[error]testpeer.Handler{ErrUntrusted: plain, ErrNoReply: func([]byte, bool) [][]byte { return nil }} {
		const timeout = 3 * time.Second
		arrived := make(chan []byte, 2*udpTries)
		c := Client{Keys: []*sigzero.PrivateKey{otherKey}, Trusted: trusted, Timeout: timeout}
		c.Server = at(UDP, testpeer.Serve(t, func(request []byte, stream bool) [][]byte {
			arrived <- request
			return h(request, stream)
		}))
		t.Run(want.Error(), func(t *testing.T) {
			t.Parallel()
			began := time.Now()
			if _, err := c.Exchange(t.Context(), question()); !errors.Is(err, want) || time.Since(began) < timeout {
				t.Errorf("got %v after %s", err, time.Since(began))
			}
			testpeer.Eventually(t, "the repeats", func() bool { return len(arrived) >= udpTries })
			for first := <-arrived; len(arrived) > 0; {
				if len(arrived) >= udpTries || !bytes.Equal(<-arrived, first) {
					t.Fatal("a repeat has other bytes, or is one too many")
				}
			}
		})
	}
}

func TestRootPathIsKept(t *testing.T) {
	c := Client{Server: at(HTTPS, testpeer.ServeHTTPS(t, testpeer.CertificateOf(serverKey.Signer(), "x"), plain)), Trusted: trusted}
	c.Server.Path = "/"
	if _, err := c.Exchange(t.Context(), question()); err == nil || !strings.Contains(err.Error(), "status 307") {
		t.Errorf("got %v", err)
	}
}

func TestSignedUpdatesAreUnique(t *testing.T) {
	now, keys := time.Now(), []*sigzero.PrivateKey{serverKey}
	server := at(UDP, testpeer.Serve(t, func(request []byte, _ bool) [][]byte {
		return [][]byte{testpeer.WithEDNS(testpeer.Reply(request, dns.RcodeSuccess), 1232)}
	}))
	update := testpeer.Update("example.test", "add x 60 A 192.0.2.1")
	for _, scheme := range []sigzero.Scheme{sigzero.SIG0, sigzero.SIGZERO} {
		c := Client{Server: server, Keys: keys, Scheme: scheme, Now: func() time.Time { return now }}
		first, second := testpeer.Must(c.Update(t.Context(), update)), testpeer.Must(c.Update(t.Context(), update))
		if bytes.Equal(first.Request, second.Request) || len(first.Msg.Extra) > 0 {
			t.Errorf("%s: sent %x and %x, and got\n%v", scheme, first.Request, second.Request, first.Msg)
		}
	}
	if sent := testpeer.Must((&Client{Server: server}).Update(t.Context(), update)).Request; !bytes.Equal(sent, update) {
		t.Errorf("an unsigned one went as %x", sent)
	}
}

func TestTurnsToTCP(t *testing.T) {
	truncating := testpeer.Serve(t, func(request []byte, stream bool) [][]byte {
		reply := plain(request, stream)[0]
		if !stream {
			wire.SetFlags(reply, wire.FlagQR|wire.FlagTC)
			reply = reply[:len(reply)-2]
		}
		return [][]byte{reply}
	})
	if reply := testpeer.Must((&Client{Server: at(UDP, truncating)}).Exchange(t.Context(), question())); reply.Server.Transport != TCP {
		t.Errorf("after TC: got %v", reply.Server)
	}

	c := Client{Server: at(UDP, testpeer.Serve(t, plain)), Keys: []*sigzero.PrivateKey{serverKey}}
	for size, want := range map[int]Transport{512: UDP, 513: TCP} {
		request := question()
		padding := size - len(request) - 11 - sigzero.Signer{Key: serverKey}.Overhead()
		request = append(wire.AppendFixed(append(request, 0), dns.TypeNULL, dns.ClassINET, 0, padding), make([]byte, padding)...)
		wire.AddCount(request, wire.Additional, 1)
		if reply := testpeer.Must(c.Exchange(t.Context(), request)); len(reply.Request) != size || reply.Server.Transport != want {
			t.Errorf("%d bytes went to %v", len(reply.Request), reply.Server)
		}
	}
}

func TestCertificates(t *testing.T) {
	type serve func(testing.TB, tls.Certificate, testpeer.Handler) netip.AddrPort
	for transport, serve := range map[Transport]serve{TLS: testpeer.ServeTLS, HTTPS: testpeer.ServeHTTPS} {
		keyed, issued := testpeer.CertificateOf(serverKey.Signer(), "x"), testpeer.CertificateOf(otherKey.Signer(), "dns.test")
		roots := x509.NewCertPool()
		roots.AddCert(issued.Leaf)
		for name, c := range map[string]struct {
			certificate tls.Certificate
			handler     testpeer.Handler
			tlsName     string
			trusted     []*sigzero.PublicKey
			want        string
		}{
			"a trusted KEY":             {keyed, plain, "", trusted, "TLS by ns.example.test."},
			"a KEY and a bad signature": {keyed, badReplies["altered"], "", trusted, "no trusted reply"},
			"an authority":              {issued, plain, "dns.test", nil, "unsigned"},
			"an authority is no signer": {issued, plain, "dns.test", trusted, "no trusted reply"},
			"an authority and a signer": {issued, signedBy(sigzero.Signer{Key: serverKey}, genuine), "dns.test", trusted, "SIGZERO by"},
			"another name":              {issued, plain, "other.test", nil, "no trusted reply"},
			"no name":                   {issued, plain, "", nil, "no trusted reply"},
			"an unknown issuer":         {keyed, plain, "x", nil, "no trusted reply"},
		} {
			client := Client{Server: at(transport, serve(t, c.certificate, c.handler)), RootCAs: roots, TLSName: c.tlsName, Trusted: c.trusted}
			reply, err := client.Exchange(t.Context(), question())
			if err == nil {
				err = errors.New(reply.Origin.String())
			}
			if !strings.HasPrefix(err.Error(), c.want) {
				t.Errorf("%s, %s: got %v, want %s", transport, name, err, c.want)
			}
		}
	}
}

func TestRedirectIsNotFollowed(t *testing.T) {
	c := Client{Server: at(HTTPS, testpeer.ServeHTTPS(t, testpeer.CertificateOf(serverKey.Signer(), "x"), plain)), Trusted: trusted}
	c.Server.Path = "/moved"
	if _, err := c.Exchange(t.Context(), question()); !errors.Is(err, ErrNoReply) || !strings.Contains(err.Error(), "status 307") {
		t.Errorf("got %v", err)
	}
}

func TestCancelEndsTheWait(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	c := Client{Timeout: time.Hour, Server: at(UDP, testpeer.Serve(t, func([]byte, bool) [][]byte {
		cancel()
		return nil
	}))}
	if _, err := c.Exchange(ctx, question()); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestParseServer(t *testing.T) {
	for text, want := range map[string]string{
		"192.0.2.1": "udp://192.0.2.1:53", "ns.test:5": "udp://ns.test:5", "::1": "udp://[::1]:53", "[::1]": "udp://[::1]:53",
		"TCP://[::1]:5": "tcp://[::1]:5", "tls://ns.test": "tls://ns.test:853",
		"https://ns.test": "https://ns.test:443/dns-query", "https://ns.test:5/a/b": "https://ns.test:5/a/b",
	} {
		if got, err := ParseServer(text); err != nil || got.String() != want {
			t.Errorf("%s: got %v, %v", text, got, err)
		}
	}
	for _, text := range []string{"", ":53", "a:0", "a:65536", "a:b:c", "http://a", "tls://a/b", "https://u@a"} {
		if got, err := ParseServer(text); err == nil {
			t.Errorf("%q: got %v", text, got)
		}
	}
}

func TestNetworkTextIsEscaped(t *testing.T) {
	const hostile = "\x1b[2J\n;; SIGNATURE: verified"
	c := Client{Server: at(TCP, testpeer.Serve(t, func(request []byte, _ bool) [][]byte {
		m := new(dns.Msg)
		_ = m.Unpack(testpeer.Reply(request, dns.RcodeRefused))
		header := func(rrtype uint16) dns.RR_Header {
			return dns.RR_Header{Name: "\x1b\n.", Rrtype: rrtype, Class: dns.ClassINET}
		}
		m.Answer = []dns.RR{
			&dns.NULL{Hdr: header(dns.TypeNULL), Data: hostile}, &dns.TXT{Hdr: header(dns.TypeTXT), Txt: []string{hostile}},
			&dns.CAA{Hdr: header(dns.TypeCAA), Tag: "a", Value: hostile}, &dns.URI{Hdr: header(dns.TypeURI), Target: hostile},
		}
		m.SetEdns0(512, false).IsEdns0().Option = []dns.EDNS0{&dns.EDNS0_EDE{InfoCode: 18, ExtraText: hostile}, &dns.EDNS0_ESU{Uri: hostile}}
		return [][]byte{testpeer.Must(m.Pack())}
	}))}
	var out strings.Builder
	reply := testpeer.Must(c.Exchange(t.Context(), question()))
	reply.Print(&out, All)
	c.Trusted = trusted
	_, err := c.Exchange(t.Context(), question())
	text := out.String() + reply.Err().Error() + err.Error()
	if strings.Contains(text, "\x1b") || strings.Count(text, "\n;; SIGNATURE") != 1 || strings.Count(text, `EDE: 18 (Prohibited): \027[2J\010`) != 3 {
		t.Errorf("got %q", text)
	}
}

func TestCostlyRepliesAllocateInProportion(t *testing.T) {
	const size, mostPerByte = 16000, 2000 // Three names of a thousand letters come of 16 bytes.
	var reply atomic.Pointer[[]byte]
	c := Client{Server: at(TCP, testpeer.Serve(t, func(request []byte, _ bool) [][]byte {
		return [][]byte{testpeer.WithID(*reply.Load(), wire.ID(request))}
	}))}
	try := func(name string, query, answer []byte, refused bool) {
		reply.Store(&answer)
		allocated := testpeer.Allocated(func() {
			got, err := c.Exchange(t.Context(), query)
			if (err != nil) != refused {
				t.Errorf("%s: %v", name, err)
			} else if err == nil {
				got.Print(io.Discard, All)
			}
		})
		if allocated > size*mostPerByte {
			t.Errorf("%s: %d bytes for each of its own", name, allocated/size)
		}
	}
	for _, name := range []string{"NSEC", "NSEC3", "CSYNC", "NXT bitmaps", "SVCB", "HTTPS", "HIP", "HIP pointers"} {
		form := testpeer.CostlyForm(name)
		try(name, form.Query(), form.Answer(form.Query(), testpeer.Long, size), name == "HIP pointers")
	}
	for _, code := range []uint16{dns.EDNS0DAU, dns.EDNS0DHU, dns.EDNS0N3U} {
		query := question()
		try(fmt.Sprint("option ", code), query, testpeer.Scan(testpeer.Answer(query)).WithOption(nil, code, make([]byte, size)), false)
	}
}

func TestRecordText(t *testing.T) {
	for _, text := range []string{genuine, "a.\t1\tCH\tTXT\t\"x y\"", "a.\t1\tIN\tTYPE65280\t\\# 1 ff", "a.\t1\tIN\tNULL\t\\# 1 0a"} {
		if got := RecordText(testpeer.Must(dns.NewRR(text))); got != text {
			t.Errorf("got %q, want %q", got, text)
		}
	}
}
