package replay

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"regexp"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/state/statefile"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// recordOfA is how lease("a", 0, "x") is stored with the version 0x0102030405060708.
const recordOfA = "\x01" + "\x01\x02\x03\x04\x05\x06\x07\x08" + "\x00\x00\x01\xa3\x18\x5c\x50\x00" + "\x01\x01x" + "of a"

func storedA() Entry {
	e := lease("a", 0, "x")
	e.Version = 0x0102030405060708
	return e
}

func (f fixture) putInFile(bucket, key, value string) {
	f.Helper()
	change := statefile.Change{Bucket: bucket, Expiry: statefile.Never, Key: []byte(key), Value: []byte(value)}
	f.must(f.store.(*memory).file().Stage([]statefile.Change{change}).Wait(f.Context()))
}

func TestTheLedgersFormatInTheFile(t *testing.T) {
	f := openFile(t, t.TempDir(), 1)
	due := recordOfA[dueAt:accountsAt]
	f.putInFile("entries", due+"a", recordOfA)
	f.putInFile("names", "a", due)
	for _, key := range []string{"n", "t", "ax"} {
		f.putInFile("counts", key, "\x00\x00\x00\x00\x00\x00\x00\x01")
	}
	f.lists(storedA())
	f.due(0, 9, storedA())
	f.exceeds("x", Limits{Accounts: map[string]int{"x": 1}}, lease("b", 0, "x"))

	for _, record := range []string{"\x02" + recordOfA[1:], recordOfA[:10], recordOfA[:19], recordOfA[:20]} {
		f.putInFile("entries", due+"a", record)
		f.ledgerFails()
	}
}

func TestTheLedgersFormatInRedis(t *testing.T) {
	const key = "{sig0proxy}:update:ledger"
	f := openServer(t, testpeer.Redis(t))
	saved := f.save(lease("a", 0, "x"))
	fields := f.redis().HGetAll(t.Context(), key).Val()
	if len(fields) != 3 || fields["held"] != "1 1 1" || fields["ax"] != "1" || fields["ea"][dueAt:] != recordOfA[dueAt:] ||
		f.redis().ZScore(t.Context(), key+":due", "a").Val() != float64(epoch.UnixMilli()) {
		t.Errorf("the ledger is %q", fields)
	}
	f.save(removals(saved...)...)
	if n := f.redis().Exists(t.Context(), key, key+":due").Val(); n != 0 {
		t.Errorf("%d keys are left", n)
	}

	f.save(lease("a", 0, "x"))
	for _, stored := range [][2]string{{"2 1 1", recordOfA}, {"1 1 1", "\x02" + recordOfA[1:]}} {
		f.must(f.redis().HSet(t.Context(), key, "held", stored[0], "ea", stored[1]).Err())
		f.ledgerFails()
	}
	f.must(f.redis().HSet(t.Context(), key, "ea", recordOfA).Err())
	f.lists(storedA())

	f.must(f.redis().Del(t.Context(), key).Err()) // As an eviction would.
	f.due(time.Hour, 1, f.save(lease("b", time.Second))...)
}

func TestWhatSaveReturnsIsOnTheDisk(t *testing.T) {
	dir := t.TempDir()
	f, path := openFile(t, dir, 1000), statefile.Path(dir)
	saved := f.save(lease("a", 0, "x"), lease("b", 0))
	f.afterKill().lists(saved...)

	f.must(os.Rename(path, path+".away"))
	if err := f.store.Save(t.Context(), append(removals(saved[0]), lease("c", 0)), Limits{}); !errors.Is(err, ErrUnavailable) {
		t.Errorf("got %v", err)
	}
	f.must(os.Rename(path+".away", path))
	f.setClock(epoch.AddDate(100, 0, 0))
	f.save(removals(saved[1])...)
	next := f.afterKill()
	next.lists(saved[0])
	next.exceeds("x", Limits{Accounts: map[string]int{"x": 1}}, lease("d", 0, "x"))

	f.must(f.store.Close())
	data, err := os.ReadFile(path)
	f.must(err)
	testpeer.WriteFile(t, dir, statefile.Name, strings.ReplaceAll(string(data), "of a", "of A"))
	if _, err := statefile.Inspect(dir); !errors.Is(err, statefile.ErrDamaged) {
		t.Errorf("a changed entry: got %v", err)
	}
}

