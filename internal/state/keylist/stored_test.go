package keylist

import (
	"encoding/json"
	"slices"
	"testing"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/state/statefile"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/internal/trust/fingerprint"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// Every later release must read the sample, so never change it. Its places in the stores are
// spelled out here for the same reason.
func TestStoredListsKeepTheirMeaning(t *testing.T) {
	var texts map[string]string
	testpeer.NoError(t, json.Unmarshal([]byte(testpeer.ReadFile(t, "testdata/format1.json")), &texts))
	ctx, conn, local := t.Context(), connect(t), inFile(t, t.TempDir()).(*Local)
	for name, text := range texts {
		testpeer.NoError(t, conn.Client().Set(ctx, "{sig0proxy}:update:keys:"+name, text, 0).Err())
		testpeer.NoError(t, local.file.Load().Update(ctx, func(statefile.Reader) ([]statefile.Change, error) {
			return []statefile.Change{{Bucket: "counts", Expiry: statefile.Never, Key: []byte("k" + name), Value: []byte(text)}}, nil
		}))
	}

	laptop := Key{testpeer.Must(fingerprint.Parse("5c1f0e6a9b3d47e28a61c0f4")), "laptop.example.test.", sigzero.ED25519, 34990}
	bare := Key{Fingerprint: fingerprint.Fingerprint{0: 0x5c, 11: 1}}
	for _, backend := range []Backend{local, InRedis(conn)} {
		f := fixture{t, New(backend, ""), backend}
		f.expect(Revocation{laptop, epoch, false}, Revocation{bare, epoch.Add(time.Millisecond), true})
		got := slices.Concat(testpeer.Must(f.Uses(ctx)), testpeer.Must(f.Configured(ctx)))
		if want := []Use{{laptop, LookedUp, epoch}, {Key: laptop, Origin: Pinned}}; !slices.Equal(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}
		if got := testpeer.Must(f.Imports(ctx)); !slices.Equal(got, []Import{{epoch.Add(time.Hour), epoch, 3, 2, 1, true}}) {
			t.Errorf("the imports are %v", got)
		}
	}
}
