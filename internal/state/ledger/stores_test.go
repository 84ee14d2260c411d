package ledger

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

	"github.com/sig0proxy/sig0proxy/internal/state/redistest"
	"github.com/sig0proxy/sig0proxy/internal/state/statefile"
	"github.com/sig0proxy/sig0proxy/internal/state/storeerr"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// recordOfA is how lease("a", 0, "x") is stored with the version 0x0102030405060708.
const recordOfA = "\x01" + "\x01\x02\x03\x04\x05\x06\x07\x08" + "\x00\x00\x01\xa3\x18\x5c\x50\x00" + "\x01\x01x" + "of a"

func storedA() Entry {
	e := lease("a", 0, "x")
	e.Version = 0x0102030405060708
	return e
}

func TestTheLedgersFormatInTheFile(t *testing.T) {
	f := openFile(t, t.TempDir(), roomy, time.Now)
	due := recordOfA[dueAt:accountsAt]
	f.put("entries", due+"a", recordOfA)
	f.put("names", "a", due)
	for _, key := range []string{"n", "t", "ax"} {
		f.put("counts", key, "\x00\x00\x00\x00\x00\x00\x00\x01")
	}
	f.lists(storedA())
	f.due(0, 9, storedA())
	f.exceeds("x", Limits{Accounts: map[string]int{"x": 1}}, lease("b", 0, "x"))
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
	saved[0].Accounts["x"] = 2
	f.save(saved...)
	if fields = f.redis().HGetAll(t.Context(), key).Val(); fields["ax"] != "2" || fields["ea"][accountsAt:] != "\x02\x01x\x01xof a" {
		t.Errorf("with a weight of 2, the ledger is %q", fields)
	}
	f.save(removals(saved...)...)
	if n := f.redis().Exists(t.Context(), key, key+":due").Val(); n != 0 {
		t.Errorf("%d keys are left", n)
	}

	f.save(lease("a", 0, "x"))
	f.must(f.redis().HSet(t.Context(), key, "held", "2 1 1", "ea", recordOfA).Err())
	f.ledgerFails()
	f.must(f.redis().HSet(t.Context(), key, "held", "1 1 1").Err())
	f.lists(storedA())

	f.must(f.redis().Del(t.Context(), key).Err()) // As an eviction would.
	f.due(time.Hour, 1, f.save(lease("b", time.Second))...)
}

func TestWhatSaveReturnsIsOnTheDisk(t *testing.T) {
	dir := t.TempDir()
	var years atomic.Int32
	now := func() time.Time { return epoch.AddDate(int(years.Load()), 0, 0) }
	f, path := openFile(t, dir, roomy, now), statefile.Path(dir)
	saved := f.save(lease("a", 0, "x"), lease("b", 0))
	f.afterKill().lists(saved...)

	f.must(os.Rename(path, path+".away"))
	if err := f.store.Save(t.Context(), append(removals(saved[0]), lease("c", 0)), Limits{}); !errors.Is(err, storeerr.ErrUnavailable) {
		t.Errorf("got %v", err)
	}
	f.must(os.Rename(path+".away", path))
	years.Store(100)
	f.save(removals(saved[1])...)
	next := f.afterKill()
	next.lists(saved[0])
	next.exceeds("x", Limits{Accounts: map[string]int{"x": 1}}, lease("d", 0, "x"))

	f.must(f.close())
	data, err := os.ReadFile(path)
	f.must(err)
	testpeer.WriteFile(t, dir, statefile.Name, strings.ReplaceAll(string(data), "of a", "of A"))
	if _, err := statefile.Inspect(dir); !errors.Is(err, statefile.ErrDamaged) {
		t.Errorf("a changed entry: got %v", err)
	}
}

// generous are the limits of a Save that adds to the ledger.
var generous = Limits{Total: 1 << 30}

// fill adds entries to the smallest state file until it refuses them.
func fill(t *testing.T) (f fixture, stored []Entry) {
	f = openFile(t, t.TempDir(), statefile.MinSize, time.Now)
	for batch := range slices.Chunk(leases(0, 5000), 20) {
		if f.store.Save(t.Context(), batch, generous) != nil {
			break
		}
		stored = append(stored, batch...)
	}
	return f, stored
}

// addMarks writes 100 records that expire.
func (f fixture) addMarks(n, size int, until time.Time) error {
	var changes []statefile.Change
	for i := range 100 {
		changes = append(changes, statefile.Change{Bucket: statefile.Marks, Expiry: until.UnixMilli(), Key: fmt.Appendf(nil, "%016d%016d", n, i), Value: make([]byte, size)})
	}
	return f.file.Stage(changes).Wait(f.Context())
}

