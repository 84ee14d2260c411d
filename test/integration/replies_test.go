package integration

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// The scenarios here follow a reply from a mock upstream to the client.

func TestOnlyAReplyThatChecksOutIsRelayed(t *testing.T) {
	testpeer.Each(t, testpeer.Schemes, func(t *testing.T, scheme wire.Scheme) {
		signer := primary.In(scheme)
		if scheme == wire.TSIG {
			signer = gateway
		}
		impostor := testpeer.NewCredential(signer.Name, scheme)
		forgeries := func(request []byte) [][]byte {
			lie := testpeer.Reply(request, dns.RcodeSuccess, testpeer.Scan(request).QName().String()+" A 192.0.2.66")
			otherQuestion := testpeer.WithID(testpeer.Answer(freshQuery()), wire.ID(request))
			return [][]byte{
				lie, lie[:len(lie)-1],
				impostor.SignReply(lie, request),
				bob.In(scheme).SignReply(lie, request), // Trusted, but as a client.
				signer.Skewed(-time.Hour).SignReply(lie, request),
				signer.SignReply(otherQuestion, request),
				signer.SignReply(testpeer.WithID(lie, wire.ID(request)+1), request),
			}
		}
		lies := func(p *testpeer.Packet) {
			for _, msg := range forgeries(p.Bytes) {
				p.Send(msg)
			}
		}
		upstream := testpeer.NewMock(t, func(p *testpeer.Packet) {
			lies(p)
			signer.Answers(p)
		})
		proxy := startGateway(t, upstream.Addr, gateway.In(scheme).AsSigner(t), settings{"UPSTREAM_SIGNER": primary.Name}, impatient)

		for _, client := range []credential{alice.In(wire.TSIG), alice} {
			request := client.Sign(freshQuery())
			reply := udp(t, proxy).Expect(request, "NOERROR")
			if data := dataOf(reply); !slices.Equal(data, []string{testpeer.Address}) || testpeer.Scan(reply).Signatures != 1 {
				t.Errorf("got %q under %d signatures", data, testpeer.Scan(reply).Signatures)
			}
		}

		upstream.Follow(lies)
		request := alice.In(wire.TSIG).Sign(freshQuery())
		testpeer.NoError(t, alice.In(wire.TSIG).CheckReply(request, tcp(t, proxy).Expect(request, "SERVFAIL")))
		if l := lineAbout(t, proxy, request); l.text("reason") != "bad_reply" || l.text("protected") != "false" || l.text("cause") == "" {
			t.Errorf("the log says %s", l)
		}
	})
}

func TestSignReplies(t *testing.T) {
	t.Parallel()
	upstream := testpeer.NewMock(t, gateway.Answers)
	for name, c := range map[string]struct {
		settings settings
		// The schemes of the replies to no signature, TSIG, SIG(0) and SIGZERO.
		want string
	}{
		"mirror":      {nil, "none tsig sig0 sigzero"},
		"sigzero":     {settings{"SIGN_REPLIES": "sigzero"}, "sigzero tsig sig0 sigzero"},
		"sig0":        {settings{"SIGN_REPLIES": "sig0"}, "sig0 tsig sig0 sigzero"},
		"never":       {settings{"SIGN_REPLIES": "never"}, "none tsig none none"},
		"no host key": {settings{"HOST_KEY": "", "HOST_KEY_NAME": ""}, "none tsig none none"},
	} {
		proxy := startGateway(t, upstream.Addr, c.settings)
		var got []string
		for _, scheme := range upstreamSchemes {
			request := alice.In(scheme).Sign(freshQuery())
			reply := udp(t, proxy).Expect(request, "NOERROR")
			testpeer.NoError(t, signedFor(alice.In(testpeer.SchemeOf(reply))).CheckReply(request, reply))
			got = append(got, testpeer.SchemeOf(reply).String())
		}
		if warned := strings.Contains(proxy.Log(), "get unsigned replies"); strings.Join(got, " ") != c.want || warned != (name == "no host key") {
			t.Errorf("%s: got %s, want %s; warned: %t", name, got, c.want, warned)
		}
	}
}

// overTLS returns the settings for an upstream with a certificate that the proxy trusts.
func overTLS(t *testing.T, answer func(request []byte) []byte) settings {
	ca := testpeer.NewCA(t)
	addr := testpeer.ServeTLS(t, ca.Issue(t, "ns.test").TLS, func(request []byte, _ bool) [][]byte { return [][]byte{answer(request)} })
	return settings{
		"UPSTREAM": "tls://" + addr.String(), "UPSTREAM_SERVER_NAME": "ns.test", "HEALTH_INTERVAL": "0",
		"UPSTREAM_CA_FILE": ca.File,
	}
}