func TestAFullLedger(t *testing.T) {
	behaviour := func(f fixture, held []Entry, drain func()) {
		if err := f.store.Save(f.Context(), append(removals(held[0]), leases(9000, 9100)...), Limits{}); !errors.Is(err, ErrFull) {
			f.Fatalf("got %v", err)
		}
		f.lists(held...)
		f.due(time.Hour, 1, held[0])
		held[0].Value = []byte("less")
		for batch := range slices.Chunk(held, 20) {
			for i := range batch {
				batch[i].Due = batch[i].Due.Add(time.Hour)
			}
			f.save(batch...)
		}
		f.lists(held...)
		for batch := range slices.Chunk(held, 20) {
			f.save(removals(batch...)...)
		}
		drain()
		held = leases(0, 20)
		testpeer.Eventually(f, "room", func() bool { return f.store.Save(f.Context(), held, Limits{}) == nil })
		f.lists(held...)
	}
	t.Run("file", func(t *testing.T) {
		f := open(t, "memory", 1000)
		f.must(Persist(f.store, t.TempDir(), statefile.MinSize))
		var held []Entry
		for batch := range slices.Chunk(leases(0, 5000), 20) {
			if f.store.Save(t.Context(), batch, Limits{}) != nil {
				break
			}
			held = append(held, batch...)
		}
		f.apply(many(0, endOfWindow), "there is still room for marks")
		behaviour(f, held, func() {})
		if size := f.fileSize(); size > statefile.MinSize {
			t.Errorf("the file has %d bytes", size)
		}
	})
	t.Run("file that marks have filled", func(t *testing.T) {
		f := open(t, "memory", 1_000_000)
		f.must(Persist(f.store, t.TempDir(), statefile.MinSize))
		held := f.save(leases(0, 40)...)
		for n := range 1000 {
			claim, _, err := f.store.Begin(t.Context(), many(n, endOfWindow))
			if err != nil {
				break
			}
			f.must(claim.Finish(t.Context(), make([]byte, MaxOutcome)))
		}
		behaviour(f, held, func() { f.setClock(endOfWindow.Add(time.Minute)) })
	})
	t.Run("redis", func(t *testing.T) {
		f := openServer(t, testpeer.Redis(t))
		held := f.save(leases(0, 40)...)
		f.must(f.redis().ConfigSet(t.Context(), "maxmemory", "1").Err())
		behaviour(f, held, func() { f.must(f.redis().ConfigSet(t.Context(), "maxmemory", "0").Err()) })
	})
}

func TestASaveThatIsSentTwiceSucceeds(t *testing.T) {
	f := openServer(t, testpeer.Redis(t))
	var lost atomic.Bool
	f.redis().AddHook(lossy{"saved", &lost})
	saved := f.save(lease("a", 0, "x"))
	f.lists(saved...)
	first := lost.Swap(false)
	f.save(removals(saved...)...)
	f.lists()
	if !first || !lost.Load() {
		t.Error("a reply was not lost")
	}
}

