package replay

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"path"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/sig0proxy/sig0proxy/internal/state/redisconn"
	"github.com/sig0proxy/sig0proxy/internal/state/redistest"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestMain(m *testing.M) {
	// After many failed dials, the client library sleeps for a second before it sees that it is closed.
	goleak.VerifyTestMain(m, goleak.IgnoreAnyFunction("github.com/redis/go-redis/v9/internal/pool.(*ConnPool).tryDial"))
}

// The stores' clocks stand still at epoch unless a test moves them.
var (
	epoch       = time.Unix(1_800_000_000, 0)
	endOfWindow = epoch.Add(5 * time.Minute)
)

// A fixture is a store under test. Its methods name each mark by a letter, and
// a shared one by a capital.
type fixture struct {
	*testing.T
	store interface {
		Store
		Ping(context.Context) error
	}
	// conn is set for Redis.
	conn *redisconn.Conn
	// elapsed is the time that has passed, and stepped is how far the wall clock is off.
	elapsed, stepped *atomic.Int64
}

func open(t *testing.T, spec string, capacity int) fixture {
	t.Helper()
	return openWith(t, spec, capacity, redisconn.Options{})
}

func openWith(t *testing.T, spec string, capacity int, o redisconn.Options) fixture {
	t.Helper()
	f := fixture{T: t, elapsed: new(atomic.Int64), stepped: new(atomic.Int64)}
	now := func() instant { return instant{f.wall().UnixMilli(), time.Duration(f.elapsed.Load()).Milliseconds()} }
	if spec == "memory" {
		s := InMemory(capacity)
		s.now, f.store = now, s
	} else {
		f.conn = testpeer.Must(redisconn.Open(spec, o, nil))
		s := InRedis(f.conn, nil)
		s.now, f.store = now, s
	}
	t.Cleanup(func() { _ = f.close() })
	return f
}

// close also closes what the store is kept in.
func (f fixture) close() error {
	if f.conn != nil {
		f.store.(*Redis).Close()
		return f.conn.Close()
	}
	s := f.store.(*Memory)
	s.Close()
	if s.file() != nil {
		return s.file().Close()
	}
	return nil
}

const longTimeouts = redistest.LongTimeouts

func openServer(t *testing.T, server *testpeer.Server) fixture {
	t.Helper()
	return open(t, "redis://"+server.Addr.String()+longTimeouts, 0)
}

func (f fixture) wall() time.Time {
	return epoch.Add(time.Duration(f.elapsed.Load() + f.stepped.Load()))
}

// setClock lets time pass, for Redis too.
func (f fixture) setClock(to time.Time) {
	passed := to.Sub(f.wall())
	f.elapsed.Add(int64(passed))
	f.ageKeys("*", passed)
}

// ageKeys does to Redis's keys what its clock would, by going forward.
func (f fixture) ageKeys(pattern string, by time.Duration) {
	const script = `for _, key in ipairs(redis.call('KEYS', ARGV[1])) do
		local left = redis.call('PTTL', key)
		if left >= 0 then redis.call('PEXPIRE', key, left - ARGV[2]) end
	end return 1`
	if f.conn != nil {
		f.must(f.redis().Eval(f.Context(), script, nil, pattern, by.Milliseconds()).Err())
	}
}

// step moves the store's wall clock, while no time passes.
func (f fixture) step(by time.Duration) { f.stepped.Add(int64(by)) }

func marksUntil(letters string, until time.Time) (marks []Mark) {
	for _, letter := range letters {
		marks = append(marks, Mark{Digest: sha256.Sum256([]byte(string(letter))), Until: until, Shared: letter >= 'A' && letter <= 'Z'})
	}
	return marks
}

func marks(letters string) []Mark { return marksUntil(letters, endOfWindow) }