func TestWeVouchForADOnlyFromAProtectedHop(t *testing.T) {
	t.Parallel()
	withAD := func(request []byte) []byte { return testpeer.WithFlags(testpeer.Answer(request), wire.FlagAD) }
	for name, c := range map[string]struct {
		signer    credential
		settings  settings
		protected bool
	}{
		"plain":               {nobody, settings{"UPSTREAM_SIGN": "none"}, false},
		"an unchecked signer": {primary, settings{"UPSTREAM_SIGN": "sigzero"}, false},
		"a checked signer":    {primary, settings{"UPSTREAM_SIGN": "none", "UPSTREAM_SIGNER": primary.Name}, true},
		"TSIG":                {gateway, nil, true},
		"TLS":                 {nobody, testpeer.Merged(overTLS(t, withAD), settings{"UPSTREAM_SIGN": "none"}), true},
	} {
		upstream := testpeer.NewMock(t, func(p *testpeer.Packet) { p.Send(c.signer.SignReply(withAD(p.Bytes), p.Bytes)) })
		proxy := startGateway(t, upstream.Addr, c.settings)
		for _, scheme := range upstreamSchemes {
			request := alice.In(scheme).Sign(freshQuery())
			reply := udp(t, proxy).Expect(request, "NOERROR")
			// What we do not sign, we do not vouch for.
			if want := c.protected || scheme == wire.Unsigned; wire.Has(reply, wire.FlagAD) != want {
				t.Errorf("%s, to a client with %s: AD should be %t", name, scheme, want)
			}
			testpeer.NoError(t, signedFor(alice.In(scheme)).CheckReply(request, reply))
		}
	}
}

func TestAnUncheckedSignatureStaysOnlyWhereItStillVerifies(t *testing.T) {
	t.Parallel()
	upstream := testpeer.NewMock(t, testpeer.Drop)
	signing := startGateway(t, upstream.Addr, settings{"UPSTREAM_SIGN": "sigzero", "UPSTREAM_SIGN_QUERIES": "true"})
	checking := startGateway(t, upstream.Addr, settings{"UPSTREAM_SIGN": "sigzero", "UPSTREAM_SIGNER": primary.Name})
	renumbering := startGateway(t, upstream.Addr, settings{"UPSTREAM_SIGN": "none"})
	for name, c := range map[string]struct {
		proxy      *testpeer.Server
		client     credential
		flags      uint16
		sent, want []credential
	}{
		"for a plain client":        {signing, nobody, 0, []credential{primary}, []credential{primary}},
		"beside ours":               {signing, alice, 0, []credential{primary}, []credential{primary, signedFor(alice)}},
		"not once AD is cleared":    {signing, alice, wire.FlagAD, []credential{primary}, []credential{signedFor(alice)}},
		"not beside our SIG(0)":     {signing, alice.In(wire.SIG0), 0, []credential{primary}, []credential{gateway.In(wire.SIG0)}},
		"not beside our TSIG":       {signing, alice.In(wire.TSIG), 0, []credential{primary}, []credential{alice.In(wire.TSIG)}},
		"not a SIG(0)":              {signing, nobody, 0, []credential{primary.In(wire.SIG0)}, nil},
		"not over another ID":       {renumbering, nobody, 0, []credential{primary}, nil},
		"not the one that we check": {checking, alice, 0, []credential{primary, mallory}, []credential{mallory, signedFor(alice)}},
		"eight at most, with ours": {
			signing, alice, 0, slices.Repeat([]credential{primary}, 8), append(slices.Repeat([]credential{primary}, 7), signedFor(alice)),
		},
	} {
		upstream.Follow(func(p *testpeer.Packet) {
			reply := testpeer.WithFlags(testpeer.Answer(p.Bytes), c.flags)
			for _, signer := range c.sent {
				reply = signer.SignReply(reply, p.Bytes)
			}
			p.Send(reply)
		})
		request := c.client.Sign(freshQuery())
		reply := tcp(t, c.proxy).Expect(request, "NOERROR")
		if n := testpeer.Scan(reply).Signatures; n != len(c.want) {
			t.Errorf("%s: %d signatures, want %d", name, n, len(c.want))
		}
		for _, signer := range c.want {
			if err := signer.CheckReply(request, reply); err != nil {
				t.Errorf("%s: %s: %v", name, signer.Name, err)
			}
		}
	}
}

// Each client's signature covers the ID, so none can be given another.
func TestUntouchedRequestsWithOneIDAreNotConfused(t *testing.T) {
	const clients = 20
	testpeer.Each(t, testpeer.Schemes, func(t *testing.T, scheme wire.Scheme) {
		held := make(chan *testpeer.Packet, 10*clients)
		proxy := startGateway(t, testpeer.NewMock(t, func(p *testpeer.Packet) { held <- p }).Addr)
		query := freshQuery()
		for _, over := range []func(*testing.T, *testpeer.Server) testpeer.Line{udp, tcp} {
			// Only the signatures tell these requests apart.
			strangers, lines := map[string]credential{}, map[string]testpeer.Line{}
			for range clients {
				c := testpeer.NewCredential(fresh("strangers.test"), scheme)
				request := c.Sign(query)
				strangers[string(request[2:])], lines[string(request[2:])] = c, over(t, proxy).Send(request)
			}
			arrived := map[string]*testpeer.Packet{}
			proxy.Await(t, "every request to arrive", func() bool {
				for len(held) > 0 {
					if p := <-held; strangers[string(p.Bytes[2:])].Name != "" {
						arrived[string(p.Bytes[2:])] = p
					}
				}
				return len(arrived) == clients
			})
			for request, p := range arrived {
				sent := strangers[request].SignReply(testpeer.WithFlags(testpeer.Answer(p.Bytes), wire.FlagAD), p.Bytes)
				p.Send(sent)
				if got := lines[request].Receive(); !bytes.Equal(got, testpeer.WithID(sent, wire.ID(query))) {
					t.Fatalf("%x was relayed as %x", sent, got)
				}
				if scheme.PublicKey() && wire.ID(p.Bytes) != wire.ID(query) {
					t.Fatal("the ID was changed under a SIG Zero")
				}
			}
		}
	})
}

