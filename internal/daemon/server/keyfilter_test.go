package server

import (
	"net/netip"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/keycache"
)

// Each use of a pinned key must work while the filter allows the key, and fail while it does not.
func TestOneFilterDecidesForEveryUseOfAKey(t *testing.T) {
	peer, host := testpeer.NewCredential("peer.example.test", wire.SIGZERO), testpeer.NewCredential("proxy.example.test", wire.SIGZERO)
	query := testpeer.Query("www.example.test", dns.TypeA)

	signsReplies := func(t *testing.T) settings {
		return settings{"UPSTREAM": testpeer.NewMock(t, peer.Answers).Addr.String(), "UPSTREAM_SIGNER": peer.Name}
	}
	showsKeyInTLS := func(t *testing.T) settings {
		addr := testpeer.ServeTLS(t, testpeer.CertificateOf(peer.Key.Signer(), "dns.test"), func(request []byte, _ bool) [][]byte {
			return [][]byte{testpeer.Answer(request)}
		})
		return settings{"UPSTREAM": "tls://" + addr.String(), "UPSTREAM_SIGNER": peer.Name}
	}
	grants := func(rule string) func(*testing.T) settings {
		return func(*testing.T) settings { return settings{"POLICY": rule} }
	}
	serves := func(request []byte) func(*fixture, netip.AddrPort) bool {
		return func(_ *fixture, addr netip.AddrPort) bool {
			return testpeer.Status(testpeer.Must(testpeer.Exchange("tcp", addr, request))) == "NOERROR"
		}
	}
	protectsLookup := func(f *fixture, _ netip.AddrPort) bool {
		answer, err := f.upstreams.Lookup(t.Context(), keycache.Query{Name: "www.example.test.", Type: dns.TypeKEY})
		return err == nil && answer.Protected
	}

	for name, use := range map[string]struct {
		setUp func(*testing.T) settings
		works func(*fixture, netip.AddrPort) bool
	}{
		"request":           {grants("grant * zonesub;"), serves(peer.Sign(testpeer.Update("example.test", "add www 60 A 192.0.2.7")))},
		"reply":             {signsReplies, serves(query)},
		"TLS":               {showsKeyInTLS, serves(query)},
		"reply to a lookup": {signsReplies, protectsLookup},
		"TLS of a lookup":   {showsKeyInTLS, protectsLookup},
	} {
		for state, want := range map[string]bool{"allowed": true, "revoked": false} {
			t.Run(name+" when "+state, func(t *testing.T) {
				t.Parallel()
				f, addr := listening(t, testpeer.Trusting(t, peer), host.AsSigner(t), use.setUp(t))
				if !want {
					f.revoke(t, peer.Key.Public())
				}
				if got := use.works(f, addr); got != want {
					t.Errorf("the key is trusted: %t, want %t", got, want)
				}
			})
		}
	}
}
