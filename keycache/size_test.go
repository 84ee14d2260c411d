package keycache_test

import (
	"bytes"
	"fmt"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/keycache"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

func TestLongKeysTakeTheRoomOfOtherNames(t *testing.T) {
	const size, mldsaSize = 600, 1312
	simulate(t, keycache.Options{Size: size, LookupRate: 100_000}, func(t *testing.T, f *fixture) {
		fill := func(label string, names, keysEach int) (kept int) {
			for n := range names {
				name := fmt.Sprintf("%s%d.%s", label, n, host)
				var keys []*sigzero.PublicKey
				for i := range keysEach {
					material := sigzero.MLDSA44PublicKey(bytes.Repeat([]byte{byte(i)}, mldsaSize))
					keys = append(keys, testpeer.Must(sigzero.NewPublicKey(name, sigzero.FlagsHost, sigzero.MLDSA44, material)))
				}
				f.publish(100, keys...)
				f.expect(name, keys...)
			}
			return f.cache.Stats().Entries
		}
		for range 2 { // Forgetting gives the room back.
			if kept, most := fill("many", 80, 16), size*2048/(16*mldsaSize); kept > most || kept < most/2 {
				t.Errorf("it keeps %d names with 16 long keys, and has room for at most %d", kept, most)
			}
			f.cache.ForgetAll()
		}
		if kept := fill("one", 2*size, 1); kept != size {
			t.Errorf("it keeps %d names with one long key, want %d", kept, size)
		}
	})
}
