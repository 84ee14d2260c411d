package statefile

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"go.etcd.io/bbolt"
	"go.uber.org/goleak"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func options(dir string) Options {
	return Options{Dir: dir, MaxSize: MinSize, Now: func() time.Time { return time.UnixMilli(1000) }}
}

func record(n int) Change {
	return Change{Bucket: Marks, Expiry: 2000, Key: fmt.Appendf(nil, "key %04d", n), Value: fmt.Appendf(nil, "value %0100d", n)}
}

const records = 100

// sound returns a file that has had a few flushes. It is the same each time, since bbolt
// is made to take free pages in order.
func sound(t testing.TB) []byte {
	o := options(t.TempDir())
	testpeer.Must(0, create(Path(o.Dir)))
	f := testpeer.Must(take(o, bbolt.FreelistArrayType))
	changes := map[slot][]byte{}
	for n := range records {
		addChanges(changes, []Change{record(n)})
		if n%33 == 0 {
			testpeer.Must(0, f.commit(MinSize, func(e *edit) error { return e.apply(changes) }))
			clear(changes)
		}
	}
	testpeer.Must(0, f.db.Close())
	return testpeer.Must(os.ReadFile(Path(f.Dir)))
}

func place(t *testing.T, data []byte) (dir string) {
	dir = t.TempDir()
	testpeer.Must(0, os.WriteFile(Path(dir), data, 0o600))
	return dir
}

func edited(t *testing.T, data []byte, edit func(*bbolt.Tx) error) []byte {
	path := Path(place(t, data))
	db := testpeer.Must(bbolt.Open(path, 0, nil))
	testpeer.Must(0, errors.Join(db.Update(edit), db.Close()))
	return testpeer.Must(os.ReadFile(path))
}

func flipped(data []byte, at int, bits byte) []byte {
	data = bytes.Clone(data)
	data[at] ^= bits
	return data
}

func TestABadFileIsLeftAsItIs(t *testing.T) {
	good, page := sound(t), os.Getpagesize()
	for name, c := range map[string]struct {
		data []byte
		want error
	}{
		"empty":                {nil, ErrDamaged},
		"text":                 {[]byte("hello"), ErrDamaged},
		"zeros":                {make([]byte, len(good)), ErrDamaged},
		"one page":             {good[:page], ErrDamaged},
		"three pages":          {good[:3*page], ErrDamaged},
		"the first meta page":  {flipped(good, 64, 1), ErrDamaged},
		"the second meta page": {flipped(good, page+64, 1), ErrDamaged},
		"only the meta pages":  {slices.Concat(good[:2*page], bytes.Repeat([]byte{0xFF}, len(good))), ErrDamaged},
		"a changed record":     {bytes.ReplaceAll(good, []byte("key 0099"), []byte("key 0100")), ErrDamaged},
		"a lost bucket":        {edited(t, good, func(tx *bbolt.Tx) error { return tx.DeleteBucket([]byte(Marks)) }), ErrDamaged},
		"another program's":    {edited(t, nil, func(*bbolt.Tx) error { return nil }), ErrDamaged},
		"newer":                {edited(t, good, func(tx *bbolt.Tx) error { return tx.Bucket(headerBucket).Put(versionKey, number(2)) }), ErrNewer},
	} {
		dir := place(t, c.data)
		_, openErr := Open(options(dir))
		_, inspectErr := Inspect(dir)
		for _, err := range []error{openErr, inspectErr} {
			if !errors.Is(err, c.want) || !strings.Contains(err.Error(), Path(dir)) {
				t.Errorf("%s: got %v", name, err)
			}
		}
		if !bytes.Equal(testpeer.Must(os.ReadFile(Path(dir))), c.data) || len(testpeer.Must(os.ReadDir(dir))) != 1 {
			t.Errorf("%s: the folder was changed", name)
		}
	}
}

// Damage to a page's header or index is either refused, or harmless.
func TestDamageNeverLosesARecordUnnoticed(t *testing.T) {
	good, page, random := sound(t), os.Getpagesize(), rand.New(rand.NewPCG(1, 2))
	used, refused := len(bytes.TrimRight(good, "\x00"))/page+1, 0
	for range 150 {
		at := random.IntN(used)*page + random.IntN(64)
		f, err := Open(options(place(t, flipped(good, at, 1<<random.IntN(8)))))
		if errors.Is(err, ErrDamaged) {
			refused++
			continue
		}
		n := 0
		testpeer.Must(0, testpeer.Must(f, err).Read(Marks, func(_ int64, key, value []byte) error {
			if want := record(n); bytes.Equal(key, want.Key) && bytes.Equal(value, want.Value) {
				n++
			}
			return nil
		}))
		testpeer.Must(0, f.Close())
		if n != records {
			t.Errorf("with byte %d changed, %d records are left", at, n)
		}
	}
	if refused == 0 {
		t.Error("no damage was found")
	}
}

func TestAFileInUse(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(t.TempDir(), "new", "folder")
	if locked, err := Inspect(dir); locked || err != nil || len(testpeer.Must(os.ReadDir(filepath.Dir(filepath.Dir(dir))))) != 0 {
		t.Errorf("before there is one: %v, %v", locked, err)
	}
	f := testpeer.Must(Open(options(dir)))
	if _, err := Open(options(dir)); !errors.Is(err, ErrLocked) {
		t.Errorf("got %v", err)
	}
	if locked, err := Inspect(dir); !locked || err != nil {
		t.Errorf("in use: %v, %v", locked, err)
	}
	testpeer.Must(0, f.Close())
	if err := f.Stage([]Change{record(1)}).Wait(t.Context()); !errors.Is(err, errClosed) {
		t.Errorf("a change after Close: got %v", err)
	}
	if locked, err := Inspect(dir); locked || err != nil || len(testpeer.Must(os.ReadDir(dir))) != 1 {
		t.Errorf("closed: %v, %v", locked, err)
	}
}

func TestConcurrentChangesShareAFlush(t *testing.T) {
	f := testpeer.Must(Open(options(t.TempDir())))
	defer f.Close()
	blocker := testpeer.Must(f.db.Begin(true)) // The disk is busy.
	batches := map[*Batch]bool{}
	for n := range records {
		batches[f.Stage([]Change{record(n)})] = true
	}
	testpeer.Must(0, blocker.Rollback())
	for b := range batches {
		testpeer.Must(0, b.Wait(t.Context()))
	}
	if len(batches) > 2 {
		t.Errorf("%d flushes", len(batches))
	}
}

func TestTheBacklogIsCapped(t *testing.T) {
	f := testpeer.Must(Open(options(t.TempDir())))
	defer f.Close()
	testpeer.Must(0, os.Remove(Path(f.Dir)))
	changes := make([]Change, maxBacklog)
	for n := range changes {
		changes[n] = Change{Bucket: Marks, Expiry: 2000, Key: number(uint64(n))}
	}
	if err := f.Stage(changes).Wait(t.Context()); !errors.Is(err, errReplaced) {
		t.Errorf("the flush: got %v", err)
	}
	if err := f.Ready(); !errors.Is(err, errBacklog) {
		t.Errorf("got %v", err)
	}
}