func (f fixture) staysWithinItsCap() {
	f.Helper()
	if size := testpeer.Must(os.Stat(statefile.Path(f.file.Dir))).Size(); size > statefile.MinSize {
		f.Errorf("the file has %d bytes", size)
	}
}

func TestWithoutLimitsACrowdedLedgerGrowsUpToTheCap(t *testing.T) {
	f, stored := fill(t)
	for n := len(stored); f.file.Crowded() == nil; n++ { // A batch needs more free pages than one entry does.
		stored = append(stored, leases(n, n+1)...)
		f.must(f.store.Save(t.Context(), stored[n:], generous))
	}
	stored[0].Value = append(stored[0].Value, "a longer address"...)
	if err := f.store.Save(t.Context(), stored[:1], generous); !errors.Is(err, statefile.ErrCrowded) || !errors.Is(err, ErrFull) {
		t.Fatalf("with limits: got %v", err)
	}
	f.save(stored[:1]...)
	f.lists(stored...)

	var err error
	for n := 9000; err == nil && n < 14000; n += 20 {
		err = f.store.Save(t.Context(), leases(n, n+20), Limits{})
	}
	if !errors.Is(err, ErrFull) {
		t.Errorf("at the cap: got %v", err)
	}
	f.save(removals(stored[:20]...)...)
	f.staysWithinItsCap()
}

func TestAFullLedger(t *testing.T) {
	behaviour := func(f fixture, stored []Entry, drain func()) {
		if err := f.store.Save(f.Context(), append(removals(stored[0]), leases(9000, 9100)...), generous); !errors.Is(err, ErrFull) {
			f.Fatalf("got %v", err)
		}
		f.lists(stored...)
		f.due(time.Hour, 1, stored[0])
		stored[0].Value = []byte("less")
		for batch := range slices.Chunk(stored, 20) {
			for i := range batch {
				batch[i].Due = batch[i].Due.Add(time.Hour)
			}
			f.save(batch...)
		}
		f.lists(stored...)
		for batch := range slices.Chunk(stored, 20) {
			f.save(removals(batch...)...)
		}
		drain()
		stored = leases(0, 20)
		testpeer.Eventually(f, "room", func() bool { return f.store.Save(f.Context(), stored, generous) == nil })
		f.lists(stored...)
	}
	t.Run("file", func(t *testing.T) {
		f, stored := fill(t)
		f.must(f.addMarks(0, 30, time.Now().Add(time.Hour))) // There is still room for those.
		behaviour(f, stored, func() {})
		f.staysWithinItsCap()
	})
	t.Run("file that marks have filled", func(t *testing.T) {
		var hours atomic.Int64
		f := openFile(t, t.TempDir(), statefile.MinSize, func() time.Time { return epoch.Add(time.Duration(hours.Load()) * time.Hour) })
		stored := f.save(leases(0, 40)...)
		for n := range 1000 {
			if f.addMarks(n, 512, epoch.Add(time.Minute)) != nil {
				break
			}
		}
		behaviour(f, stored, func() { hours.Store(1) })
	})
	t.Run("redis", func(t *testing.T) {
		f := openServer(t, testpeer.Redis(t))
		stored := f.save(leases(0, 40)...)
		f.must(f.redis().ConfigSet(t.Context(), "maxmemory", "1").Err())
		behaviour(f, stored, func() { f.must(f.redis().ConfigSet(t.Context(), "maxmemory", "0").Err()) })
	})
}

func TestASaveThatIsSentTwiceSucceeds(t *testing.T) {
	f := openServer(t, testpeer.Redis(t))
	var lost atomic.Bool
	f.redis().AddHook(redistest.Lossy{Text: "saved", Lost: &lost})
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
	page, err := os.ReadFile("../../../docs/reference/redis.md")
	if err != nil {
		t.Fatal(err)
	}
	lists := regexp.MustCompile("(?s)`(~\\{sig0proxy\\}[^`]*)`.*`(\\+hget [^`]*)`").FindStringSubmatch(string(page))
	server := testpeer.Redis(t)
	operator := openServer(t, server).redis()
	as := func(rights string) fixture {
		if err := operator.ACLSetUser(t.Context(), "proxy", strings.Fields("reset on >pw "+rights)...).Err(); err != nil {
			t.Fatal(err)
		}
		return openAs(t, "proxy:pw@", server)
	}
	all := lists[1] + " " + lists[2]
	for right := range strings.FieldsSeq(lists[2]) {
		f := as(all + " -" + right[1:])
		if err := InRedis(f.conn, "").Probe(t.Context()); !errors.Is(err, storeerr.ErrUnavailable) {
			t.Errorf("without %s: got %v", right, err)
		}
		saved := []Entry{lease("a", 0, "x")}
		if f.store.Save(t.Context(), saved, Limits{}) == nil {
			as(all).save(removals(saved...)...)
		}
		if n := operator.Exists(t.Context(), plainKey, plainKey+dueSuffix).Val(); n != 0 {
			t.Errorf("without %s, a Save is half done", right)
		}
	}

	// Those who keep no leases can see that there are none, without a line in ACL LOG. The
	// patterns are narrower than those documented, and must do as well.
	f := as(strings.Replace(lists[1], "~{sig0proxy}:*", "~{sig0proxy}:mark:* ~{sig0proxy}:update:*", 1))
	for _, namespace := range []string{"", "east"} {
		l := InRedis(f.conn, namespace)
		f.store = l
		f.lists()
		f.due(time.Hour, 1)
		f.same(f.load("a"), []Entry{{Name: "a"}})
		if testpeer.Must(l.Announce(t.Context(), "one", time.Hour)) || !testpeer.Must(l.Announce(t.Context(), "another", time.Hour)) {
			t.Error("the announcements are not heard")
		}
		if err := l.Probe(t.Context()); err == nil || !strings.Contains(err.Error(), "access list") {
			t.Errorf("the probe: got %v", err)
		}
	}

	f = as(all)
	f.must(InRedis(f.conn, "").Probe(t.Context()))
	behaviours["an entry comes back as it was saved"](f)
	f.due(time.Hour, 1, f.save(lease("b", 0))...)
}

