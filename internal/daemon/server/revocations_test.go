package server

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/state/keylist"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/keycache"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// listening is start for a proxy with a state file, unless the settings name another store.
func listening(t *testing.T, all ...settings) (*fixture, netip.AddrPort) {
	addr := testpeer.FreeAddr(t)
	return start(t, settings{"LISTEN": addr.String(), "HEALTH_INTERVAL": "0", "STATE_DIR": t.TempDir()}, testpeer.Merged(all...)), addr
}

// revoke leaves it to the proxy to notice, as an import does.
func (f *fixture) revoke(t *testing.T, key *sigzero.PublicKey) {
	t.Helper()
	testpeer.Must(f.store.Keys().Revoke(t.Context(), []keylist.Key{keylist.Describe(key)}, time.Now()))
	testpeer.Eventually(t, "the revocation", func() bool { return f.logged("has revoked a key") > 0 })
}

func status(addr netip.AddrPort, request []byte) string {
	rcode, _, _ := strings.Cut(testpeer.Status(testpeer.Must(testpeer.Exchange("tcp", addr, request))), " ")
	return rcode
}

func TestARevokedKeyNoLongerVouchesForAnUpstream(t *testing.T) {
	peer, client := testpeer.NewCredential("peer.example.test", wire.SIGZERO), testpeer.NewCredential("a.hosts.test", wire.SIG0)
	answer := func(request []byte) []byte {
		switch m := testpeer.Scan(request); {
		case m.QType != dns.TypeKEY:
			return testpeer.Answer(request)
		case m.QName().String() == client.Name:
			return testpeer.WithFlags(testpeer.Reply(request, dns.RcodeSuccess, client.Key.Public().String()), wire.FlagAD)
		}
		return testpeer.WithFlags(testpeer.Reply(request, dns.RcodeNameError), wire.FlagAD)
	}
	testpeer.Each(t, []string{"signature", "TLS"}, func(t *testing.T, by string) {
		upstream := testpeer.NewMock(t, func(p *testpeer.Packet) { p.Send(peer.SignReply(answer(p.Bytes), p.Bytes)) }).Addr.String()
		if by == "TLS" {
			certificate := testpeer.CertificateOf(peer.Key.Signer(), "dns.test")
			upstream = "tls://" + testpeer.ServeTLS(t, certificate, func(request []byte, _ bool) [][]byte { return [][]byte{answer(request)} }).String()
		}
		f, addr := listening(t, testpeer.Trusting(t, peer), testpeer.NewCredential("proxy.test", wire.SIGZERO).AsSigner(t), settings{
			"UPSTREAM": upstream, "UPSTREAM_SIGNER": peer.Name, "CACHE_SIZE": "10", "KEY_ZONES": "hosts.test", "UPSTREAM_TIMEOUT": "2s",
		})
		query, ring := testpeer.Query("www.example.test", dns.TypeA), f.upstreams.Rules().Keys
		testpeer.Eventually(t, "an answer and a key to be cached", func() bool {
			_, _ = ring.Keys(t.Context(), keycache.Request{Name: client.Name})
			return status(addr, query) == "NOERROR" && f.answers.Stats().Hits > 0 && len(ring.Peek(client.Name)) == 1
		})

		// The revoked record has another name and other flags.
		f.revoke(t, testpeer.Must(sigzero.NewPublicKey("other.test", 0, sigzero.ED25519, peer.Key.Signer().Public())))
		if len(ring.Peek(client.Name)) > 0 {
			t.Error("a key that it vouched for is still cached")
		}
		testpeer.Eventually(t, "the open connection and the cached answer to go", func() bool { return status(addr, query) == "SERVFAIL" })
	})
}

func TestNoAuthorityVouchesForARevokedKey(t *testing.T) {
	t.Parallel()
	ca := testpeer.NewCA(t)
	certificate, query := ca.Issue(t, "127.0.0.1").TLS, testpeer.Query("www.example.test", dns.TypeA)
	upstream := testpeer.ServeTLS(t, certificate, func(request []byte, _ bool) [][]byte { return [][]byte{testpeer.Answer(request)} })
	f, addr := listening(t, settings{"UPSTREAM": "tls://" + upstream.String(), "UPSTREAM_CA_FILE": ca.File, "ALGORITHMS": "ED25519"})
	testpeer.Eventually(t, "an answer", func() bool { return status(addr, query) == "NOERROR" })

	f.revoke(t, testpeer.Must(sigzero.NewPublicKey("gateway.test", sigzero.FlagsHost, sigzero.ECDSAP256SHA256, certificate.Leaf.PublicKey)))
	testpeer.Eventually(t, "the open connection to go", func() bool { return status(addr, query) == "SERVFAIL" })
	if got := status(addr, query); got != "SERVFAIL" {
		t.Errorf("on a new connection: %s", got)
	}
}

func TestARevokedKeyIsNotPassed(t *testing.T) {
	t.Parallel()
	pinned, unknown := testpeer.NewCredential("pinned.test", wire.SIG0), testpeer.NewCredential("unknown.test", wire.SIGZERO)
	for _, stolen := range []testpeer.Credential{pinned, unknown} {
		upstream := testpeer.NewMock(t, func(p *testpeer.Packet) { p.Send(testpeer.Reply(p.Bytes, dns.RcodeSuccess)) })
		f, addr := listening(t, testpeer.Trusting(t, pinned), settings{"UPSTREAM": upstream.Addr.String(), "POLICY": "pass 127.0.0.0/8 example.test;"})
		update := testpeer.Update("example.test", "add www A 192.0.2.7")
		before := status(addr, stolen.Sign(update))
		f.revoke(t, stolen.Key.Public())
		upstream.TakeRequests()
		if after := status(addr, stolen.Sign(update)); before != "NOERROR" || after != "NOTAUTH" || len(upstream.Requests()) > 0 {
			t.Errorf("%s: %s and then %s, with %d requests upstream", stolen.Name, before, after, len(upstream.Requests()))
		}
		if got := status(addr, testpeer.NewCredential(stolen.Name, stolen.Scheme).Sign(update)); got != "NOERROR" {
			t.Errorf("another key of %s: %s", stolen.Name, got)
		}
	}
}

func TestWithoutTheRevocationsNothingIsGranted(t *testing.T) {
	t.Parallel()
	client := testpeer.NewCredential("secondary.test", wire.SIG0)
	upstream := testpeer.NewMock(t, testpeer.Credential{}.Answers)
	_, addr := listening(t, testpeer.Trusting(t, client), settings{
		"UPSTREAM": upstream.Addr.String(), "REPLAY_STORE": "redis://" + testpeer.FreeAddr(t).String(), "POLICY": "grant secondary.test transfer example.test;",
	})
	reply := testpeer.Dial(t, "tcp", addr).Expect(client.Sign(testpeer.Query("example.test", dns.TypeAXFR)), "SERVFAIL")
	if len(upstream.Requests()) > 0 {
		t.Errorf("the transfer left: %s", testpeer.Why(reply))
	}
	testpeer.Dial(t, "tcp", addr).Expect(client.Sign(testpeer.Query("www.example.test", dns.TypeA)), "NOERROR")
}
