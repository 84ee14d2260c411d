package backup

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime/metrics"
	"testing"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/state/store"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// A heapWatch is a writer that notes the most that the collector has found alive.
type heapWatch struct{ base, peak int64 }

func newHeapWatch() *heapWatch { return &heapWatch{base: testpeer.LiveHeap()} }

func (w *heapWatch) Write(b []byte) (int, error) {
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	w.peak = max(w.peak, int64(live[0].Value.Uint64())-w.base)
	return len(b), nil
}

// BenchmarkMove imports claims with a KEY and two addresses into an empty store, and exports them
// again. It asks no zone.
func BenchmarkMove(b *testing.B) {
	stores := map[string]func(*testing.B) Store{
		"file":  func(b *testing.B) Store { return open(b, store.Memory, b.TempDir()) },
		"redis": func(b *testing.B) Store { return open(b, redisURL(b), "") },
	}
	for _, kind := range []string{"file", "redis"} {
		for _, count := range []int{10_000, 100_000} {
			b.Run(fmt.Sprint(kind, "/", count), func(b *testing.B) {
				export := largeExport(b, count)
				for b.Loop() {
					s := stores[kind](b)
					testpeer.Must(export.Seek(0, io.SeekStart))
					measure(b, "import", func(out io.Writer) error { return s.Import(b.Context(), export, out, false) })
					measure(b, "export", func(out io.Writer) error { return s.Export(b.Context(), out) })
					if entries, _, _ := s.Ledger.Count(b.Context()); entries != count {
						b.Fatalf("the store has %d entries", entries)
					}
				}
			})
		}
	}
}

func measure(b *testing.B, what string, run func(io.Writer) error) {
	watch, start := newHeapWatch(), time.Now()
	testpeer.NoError(b, run(watch))
	b.ReportMetric(time.Since(start).Seconds(), what+"-s")
	b.ReportMetric(float64(watch.peak)/1e6, what+"-heap-MB")
}

func largeExport(b *testing.B, count int) *os.File {
	file := testpeer.Must(os.Create(filepath.Join(b.TempDir(), "state.jsonl")))
	b.Cleanup(func() { _ = file.Close() })
	w := testpeer.Must(newWriter(file, time.Now()))
	for i := range count {
		x := entryOf(fmt.Sprint("host", i), "claim", time.Now().Add(time.Hour), keyA, "A 192.0.2.1", "AAAA 2001:db8::1")
		x.Key = fmt.Sprintf("%024x", i)
		testpeer.NoError(b, w.write(line{Entry: &x}))
	}
	testpeer.NoError(b, w.end())
	return file
}
