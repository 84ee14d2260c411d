package server

import (
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/keycache"
)

// ALGORITHMS is what the filter goes by. Each use of a pinned Ed25519 key must work while that
// algorithm is listed, and must fail while it is not.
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
		return func(t *testing.T) settings { return settings{"POLICY": rule, "STATE_DIR": t.TempDir()} }
	}
	serves := func(request []byte) func(*testing.T, settings) bool {
		return func(t *testing.T, s settings) bool {
			addr := testpeer.FreeAddr(t)
			start(t, s, settings{"LISTEN": addr.String()})
			return testpeer.Status(testpeer.Must(testpeer.Exchange("tcp", addr, request))) == "NOERROR"
		}
	}
	protectsLookup := func(t *testing.T, s settings) bool {
		answer, err := start(t, s).upstreams.Lookup(t.Context(), keycache.Query{Name: "www.example.test.", Type: dns.TypeKEY})
		return err == nil && answer.Protected
	}

	for name, use := range map[string]struct {
		setUp func(*testing.T) settings
		works func(*testing.T, settings) bool
	}{
		"request":           {grants("grant * zonesub;"), serves(peer.Sign(testpeer.Update("example.test", "add www 60 A 192.0.2.7")))},
		"reply":             {signsReplies, serves(query)},
		"TLS":               {showsKeyInTLS, serves(query)},
		"reply to a lookup": {signsReplies, protectsLookup},
		"TLS of a lookup":   {showsKeyInTLS, protectsLookup},
	} {
		for algorithms, want := range map[string]bool{"ED25519": true, "ED448": false} {
			t.Run(name+" with "+algorithms, func(t *testing.T) {
				t.Parallel()
				s := testpeer.Merged(testpeer.Trusting(t, peer), host.AsSigner(t), use.setUp(t), settings{"ALGORITHMS": algorithms})
				if got := use.works(t, s); got != want {
					t.Errorf("the key is trusted: %t, want %t", got, want)
				}
			})
		}
	}
}