func TestNamespacesShareNoKey(t *testing.T) {
	f := openServer(t, testpeer.Redis(t))
	for _, namespace := range []string{"", "due", "saved", "upstreams", "a", "A", "a.due", "none", strings.Repeat("x", 64)} {
		f.must(CheckNamespace(namespace))
		before, l := f.redis().Keys(t.Context(), "*").Val(), InRedis(f.conn, namespace)
		f.store = l
		f.lists()
		saved := f.save(lease("a", 0, namespace+"."))
		f.lists(saved...)
		f.due(0, 9, saved...)
		if testpeer.Must(l.Announce(t.Context(), namespace, time.Hour)) {
			t.Errorf("%q has heard of another", namespace)
		}
		const ownKeys = 4 // The ledger, its index, a receipt and the upstreams.
		if keys := f.redis().Keys(t.Context(), "{sig0proxy}:update:*").Val(); len(keys) != len(before)+ownKeys {
			t.Errorf("%q: the keys were %q, and are %q", namespace, before, keys)
		}
	}
	for _, bad := range []string{"a:due", "{a}", "a b", "a\n", "é", strings.Repeat("x", 65)} {
		if CheckNamespace(bad) == nil {
			t.Errorf("%q passes", bad)
		}
	}
}

func TestAnnouncements(t *testing.T) {
	f := openServer(t, testpeer.Redis(t))
	hears := func(upstreams string, life time.Duration, want bool) {
		t.Helper()
		if got, err := InRedis(f.conn, "").Announce(t.Context(), upstreams, life); got != want || err != nil {
			t.Errorf("%s: got %t, %v", upstreams, got, err)
		}
	}
	hears("a", time.Hour, false)
	hears("b", 0, true)
	hears("a", time.Hour, false) // A replica, and b has only asked.
	for _, upstreams := range []string{"b", "b", "a", "a", "c", "a", "b"} {
		hears(upstreams, time.Hour, true)
	}
	// When a has stopped, nothing that b does makes its note last.
	other := plainKey + otherSuffix
	f.must(f.redis().PExpire(t.Context(), other, time.Minute).Err())
	hears("b", time.Hour, true)
	if left := f.redis().PTTL(t.Context(), other).Val(); left <= 0 || left > time.Minute {
		t.Errorf("the note has %v left", left)
	}
	f.must(f.redis().Del(t.Context(), other).Err())
	hears("b", time.Minute, false)
	hears("c", time.Hour, true)
	if left := f.redis().PTTL(t.Context(), other).Val(); left <= 0 || left > time.Minute {
		t.Errorf("the note that has moved has %v left", left)
	}
}

// An eviction can take entries and leave their names in the index.
func TestDuePassesOverLostEntries(t *testing.T) {
	f := openServer(t, testpeer.Redis(t))
	all := f.crowd()
	for _, e := range all[:batchSize+10] {
		f.must(f.redis().HDel(t.Context(), plainKey, "e"+e.Name).Err())
	}
	f.due(time.Hour, len(all), all[batchSize+10:]...)
	if n := f.redis().ZCard(t.Context(), plainKey+dueSuffix).Val(); int(n) != len(all)-batchSize-10 {
		t.Errorf("the index has %d names", n)
	}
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
	var store Ledger
	before := residentMB()
	if kind == "redis" {
		store = openServer(b, testpeer.Redis(b)).store
	} else {
		store = openFile(b, b.TempDir(), roomy, time.Now).store
	}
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
			fixture{TB: b, store: store}.firstDue(due, 100)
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
