package keylist

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/state/redisconn"
	"github.com/sig0proxy/sig0proxy/internal/state/redistest"
	"github.com/sig0proxy/sig0proxy/internal/state/statefile"
	"github.com/sig0proxy/sig0proxy/internal/state/storeerr"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var epoch = time.Unix(1_800_000_000, 0).UTC()

// numbered returns a key of its own for each n. They take turns through the pages.
func numbered(n int) (k Key) {
	binary.LittleEndian.PutUint32(k.Fingerprint[:], uint32(n))
	k.Fingerprint[11], k.Name = 1, fmt.Sprintf("host%d.test.", n)
	return k
}

func inFile(t testing.TB, dir string) Backend {
	file := testpeer.Must(statefile.Open(statefile.Options{Dir: dir, MaxSize: 64 << 20, Now: time.Now}))
	t.Cleanup(func() { _ = file.Close() })
	l := new(Local)
	l.Persist(file)
	return l
}

// connect logs in with the narrowest access list that the manual has ever given.
func connect(t testing.TB) *redisconn.Conn {
	server := testpeer.Redis(t, strings.Fields("--user proxy on >pw ~{sig0proxy}:mark:* ~{sig0proxy}:update:* +eval +evalsha +get +set +del +pttl +pexpire +ping +info")...)
	conn := testpeer.Must(redisconn.Open("redis://proxy:pw@"+server.Addr.String()+redistest.LongTimeouts, redisconn.Options{}, nil))
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

// A fixture is the lists of one store.
type fixture struct {
	*testing.T
	*Lists
	backend Backend
}

func TestConformance(t *testing.T) {
	for name, behaviour := range map[string]func(fixture){
		"the later of a revocation and a restore counts": fixture.laterCounts,
		"a fingerprint gains its name":                   fixture.gainsName,
		"writers at once lose nothing":                   fixture.writersAtOnce,
		"a full list changes nothing":                    fixture.fullList,
		"keys that are made for one page do not fill it": fixture.crowdedPage,
		"one name pushes out no other's use":             fixture.oneNamesUses,
		"the last imports are kept":                      fixture.lastImports,
		"a copy outlasts the loss of the store":          fixture.copyOutlastsLoss,
		"a page of another version hides no other":       fixture.unknownPage,
		"strangers push out no other key's use":          fixture.usesAreBounded,
		"configured keys are replaced":                   fixture.configuredKeys,
	} {
		for store, open := range map[string]func(*testing.T) Backend{
			"memory": func(*testing.T) Backend { return new(Local) },
			"file":   func(t *testing.T) Backend { return inFile(t, t.TempDir()) },
			"redis":  func(t *testing.T) Backend { return InRedis(connect(t)) },
		} {
			t.Run(store+"/"+name, func(t *testing.T) {
				t.Parallel()
				b := open(t)
				behaviour(fixture{t, New(b, ""), b})
			})
		}
	}
}

func (f fixture) expect(want ...Revocation) {
	f.Helper()
	if got := testpeer.Must(f.Revocations(f.Context())); !slices.Equal(got, want) {
		f.Fatalf("got %v, want %v", got, want)
	}
}

// overwrite puts any texts in the place of the revocations' own.
func (f fixture) overwrite(texts map[string]string) {
	version := testpeer.Must(f.revocations.version(f.Context()))
	testpeer.NoError(f, f.backend.swap(f.Context(), swap{guard: "revoked", was: version, texts: texts}))
}

func (f fixture) laterCounts() {
	ctx, key := f.Context(), numbered(1)
	bare := []Key{{Fingerprint: key.Fingerprint}}
	testpeer.Must(f.Restore(ctx, bare, epoch))
	f.expect()
	exported := testpeer.Must(f.Revoke(ctx, []Key{key}, epoch))
	if again := testpeer.Must(f.Revoke(ctx, []Key{key}, epoch.Add(time.Hour))); len(again) > 0 {
		f.Errorf("revoked twice: %v", again)
	}
	f.expect(Revocation{key, epoch, false})

	testpeer.Must(f.Restore(ctx, bare, epoch.Add(-time.Hour))) // By a clock that is behind.
	testpeer.Must(f.Merge(ctx, exported))
	f.expect(Revocation{key, epoch.Add(time.Millisecond), true})
	later := Revocation{key, epoch.Add(time.Second), false}
	testpeer.Must(f.Merge(ctx, []Revocation{later, exported[0]}))
	f.expect(later)

	for _, bad := range []Revocation{{Time: epoch}, {Key: numbered(2)}, {Key: Key{Fingerprint: key.Fingerprint, Name: "a\nb."}, Time: epoch}} {
		if _, err := f.Merge(ctx, []Revocation{{numbered(3), epoch, false}, bad}); err == nil {
			f.Errorf("%v was taken", bad)
		}
	}
	f.expect(later)
}

func (f fixture) gainsName() {
	ctx, revoked := f.Context(), NewRevoked(f.Lists, func(News) {})
	key := Describe(testpeer.NewCredential("laptop.test", wire.SIG0).Key.Public())
	bare := Key{Fingerprint: key.Fingerprint}
	for i, known := range []Key{bare, key, bare} {
		testpeer.Must(f.Revoke(ctx, []Key{known}, epoch))
		testpeer.NoError(f, revoked.Refresh(ctx))
		if _, found := revoked.Signer(&sigzero.Signature{Signer: key.Name, Algorithm: key.Algorithm, KeyTag: key.Tag}); found != (i > 0) {
			f.Errorf("after revocation %d, its signature is recognised: %t", i+1, found)
		}
	}
}

func (f fixture) writersAtOnce() {
	const writers = 16
	var all sync.WaitGroup
	for n := range writers {
		all.Go(func() {
			testpeer.Must(New(f.backend, fmt.Sprint(n)).Revoke(f.Context(), []Key{numbered(n << 8)}, epoch))
		})
	}
	all.Wait()
	if got := testpeer.Must(f.Revocations(f.Context())); len(got) != writers {
		f.Errorf("%d revocations are left", len(got))
	}
}

func (f fixture) fullList() {
	first := testpeer.Must(f.Revoke(f.Context(), []Key{numbered(1)}, epoch))
	keys := make([]Key, maxRevocations)
	for n := range keys {
		keys[n] = numbered(n << 8)
	}
	if _, err := f.Revoke(f.Context(), keys, epoch); !errors.Is(err, storeerr.ErrFull) {
		f.Errorf("got %v", err)
	}
	f.expect(first...)
}

func (f fixture) crowdedPage() {
	keys := make([]Key, 1000)
	for n := range keys {
		keys[n] = numbered(n << 8)
	}
	if stored, err := f.Revoke(f.Context(), append(keys, keys[0]), epoch); len(stored) != len(keys) {
		f.Errorf("%d are revoked: %v", len(stored), err)
	}
}

func (f fixture) oneNamesUses() {
	victim := Use{numbered(0), LookedUp, epoch}
	uses := []Use{victim}
	for n := range usesPerPage {
		uses = append(uses, Use{Key{Fingerprint: numbered((n + 1) << 8).Fingerprint, Name: "thief.test."}, LookedUp, epoch.Add(time.Hour)})
	}
	testpeer.NoError(f, f.AddUses(f.Context(), uses))
	if got := testpeer.Must(f.Uses(f.Context())); !slices.Contains(got, victim) {
		f.Errorf("got %v", got)
	}
}

func (f fixture) lastImports() {
	for n := range maxImports + 1 {
		testpeer.NoError(f, f.AddImport(f.Context(), Import{Time: epoch, Names: n}))
	}
	if got := testpeer.Must(f.Imports(f.Context())); len(got) != maxImports || got[0].Names != 1 {
		f.Errorf("got %v", got)
	}
}

func (f fixture) copyOutlastsLoss() {
	var news News
	ctx, revoked := f.Context(), NewRevoked(f.Lists, func(n News) { news = n })
	stolen := testpeer.NewCredential("laptop.test", wire.SIG0).Key.Public()
	key := Describe(stolen)
	stored := testpeer.Must(f.Revoke(ctx, []Key{key}, epoch))
	if testpeer.NoError(f, revoked.Refresh(ctx)); !slices.Equal(news.Changes, stored) || !revoked.Has(stolen) {
		f.Fatalf("got %v", news)
	}
	f.overwrite(map[string]string{"revoked": "", f.revocations.pageName(key.page()): ""})
	f.expect()
	if testpeer.NoError(f, revoked.Refresh(ctx)); news.Lost != 1 || !revoked.Has(stolen) {
		f.Errorf("after the loss: %v", news)
	}
	f.expect(stored...)
	testpeer.Must(f.Restore(ctx, []Key{key}, epoch))
	if testpeer.NoError(f, revoked.Refresh(ctx)); revoked.Has(stolen) {
		f.Error("it is still revoked")
	}
}

func (f fixture) unknownPage() {
	ctx, revoked := f.Context(), NewRevoked(f.Lists, func(News) {})
	testpeer.Must(f.Revoke(ctx, []Key{numbered(2)}, epoch))
	for _, text := range []string{"2 []", "1 [{", `1 [{"fingerprint":"ff0000000000000000000000"}]`} {
		f.overwrite(map[string]string{"revoked": text, "revoked:01": text})
		refreshErr := revoked.Refresh(ctx)
		_, revokeErr := f.Revoke(ctx, []Key{numbered(1)}, epoch)
		if refreshErr == nil || revokeErr == nil || revoked.Load(ctx) == nil || revoked.Len() != 1 {
			f.Errorf("%s: %v and %v, with %d revoked", text, refreshErr, revokeErr, revoked.Len())
		}
	}
}

func (f fixture) usesAreBounded() {
	known := Use{numbered(0), LookedUp, epoch}
	uses := []Use{{known.Key, LookedUp, epoch.Add(-time.Hour)}}
	for n := range 2 * usesPerPage {
		uses = append(uses, Use{numbered((n + 1) << 8), Enrolled, epoch.Add(time.Duration(n) * time.Second)})
	}
	testpeer.NoError(f, errors.Join(f.AddUses(f.Context(), []Use{known}), f.AddUses(f.Context(), uses)))
	if got := testpeer.Must(f.Uses(f.Context())); len(got) != usesPerPage || got[0] != known || got[1] != uses[len(uses)-1] {
		f.Errorf("got %v", got)
	}
}

func (f fixture) configuredKeys() {
	ctx, first, second := f.Context(), []Use{{Key: numbered(1), Origin: Own}}, []Use{{Key: numbered(2), Origin: Pinned}}
	testpeer.NoError(f, errors.Join(f.SetConfigured(ctx, first), f.SetConfigured(ctx, second), New(f.backend, "east").SetConfigured(ctx, first)))
	if got := testpeer.Must(f.Configured(ctx)); !slices.Equal(got, second) {
		f.Errorf("got %v", got)
	}
}

func TestARevocationWhoseReplyIsLostStillSucceeds(t *testing.T) {
	conn, lost := connect(t), new(atomic.Bool)
	conn.Client().AddHook(redistest.Lossy{Text: "saved", Lost: lost})
	if stored := testpeer.Must(New(InRedis(conn), "").Revoke(t.Context(), []Key{numbered(1)}, epoch)); len(stored) != 1 || !lost.Load() {
		t.Errorf("got %v; a reply was lost: %t", stored, lost.Load())
	}
}
