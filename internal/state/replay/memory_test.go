package replay

import (
	"encoding/binary"
	"testing"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func (f fixture) wantLen(want int) {
	f.Helper()
	if got := f.store.(*Memory).Len(); got != want {
		f.Errorf("%d marks, want %d", got, want)
	}
}

func TestMemoryExpiresInOrder(t *testing.T) {
	f := open(t, "memory", 3)
	f.apply(marksUntil("a", epoch.Add(time.Hour)), "long")
	f.apply(marksUntil("b", epoch), "short")
	abandoned := f.beginNew(marksUntil("c", epoch))
	f.wantLen(3)
	f.setClock(epoch.Add(linger))
	f.wantLen(2)
	f.setClock(epoch.Add(linger + margin))
	f.wantLen(1)

	// The mark is now another update's, which the old update must leave alone.
	f.apply(marks("cd"), "new")
	f.must(abandoned.Release(t.Context()))
	f.repeats(marks("c"), "new")
	f.repeats(marksUntil("a", epoch.Add(time.Hour)), "long")
}

func numbered(n int, until time.Time) []Mark {
	m := Mark{Until: until}
	binary.BigEndian.PutUint64(m.Digest[24:], uint64(n))
	return []Mark{m}
}

func TestMemoryIsCompact(t *testing.T) {
	const count, limit = 200_000, 40 << 20
	before := testpeer.LiveHeap()
	f := open(t, "memory", count)
	for n := range count {
		pending, _, err := f.store.Begin(t.Context(), numbered(n, endOfWindow))
		if err != nil || pending.Finish(t.Context(), []byte("sixteen bytes...")) != nil {
			t.Fatalf("mark %d was not stored: %v", n, err)
		}
	}
	used := testpeer.LiveHeap() - before
	t.Logf("%d bytes, %d a mark", used, used/count)
	if used > limit {
		t.Errorf("%d marks take %d bytes, want at most %d", count, used, limit)
	}
	f.wantLen(count)
}

// BenchmarkMemory holds 200,000 marks, and expires one for each that it adds.
func BenchmarkMemory(b *testing.B) {
	const live = 200_000
	s, n := InMemory(live+1000), 0 // Marks expire on whole seconds.
	s.now = func() instant { return instant{epoch.UnixMilli() + int64(n), int64(n)} }
	b.ReportAllocs()
	for ; b.Loop(); n++ {
		pending, _, err := s.Begin(b.Context(), numbered(n, time.UnixMilli(s.now().wall).Add(live*time.Millisecond-linger)))
		if err != nil || pending.Finish(b.Context(), []byte("outcome")) != nil {
			b.Fatalf("mark %d was not stored: %v", n, err)
		}
	}
}