func (f fixture) must(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func (f fixture) beginNew(marks []Mark) Pending {
	f.Helper()
	pending, outcome, err := f.store.Begin(f.Context(), marks)
	if pending == nil || outcome != nil || err != nil {
		f.Fatalf("got %q, %v; want a new update", outcome, err)
	}
	return pending
}

func (f fixture) apply(marks []Mark, outcome string) {
	f.Helper()
	f.must(f.beginNew(marks).Finish(f.Context(), []byte(outcome)))
}

func (f fixture) repeats(marks []Mark, want string) {
	f.Helper()
	if pending, outcome, err := f.store.Begin(f.Context(), marks); pending != nil || string(outcome) != want || err != nil {
		f.Errorf("got %v, %q, %v; want the outcome %q", pending, outcome, err, want)
	}
}

func (f fixture) fails(marks []Mark, want error) {
	f.Helper()
	if pending, outcome, err := f.store.Begin(f.Context(), marks); pending != nil || outcome != nil || !errors.Is(err, want) {
		f.Errorf("got %v, %q, %v; want %v", pending, outcome, err, want)
	}
}

// traceLife is long because Redis also counts it down by its own clock.
const traceLife = 10 * time.Minute

func trace(datagram, token byte) Trace {
	return Trace{Datagram: [32]byte{31: datagram}, Retry: [32]byte{' ', '\n', token}, Token: [16]byte{15: token}}
}

func (f fixture) touches(letters string, mine, want Trace) {
	f.Helper()
	var names [][32]byte
	for _, m := range marks(letters) {
		names = append(names, m.Digest)
	}
	until := f.wall().Add(traceLife)
	if last, err := f.store.Touch(f.Context(), names, mine, until); last != want || err != nil {
		f.Errorf("%q held %x, %v; want %x", letters, last, err, want)
	}
}

// waitSpy tells when Begin has started to wait: that is when this package, rather
// than the client library, asks for Done.
type waitSpy struct {
	context.Context
	waiting func()
}

func (s waitSpy) Done() <-chan struct{} {
	if _, file, _, _ := runtime.Caller(1); path.Base(path.Dir(file)) == "replay" {
		s.waiting()
	}
	return s.Context.Done()
}

type result struct {
	pending Pending
	outcome []byte
	err     error
}

// waiter starts a Begin that has to wait, and returns once it does.
func (f fixture) waiter(ctx context.Context, marks []Mark) <-chan result {
	f.Helper()
	waiting, done := make(chan struct{}), make(chan result, 1)
	go func() {
		pending, outcome, err := f.store.Begin(waitSpy{ctx, sync.OnceFunc(func() { close(waiting) })}, marks)
		done <- result{pending, outcome, err}
	}()
	select {
	case <-waiting:
	case r := <-done:
		f.Fatalf("got %+v without a wait", r)
	}
	return done
}

func (f fixture) givesUp(marks []Mark) {
	f.Helper()
	ctx, cancel := context.WithCancel(f.Context())
	defer cancel()
	done := f.waiter(ctx, marks)
	cancel()
	if r := <-done; r.pending != nil || !errors.Is(r.err, ErrInFlight) {
		f.Errorf("got %+v, want ErrInFlight", r)
	}
}

var behaviours = map[string]func(f fixture){
	"a repeat gets the first outcome": func(f fixture) {
		binary := "1 \x00\xff\n" + string(bytes.Repeat([]byte{0}, MaxOutcome-5))
		f.apply(marks("a"), binary)
		f.apply(marks("bb"), " ")
		f.repeats(marks("a"), binary)
		f.repeats(marks("b"), " ")
	},
	"co-signatures can be dropped, added or swapped": func(f fixture) {
		f.apply(marks("ab"), "first")
		for _, letters := range []string{"a", "b", "ba", "cb", "c", "defghijklmnopqrc", "r"} {
			f.repeats(marks(letters), "first")
		}
	},
	"the outcome is copied": func(f fixture) {
		outcome := []byte("first")
		f.must(f.beginNew(marks("a")).Finish(f.Context(), outcome))
		clear(outcome)
		_, outcome, _ = f.store.Begin(f.Context(), marks("a"))
		clear(outcome)
		f.repeats(marks("a"), "first")
	},
	"a repeat waits": func(f fixture) {
		pending := f.beginNew(marks("a"))
		done := f.waiter(f.Context(), marks("ab"))
		f.must(pending.Finish(f.Context(), []byte("first")))
		if r := <-done; r.pending != nil || string(r.outcome) != "first" {
			f.Errorf("got %+v", r)
		}
	},
	"a repeat that gave up is still joined": func(f fixture) {
		pending := f.beginNew(marks("a"))
		f.givesUp(marks("ab"))
		f.givesUp(marks("b"))
		f.must(pending.Finish(f.Context(), []byte("first")))
		f.repeats(marks("b"), "first")
	},
	"an outcome is preferred to a wait": func(f fixture) {
		f.beginNew(marks("a"))
		f.apply(marks("b"), "second")
		f.repeats(marks("abc"), "second")
	},
	"a release forgets joined marks too": func(f fixture) {
		pending := f.beginNew(marks("a"))
		f.givesUp(marks("ab"))
		f.must(pending.Release(f.Context()))
		f.apply(marks("a"), "second")
		f.apply(marks("b"), "third")
	},
	"a waiter takes over after a release": func(f fixture) {
		pending := f.beginNew(marks("a"))
		done := f.waiter(f.Context(), marks("ab"))
		f.must(pending.Release(f.Context()))
		r := <-done
		if r.pending == nil {
			f.Fatalf("got %+v", r)
		}
		f.must(pending.Release(f.Context()))
		if pending.Finish(f.Context(), []byte("stale")) == nil {
			f.Error("a released update was finished")
		}
		f.must(r.pending.Finish(f.Context(), []byte("second")))
		f.repeats(marks("b"), "second")
	},
	"what was finished is never released": func(f fixture) {
		pending := f.beginNew(marks("a"))
		if pending.Finish(f.Context(), nil) == nil || pending.Finish(f.Context(), make([]byte, MaxOutcome+1)) == nil {
			f.Error("an outcome of the wrong size was taken")
		}
		f.must(pending.Release(f.Context()))
		f.givesUp(marks("a"))
		f.must(pending.Finish(f.Context(), []byte("first")))
		f.must(pending.Finish(f.Context(), []byte("second")))
		f.must(pending.Release(f.Context()))
		f.repeats(marks("a"), "first")
	},
	"a mark outlives its window, and is refused once it may be forgotten": func(f fixture) {
		later := marksUntil("b", endOfWindow.Add(time.Minute))
		f.apply(marks("a"), "first")
		f.repeats(append(marks("a"), later...), "first")
		f.setClock(endOfWindow.Add(linger - time.Millisecond))
		f.repeats(marks("a"), "first")
		f.setClock(endOfWindow.Add(linger))
		f.fails(marks("a"), ErrExpired)
		f.repeats(later, "first")
	},
	"retransmissions are folded only for a while": func(f fixture) {
		sentAt := func(second time.Duration) []Mark {
			f.setClock(epoch.Add(second * time.Second))
			return f.local("a")
		}
		f.apply(sentAt(0), "first")
		f.repeats(sentAt(4), "first")
		slow := f.beginNew(sentAt(8))
		f.givesUp(sentAt(20))
		f.must(slow.Finish(f.Context(), []byte("second")))
		f.beginNew(sentAt(21))
	},
	"a request that has run out of time can still record its outcome": func(f fixture) {
		ended, cancel := context.WithCancel(f.Context())
		cancel()
		f.must(f.beginNew(marks("a")).Release(ended))
		f.must(f.beginNew(marks("a")).Finish(ended, []byte("first")))
		f.repeats(marks("a"), "first")
	},
	"a digest given twice keeps its longest window": func(f fixture) {
		f.apply(slices.Concat(marksUntil("a", epoch), marks("a"), marksUntil("a", epoch)), "first")
		f.setClock(endOfWindow)
		f.repeats(marks("a"), "first")
	},
	"another signer of the same body is refused, each time": func(f fixture) {
		pending := f.beginNew(marks("aS"))
		f.fails(marks("bS"), ErrAmbiguous)
		f.must(pending.Finish(f.Context(), []byte("first")))
		f.fails(marks("bS"), ErrAmbiguous)
		f.repeats(marks("aS"), "first")
		f.repeats(marks("acS"), "first")
		f.repeats(marks("cS"), "first")
	},
	"a refused signer's other shared marks are remembered": func(f fixture) {
		f.apply(marks("aS"), "first")
		f.fails(marks("bScT"), ErrAmbiguous)
		f.fails(marks("cT"), ErrAmbiguous)
	},
	"a repeat gets its own outcome, not that of a shared mark": func(f fixture) {
		f.apply(marks("aS"), "first")
		f.apply(marks("b"), "second")
		f.repeats(marks("Sb"), "second")
	},
	"a shared mark goes with a release": func(f fixture) {
		pending := f.beginNew(marks("aS"))
		f.fails(marks("bS"), ErrAmbiguous)
		f.must(pending.Release(f.Context()))
		f.beginNew(marks("bS"))
	},
	"a shared mark lasts through the longest window": func(f fixture) {
		later := marksUntil("bS", endOfWindow.Add(time.Hour))
		f.apply(marks("aS"), "first")
		f.fails(later, ErrAmbiguous)
		f.fails(marks("cS"), ErrAmbiguous)
		f.setClock(endOfWindow.Add(time.Hour))
		f.fails(later, ErrAmbiguous)
	},
	"names keep the trace of a datagram that comes again": func(f fixture) {
		f.touches("ab", trace(1, 1), Trace{})
		f.touches("ab", trace(1, 2), trace(1, 1))
		f.touches("bab", trace(1, 3), trace(1, 1))
		f.touches("", trace(1, 4), Trace{})
	},
	"another datagram on any name ends a trace": func(f fixture) {
		f.touches("ab", trace(1, 1), Trace{})
		f.touches("b", trace(2, 2), trace(1, 1))
		f.touches("ab", trace(1, 3), Trace{})
		f.touches("abc", trace(1, 4), Trace{})
		f.touches("cab", trace(1, 5), trace(1, 4))
	},
	"a trace can be cleared": func(f fixture) {
		f.touches("ab", trace(1, 1), Trace{})
		f.touches("a", Trace{}, trace(1, 1))
		f.touches("a", Trace{}, Trace{})
		f.touches("ab", trace(1, 2), Trace{})
	},
	"a trace lives from its last touch": func(f fixture) {
		f.touches("a", trace(1, 1), Trace{})
		f.setClock(epoch.Add(traceLife / 2))
		f.touches("a", trace(1, 2), trace(1, 1))
		f.setClock(epoch.Add(traceLife))
		f.touches("a", trace(1, 3), trace(1, 1))
		f.setClock(epoch.Add(2 * traceLife))
		f.touches("a", trace(1, 4), Trace{})
	},
	"traces have a cap of their own": func(f fixture) {
		const most = 6000
		var err error
		f.touches("a", trace(1, 1), Trace{})
		names := make([][32]byte, most)
		for n := 0; err == nil && n <= maxTraces; {
			for i := range names {
				names[i], n = numbered(n, epoch)[0].Digest, n+1
			}
			_, err = f.store.Touch(f.Context(), names, trace(2, 2), epoch.Add(traceLife))
		}
		if !errors.Is(err, ErrFull) {
			f.Fatalf("got %v, want ErrFull", err)
		}
		f.apply(marks("a"), "first")
		f.touches("a", Trace{}, trace(1, 1))
		f.setClock(epoch.Add(traceLife))
		_, err = f.store.Touch(f.Context(), names, trace(2, 2), epoch.Add(2*traceLife))
		f.must(err)
	},
	"no marks": func(f fixture) { f.fails(nil, errNoMarks) },
	"closed": func(f fixture) {
		f.must(f.store.Ping(f.Context()))
		pending := f.beginNew(marks("a"))
		done := f.waiter(f.Context(), marks("a"))
		f.must(f.close())
		f.must(f.close())
		f.fails(marks("b"), ErrUnavailable)
		for _, err := range []error{(<-done).err, f.store.Ping(f.Context()), pending.Finish(f.Context(), []byte("x"))} {
			if !errors.Is(err, ErrUnavailable) {
				f.Errorf("got %v", err)
			}
		}
	},
	"one of many racers applies each update": func(f fixture) { race(f, f) },
}

// race sends each update from many goroutines, each with a co-signature of its
// own. The first two attempts at an update are released.
func race(replicas ...fixture) {
	const updates, racers, releases = 20, 8, 2
	var wg sync.WaitGroup
	inFlight := make([]atomic.Int32, updates)
	for i := range updates * racers {
		f, n := replicas[i%len(replicas)], i/racers
		wg.Go(func() {
			want := fmt.Sprint("outcome ", n)
			pending, outcome, err := f.store.Begin(f.Context(), marks(string([]rune{rune(1000 + i), rune(n)})))
			switch {
			case pending != nil && inFlight[n].Add(1) <= releases:
				err = pending.Release(f.Context())
			case pending != nil:
				err = pending.Finish(f.Context(), []byte(want))
			case string(outcome) != want:
				f.Errorf("got %q, want %q", outcome, want)
			}
			if err != nil {
				f.Error(err)
			}
		})
	}
	wg.Wait()
	for n := range inFlight {
		if got := inFlight[n].Load(); got != releases+1 {
			replicas[0].Errorf("update %d was begun %d times, want %d", n, got, releases+1)
		}
	}
}

func TestConformance(t *testing.T) {
	t.Parallel()
	all := maps.Clone(behaviours)
	maps.Copy(all, clockBehaviours)
	for name, behaviour := range all {
		t.Run("memory/"+name, func(t *testing.T) { behaviour(open(t, "memory", 1000)) })
		t.Run("file/"+name, func(t *testing.T) { behaviour(openFile(t, t.TempDir(), 1000)) })
		t.Run("redis/"+name, func(t *testing.T) { behaviour(openServer(t, testpeer.Redis(t))) })
	}
}

func TestFull(t *testing.T) {
	behaviour := func(f fixture, fill, drain func()) {
		f.apply(marks("a"), "first")
		finishing, releasing := f.beginNew(marks("b")), f.beginNew(marks("c"))
		f.touches("a", trace(1, 1), Trace{})
		fill()
		f.touches("a", Trace{}, trace(1, 1))
		f.fails(marks("de"), ErrFull)
		f.fails(marks("ad"), ErrFull)
		f.repeats(marks("a"), "first")
		f.must(finishing.Finish(f.Context(), []byte("second")))
		f.repeats(marks("b"), "second")
		f.must(releasing.Release(f.Context()))
		drain()
		f.beginNew(marks("d"))
	}
	t.Run("memory", func(t *testing.T) { behaviour(open(t, "memory", 3), func() {}, func() {}) })
	t.Run("file", func(t *testing.T) { behaviour(openFile(t, t.TempDir(), 3), func() {}, func() {}) })
	t.Run("redis", func(t *testing.T) {
		f := openServer(t, testpeer.Redis(t))
		limit := func(bytes string) func() {
			return func() { f.must(f.redis().ConfigSet(t.Context(), "maxmemory", bytes).Err()) }
		}
		behaviour(f, limit("1"), limit("0"))
	})
}
