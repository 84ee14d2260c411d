package keylist

import (
	"fmt"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

func withRevocations(b *testing.B, backend Backend, n int) *Lists {
	keys := make([]Key, n)
	for i := range keys {
		keys[i] = numbered(i)
	}
	lists := New(backend, "")
	testpeer.Must(lists.Revoke(b.Context(), keys, epoch))
	return lists
}

func BenchmarkRevocations(b *testing.B) {
	client := testpeer.NewCredential("laptop.test", wire.SIG0)
	key, request := client.Key.Public(), client.Sign(testpeer.Query("www.test", dns.TypeA))
	for _, n := range []int{0, 10_000} {
		revoked := NewRevoked(withRevocations(b, new(Local), n), func(News) {})
		testpeer.NoError(b, revoked.Refresh(b.Context()))
		b.Run(fmt.Sprint("check/", n), func(b *testing.B) {
			for b.Loop() {
				revoked.Has(key)
			}
		})
		b.Run(fmt.Sprint("check and verify/", n), func(b *testing.B) {
			for b.Loop() {
				if _, err := testpeer.Must(sigzero.Verifier{}.ParseRequest(request)).Verify(key); err != nil || revoked.Has(key) {
					b.Fatal("refused: ", err)
				}
			}
		})
	}
	// A replica does this once it has seen that the list has changed.
	b.Run("read from Redis/10000", func(b *testing.B) {
		lists := withRevocations(b, InRedis(connect(b)), 10_000)
		for b.Loop() {
			testpeer.NoError(b, NewRevoked(lists, func(News) {}).Refresh(b.Context()))
		}
	})
}
