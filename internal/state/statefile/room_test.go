package statefile

import (
	"errors"
	"os"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestTheCapOnWindowsIsASizeThatTheFileCanHave(t *testing.T) {
	for given, want := range map[int]int{MinSize: MinSize, 256 << 20: 256 << 20, 300 << 20: 256 << 20, 1<<30 + 1<<29: 1 << 30} {
		if got := boundsOn("windows", given).whole; got != want {
			t.Errorf("%d gives %d, want %d", given, got, want)
		}
	}
}

// bbolt does not grow the file in steps here, but it is given the limits that it has there.
func TestAFileFillsInOrder(t *testing.T) {
	for _, system := range []string{"linux", "windows"} {
		f := testpeer.Must(Open(options(t.TempDir())))
		f.bounds = boundsOn(system, MinSize)
		var all []Change
		some := func(bucket string, expiry int64) (changes []Change) {
			for range 20 {
				c := record(len(all))
				c.Bucket, c.Expiry = bucket, expiry
				changes, all = append(changes, c), append(all, c)
			}
			return changes
		}
		var err error
		for err == nil {
			changes := some(Entries, Never)
			err = f.Update(t.Context(), func(Reader) ([]Change, error) { return changes, nil })
		}
		if !errors.Is(err, ErrCrowded) || !errors.Is(f.Crowded(), ErrCrowded) || f.Ping(t.Context()) != nil {
			t.Fatalf("%s: lasting records end with %v", system, err)
		}
		testpeer.NoError(t, f.Stage(some(Marks, 2000)).Wait(t.Context()))
		if system == "windows" && f.db.MaxSize != MinSize {
			t.Errorf("bbolt would stop the file at the power of two below %d", f.db.MaxSize)
		}
		for err = nil; err == nil; {
			err = f.Stage(some(Marks, 2000)).Wait(t.Context())
		}
		for i := range all {
			all[i].Value = nil
		}
		testpeer.NoError(t, f.Stage(all[len(all)-20:]).WaitForRemovals(t.Context())) // As a failed update does.
		if !errors.Is(err, errFull) || !errors.Is(f.Ping(t.Context()), errFull) || testpeer.Must(os.Stat(Path(f.Dir))).Size() > MinSize {
			t.Errorf("%s: marks end with %v, and Ping gives %v", system, err, f.Ping(t.Context()))
		}
		testpeer.NoError(t, f.Stage(all).WaitForRemovals(t.Context()))
		testpeer.Eventually(t, "room", func() bool { return f.Ping(t.Context()) == nil })
		testpeer.NoError(t, errors.Join(f.Crowded(), f.Close()))
	}
}

func TestALedgerAboveALoweredCapIsFound(t *testing.T) {
	o := options(t.TempDir())
	testpeer.NoError(t, InspectRoom(o.Dir, MinSize))
	o.MaxSize = 8 * MinSize
	f := testpeer.Must(Open(o))
	large := Change{Bucket: Entries, Expiry: Never, Value: make([]byte, MinSize)}
	testpeer.NoError(t, errors.Join(f.Stage([]Change{large}).Wait(t.Context()), f.Close(), InspectRoom(o.Dir, o.MaxSize)))
	if err := InspectRoom(o.Dir, MinSize); !errors.Is(err, ErrFull) {
		t.Errorf("got %v", err)
	}
}