func TestDocumentedAccessListForLeases(t *testing.T) {
	page, err := os.ReadFile("../../../docs/state.md")
	if err != nil {
		t.Fatal(err)
	}
	lists := regexp.MustCompile("(?s)`(~\\{sig0proxy\\}[^`]*)`.*`(\\+hget [^`]*)`").FindStringSubmatch(string(page))
	server := testpeer.Redis(t)
	operator := admin(t, server)
	as := func(rights string) fixture {
		if err := operator.ACLSetUser(t.Context(), "proxy", strings.Fields("reset on >pw "+rights)...).Err(); err != nil {
			t.Fatal(err)
		}
		return open(t, "redis://proxy:pw@"+server.Addr.String()+patient, 0)
	}
	all := lists[1] + " " + lists[2]
	for right := range strings.FieldsSeq(lists[2]) {
		f := as(all + " -" + right[1:])
		if err := ProbeLedger(t.Context(), f.store); !errors.Is(err, ErrUnavailable) {
			t.Errorf("without %s: got %v", right, err)
		}
		saved := []Entry{lease("a", 0, "x")}
		if f.store.Save(t.Context(), saved, Limits{}) == nil {
			as(all).save(removals(saved...)...)
		}
		if n := operator.Exists(t.Context(), ledgerKey, dueIndexKey).Val(); n != 0 {
			t.Errorf("without %s, a Save is half done", right)
		}
	}
	f := as(all)
	f.must(ProbeLedger(t.Context(), f.store))
	ledgerBehaviours["an entry comes back as it was saved"](f)
	f.due(time.Hour, 1, f.save(lease("b", 0))...)
}

// BenchmarkLedger renews one entry at a time and all of a burst at once, and finds 100 that are
// due. With the file it also reports how much the process's resident memory has grown, just
// after all entries were read and two seconds later.
func BenchmarkLedger(b *testing.B) {
	for _, kind := range []string{"file", "redis"} {
		for _, size := range []int{10_000, 100_000} {
			b.Run(fmt.Sprint(kind, "/", size), func(b *testing.B) { benchmarkLedger(b, kind, size) })
		}
	}
}

func benchmarkLedger(b *testing.B, kind string, size int) {
	must := func(err error) {
		if err != nil {
			b.Fatal(err)
		}
	}
	spec, before := "memory", residentMB()
	if kind == "redis" {
		spec = "redis://" + testpeer.Redis(b).Addr.String() + patient
	}
	store, err := Open(spec, 1)
	must(err)
	defer store.Close()
	must(Persist(store, b.TempDir(), 256<<20))
	for n := 0; n < size; n += 1000 {
		must(store.Save(b.Context(), leases(n, n+1000), Limits{}))
	}
	random, due := rand.New(rand.NewPCG(1, 2)), epoch.Add(time.Hour)
	for _, burst := range []int{1, 100} {
		b.Run(fmt.Sprint("renew", burst), func(b *testing.B) {
			defer reportCPU(b, cpuTime())
			for b.Loop() {
				var names []string
				first := random.IntN(size - burst)
				for _, e := range leases(first, first+burst) {
					names = append(names, e.Name)
				}
				entries, err := store.Load(b.Context(), names)
				must(err)
				due = due.Add(time.Millisecond)
				for i := range entries {
					entries[i].Due = due
				}
				must(store.Save(b.Context(), entries, Limits{}))
			}
		})
	}
	b.Run("due100", func(b *testing.B) {
		began := cpuTime()
		for b.Loop() {
			_, err := store.Due(b.Context(), due, 100)
			must(err)
		}
		reportCPU(b, began)
		if kind == "file" && before > 0 {
			for _, err := range store.Entries(b.Context()) {
				must(err)
			}
			b.ReportMetric(residentMB()-before, "MB-busy")
			time.Sleep(2 * time.Second)
			b.ReportMetric(residentMB()-before, "MB-idle")
		}
	})
}

func residentMB() float64 {
	debug.FreeOSMemory()
	return float64(ownStat(24)*os.Getpagesize()) / 1e6
}

func cpuTime() time.Duration { return time.Duration(ownStat(14)+ownStat(15)) * 10 * time.Millisecond }

func reportCPU(b *testing.B, before time.Duration) {
	b.ReportMetric(float64((cpuTime()-before).Microseconds())/float64(b.N), "cpu-µs/op")
}

// ownStat returns a field of proc_pid_stat(5) by its number, or 0 where there is none.
func ownStat(field int) (n int) {
	stat, _ := os.ReadFile("/proc/self/stat")
	if fields := strings.Fields(string(stat)); len(fields) >= field {
		n, _ = strconv.Atoi(fields[field-1])
	}
	return n
}
