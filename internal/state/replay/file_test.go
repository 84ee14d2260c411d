package replay

import (
	"errors"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/state/statefile"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func openFile(t *testing.T, dir string, capacity int) fixture {
	t.Helper()
	f := open(t, "memory", capacity)
	f.persist(dir, statefile.MinSize*64)
	return f
}

// persist gives the store a state file that goes by the same clock.
func (f fixture) persist(dir string, maxSize int) {
	f.Helper()
	file, err := statefile.Open(statefile.Options{Dir: dir, MaxSize: maxSize, Now: f.wall})
	f.must(err)
	f.must(f.store.(*Memory).Persist(file))
}

// afterKill opens what the disk holds at this moment, while no flush is in progress.
func (f fixture) afterKill() fixture {
	f.Helper()
	data, err := os.ReadFile(statefile.Path(f.store.(*Memory).file().Dir))
	f.must(err)
	dir := f.TempDir()
	testpeer.WriteFile(f, dir, statefile.Name, string(data))
	return openFile(f.T, dir, 1000)
}

func TestWhatBeginReturnsIsOnTheDisk(t *testing.T) {
	f := openFile(t, t.TempDir(), 1000)
	f.apply(marks("aS"), "first")
	f.touches("xy", trace(1, 1), Trace{})
	f.beginNew(marks("b"))
	next := f.afterKill()
	next.repeats(marks("a"), "first")
	next.fails(marks("cS"), ErrAmbiguous)
	next.touches("xy", trace(1, 2), trace(1, 1))
	// With a context that never ends, these would hang if they waited.
	next.fails(marks("bd"), ErrInFlight)
	next.fails(marks("d"), ErrInFlight)
	next.repeats(marks("ba"), "first")

	f.repeats(marks("ae"), "first")
	f.afterKill().repeats(marks("e"), "first")

	later := marksUntil("fS", endOfWindow.Add(time.Hour))
	f.fails(later, ErrAmbiguous)
	next = f.afterKill()
	next.setClock(endOfWindow.Add(time.Hour))
	next.fails(later, ErrAmbiguous)
	next.wantLen(1)
}

func TestWhatIsForgottenIsOffTheDisk(t *testing.T) {
	f := openFile(t, t.TempDir(), 1000)
	f.touches("xy", trace(1, 1), Trace{})
	f.setClock(epoch.Add(time.Second))
	f.touches("x", trace(2, 2), trace(1, 1))
	pending := f.beginNew(marks("aS"))
	f.fails(marksUntil("bS", endOfWindow.Add(time.Hour)), ErrAmbiguous)
	f.must(pending.Release(t.Context()))
	f.afterKill().beginNew(marks("aS"))

	f.touches("x", Trace{}, trace(2, 2))
	next := f.afterKill()
	next.touches("x", trace(3, 3), Trace{})
	next.touches("y", trace(3, 3), trace(1, 1))
}

func TestCloseWritesOutcomes(t *testing.T) {
	dir := t.TempDir()
	f := openFile(t, dir, 1000)
	f.apply(marks("abc"), "first")
	f.must(f.close())
	f = openFile(t, dir, 1) // A lower capacity forgets nothing.
	f.repeats(marks("c"), "first")
	f.fails(marks("d"), ErrFull)
}

func TestAFailedFlushLeavesNoMarks(t *testing.T) {
	dir := t.TempDir()
	path := statefile.Path(dir)
	f := openFile(t, dir, 1000)
	f.touches("x", trace(1, 1), Trace{})
	finishing := f.beginNew(marks("a"))

	f.must(os.Rename(path, path+".away"))
	f.must(finishing.Finish(t.Context(), []byte("first")))
	f.fails(marks("b"), ErrUnavailable)
	f.repeats(marks("a"), "first")
	f.touches("y", Trace{}, Trace{}) // With nothing to clear, it needs no disk.
	name := [][32]byte{marks("x")[0].Digest}
	for range 2 { // The second finds nothing in memory, and the trace is still on the disk.
		if _, err := f.store.Touch(t.Context(), name, Trace{}, epoch); !errors.Is(err, ErrUnavailable) {
			t.Errorf("clearing: got %v", err)
		}
	}
	if err := f.store.Ping(t.Context()); !errors.Is(err, ErrUnavailable) {
		t.Errorf("Ping: got %v", err)
	}

	f.must(os.Rename(path+".away", path))
	f.must(f.store.Ping(t.Context()))
	next := f.afterKill()
	next.repeats(marks("a"), "first")
	next.touches("x", trace(2, 2), Trace{})
	next.beginNew(marks("b"))
	f.beginNew(marks("b"))
}

// many returns the nth set of 100 marks.
func many(n int, until time.Time) (all []Mark) {
	for i := range 100 {
		all = append(all, numbered(100*n+i, until)...)
	}
	return all
}

func TestAFileAtItsCapRecovers(t *testing.T) {
	dir := t.TempDir()
	f := open(t, "memory", 1_000_000)
	f.persist(dir, statefile.MinSize)
	f.touches("x", trace(1, 1), Trace{})
	outcome := strings.Repeat("x", MaxOutcome)
	var err error
	for n := 0; err == nil && n < 1000; n++ {
		var pending Pending
		if pending, _, err = f.store.Begin(t.Context(), many(n, endOfWindow)); err == nil {
			f.must(pending.Finish(t.Context(), []byte(outcome)))
		}
	}
	if size := f.fileSize(); !errors.Is(err, ErrFull) || size > statefile.MinSize {
		t.Fatalf("got %v, at %d bytes", err, size)
	}
	f.repeats(many(0, endOfWindow), outcome)
	f.touches("x", Trace{}, trace(1, 1))

	f.setClock(endOfWindow.Add(time.Minute))
	testpeer.Eventually(t, "room", func() bool { return f.store.Ping(t.Context()) == nil })
	f.beginNew(many(0, endOfWindow.Add(time.Hour)))
}

func (f fixture) fileSize() int64 {
	info, err := os.Stat(statefile.Path(f.store.(*Memory).file().Dir))
	f.must(err)
	return info.Size()
}

func TestTheFileStopsGrowing(t *testing.T) {
	const step, window, stepsInWindow = 30 * time.Second, 5 * time.Minute, 10
	f := open(t, "memory", 1_000_000)
	f.persist(t.TempDir(), 4*statefile.MinSize) // It then grows in small steps.
	var steadySize int64
	for n := range 15 * stepsInWindow {
		now := epoch.Add(time.Duration(n) * step)
		f.setClock(now)
		_, err := f.store.Touch(t.Context(), [][32]byte{numbered(n, now)[0].Digest}, trace(1, 1), now.Add(5*time.Second))
		f.must(err)
		f.apply(many(n, now.Add(window)), strings.Repeat("x", 40))
		if n == 3*stepsInWindow {
			steadySize = f.fileSize()
		}
	}
	if size := f.fileSize(); size > steadySize+steadySize/4 {
		t.Errorf("%d bytes after 3 windows, and %d after 15", steadySize, size)
	}
}