func TestAReplyWithNoRoomForOurSignatureIsTruncated(t *testing.T) {
	testpeer.Each(t, testpeer.Schemes, func(t *testing.T, scheme wire.Scheme) {
		client, upstream := alice.In(scheme), testpeer.NewMock(t, testpeer.Drop)
		proxy, probe := startGateway(t, upstream.Addr), freshQuery()
		overhead := len(signedFor(client).Sign(probe)) - len(probe)
		answerWith := func(size int) {
			upstream.Follow(func(p *testpeer.Packet) {
				p.Send(gateway.SignReply(testpeer.WithSize(testpeer.Reply(p.Bytes, dns.RcodeNameError), wire.Authority, size), p.Bytes))
			})
		}
		for _, size := range []int{wire.MinUDPSize, 1232} {
			query := freshQuery()
			if size > wire.MinUDPSize {
				query = testpeer.WithEDNS(query, uint16(size))
			}
			request := client.Sign(query)
			answerWith(size - overhead)
			udp(t, proxy).Expect(request, "NXDOMAIN")

			answerWith(size - overhead + 1)
			reply := udp(t, proxy).Expect(request, "NOERROR TC")
			testpeer.NoError(t, signedFor(client).CheckReply(request, reply))
			if !bytes.Equal(testpeer.Unsigned(reply)[4:12], query[4:12]) {
				t.Errorf("more or less than the question and the OPT record:\n%v", testpeer.Unpack(reply))
			}
			tcp(t, proxy).Expect(request, "NXDOMAIN")
		}
	})
}

func TestTCThatOurSignatureCausedIsOursToRetry(t *testing.T) {
	t.Parallel()
	// The answer fits 512 bytes, but not with a TSIG.
	text := fmt.Sprintf("%q %[1]q", strings.Repeat("x", 210))
	relay := testpeer.NewRelay(t, bind.serve(t, "big TXT "+text).Addr)
	proxy := startGateway(t, relay.Addr, settings{"UPSTREAM_SIGN_QUERIES": "true"})
	testpeer.Contains(t, testpeer.Dig(t, proxy.Addr, "big."+zone, "TXT", "+noedns", "+ignore"), text, "(UDP)")
	if sent := relay.Requests(); sent[0].Stream || !sent[len(sent)-1].Stream {
		t.Error("it did not go from UDP to TCP")
	}
}

func TestTCIsRelayedForAPlainQueryAndNeverForAnUpdate(t *testing.T) {
	t.Parallel()
	upstream := testpeer.NewMock(t, func(p *testpeer.Packet) {
		if p.Stream {
			p.Send(gateway.SignReply(testpeer.WithSize(testpeer.Reply(p.Bytes, dns.RcodeYXRrset), wire.Update, 2000), p.Bytes))
		} else {
			p.Send(testpeer.WithFlags(testpeer.Reply(p.Bytes, dns.RcodeSuccess), wire.FlagTC))
		}
	})
	proxy := startGateway(t, upstream.Addr, settings{"POLICY": classPolicy})
	udp(t, proxy).Expect(freshQuery(), "NOERROR TC")
	udp(t, proxy).Expect(privileged["UPDATE"](fresh("passed.test")), "YXRRSET")
	for _, scheme := range upstreamSchemes {
		request := alice.In(scheme).Sign(privileged["UPDATE"](fresh("granted.test")))
		testpeer.NoError(t, signedFor(alice.In(scheme)).CheckReply(request, udp(t, proxy).Expect(request, "YXRRSET")))
	}
}

func TestAnotherSIGZEROType(t *testing.T) {
	t.Parallel()
	const privateType = 65300
	upstream := testpeer.NewMock(t, nobody.Answers)
	proxy := startGateway(t, upstream.Addr, settings{"SIGZERO_TYPE": fmt.Sprint(privateType), "UPSTREAM_SIGN": "sigzero"})
	request, verifier := testpeer.Must(sigzero.Signer{Key: alice.Key, Type: privateType}.SignRequest(freshQuery())), sigzero.Verifier{Type: privateType}
	_, err := testpeer.Must(verifier.ParseReply(udp(t, proxy).Expect(request, "NOERROR"), request)).Verify(gateway.Key.Public())
	testpeer.NoError(t, err)
	_, err = testpeer.Must(verifier.ParseRequest(arrival(upstream, request))).Verify(gateway.Key.Public())
	testpeer.NoError(t, err)
}
