package statefile

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"slices"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// wantRecords fails the test unless a file has just the first n records.
func wantRecords(t *testing.T, f *File, n int) {
	t.Helper()
	found := 0
	testpeer.NoError(t, f.Read(Marks, func(expiry int64, key, value []byte) error {
		if want := record(found); expiry != want.Expiry || !bytes.Equal(key, want.Key) || !bytes.Equal(value, want.Value) {
			t.Errorf("record %d is %q: %q", found, key, value)
		}
		found++
		return nil
	}))
	if found != n {
		t.Errorf("%d records are left of %d", found, n)
	}
}

// A damaged file is refused and left as it is, or else has lost nothing and goes on working.
// Each four bytes of the input are a page, a place in it, and bits to flip there.
func FuzzDamage(f *testing.F) {
	good, size := sound(f), os.Getpagesize()
	used := len(bytes.TrimRight(good, "\x00"))/size + 1
	for page := range byte(used) {
		f.Add([]byte{page, 0, countAt, 1})
		f.Add([]byte{page, 0, overflowAt, 1})
		f.Add([]byte{page, 0, 0, 1})               // The page takes itself for another.
		f.Add([]byte{page, 0, headerSize + 4, 16}) // A branch's first key has no length.
		f.Add([]byte{page, 0, headerSize + page, 4, page, 0, flagsAt, 0})
	}
	for at := range good { // A bucket gets another name.
		if bytes.HasPrefix(good[at:], []byte(Marks)) {
			for bits := range byte(64) {
				f.Add([]byte{byte(at / size), byte(at % size >> 8), byte(at % size), bits})
			}
		}
	}
	f.Fuzz(func(t *testing.T, flips []byte) {
		data := bytes.Clone(good)
		for flip := range slices.Chunk(flips[:len(flips)&^3], 4) {
			data[int(flip[0])%used*size+(int(flip[1])<<8|int(flip[2]))%size] ^= flip[3]
		}
		dir := place(t, data)
		file, err := Open(options(dir))
		if errors.Is(err, ErrDamaged) || errors.Is(err, ErrNewer) {
			if !bytes.Equal(testpeer.Must(os.ReadFile(Path(dir))), data) {
				t.Error("the file was changed")
			}
			return
		}
		testpeer.NoError(t, err)
		wantRecords(t, file, records)
		var more []Change
		for n := range records {
			more = append(more, record(records+n))
		}
		testpeer.NoError(t, errors.Join(file.Stage(more).Wait(t.Context()), file.Close()))

		file, err = Open(options(dir))
		testpeer.NoError(t, err)
		wantRecords(t, file, 2*records)
		testpeer.NoError(t, file.Close())
	})
}

// The checks are stricter than bbolt's own, and must still pass whatever it writes.
func TestASoundFileIsNeverRefused(t *testing.T) {
	const keys = 6000 // Enough for branches below branches.
	o, rng := options(t.TempDir()), rand.New(rand.NewPCG(1, 2))
	o.MaxSize = 64 << 20
	for round := range 30 {
		file, err := Open(o)
		testpeer.NoError(t, err)
		var changes []Change
		for n, left := rng.IntN(keys), rng.IntN(keys); left > 0; n, left = (n+1)%keys, left-1 {
			c := record(n)
			c.Key = append(c.Key, make([]byte, n%200)...)
			if round%2 == 1 && rng.IntN(100) > round {
				c.Value = nil
			}
			changes = append(changes, c)
		}
		testpeer.NoError(t, errors.Join(file.Stage(changes).Wait(t.Context()), file.Close()))
	}
}
