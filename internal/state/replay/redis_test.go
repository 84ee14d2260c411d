package replay

import (
	"context"
	"errors"
	"net"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/sig0proxy/sig0proxy/internal/state/redistest"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func (f fixture) redis() redis.UniversalClient { return f.conn.Client() }

// keyOfA is where the mark "a" is stored.
const keyOfA = "{sig0proxy}:mark:ca978112ca1bbdcafac231b39a23dc4da786eff8147c4e72b9807785afee48bb"

// Replicas of different releases share a server, so a change here needs a new version.
func TestStoredFormat(t *testing.T) {
	f := openServer(t, testpeer.Redis(t))
	get := func(key string) string { return f.redis().Get(t.Context(), key).Val() }
	pending := f.beginNew(marks("a"))
	match := regexp.MustCompile(`^1 1800000302000 (\{sig0proxy\}:update:[A-Z2-7]{26})$`).FindStringSubmatch(get(keyOfA))
	if match == nil {
		t.Fatalf("the mark is %q", get(keyOfA))
	}
	if got := get(match[1]); got != "1 " {
		t.Errorf("the update in flight is %q", got)
	}
	f.must(pending.Finish(t.Context(), []byte("out\x00come")))
	if got, keys := get(match[1]), f.redis().DBSize(t.Context()).Val(); got != "1 out\x00come" || keys != 4 {
		t.Errorf("the finished update is %q, among %d keys", got, keys)
	}
	if list, listed := get("{sig0proxy}:mark:second:1800000302:"), get("{sig0proxy}:mark:seconds"); list != "1 b9807785afee48bb" || listed != "1 1800000302 " {
		t.Errorf("the second's list is %q, among %q", list, listed)
	}

	f.must(f.redis().MSet(t.Context(), keyOfA, "1 1800000302000 {sig0proxy}:update:X", "{sig0proxy}:update:X", "1 stored").Err())
	f.repeats(marks("a"), "stored")
}

func TestUnknownVersionFailsClosed(t *testing.T) {
	f := openServer(t, testpeer.Redis(t))
	const update = "{sig0proxy}:update:X"
	for _, stored := range [][2]string{
		{"2 1800000302000 " + update, "1 x"},
		{"1 1800000302000 " + update, "2 x"},
		{"1 1800000302000 " + update, ""},
		{"", "1 x"},
	} {
		f.must(f.redis().MSet(t.Context(), keyOfA, stored[0], update, stored[1]).Err())
		f.fails(marks("ba"), ErrUnavailable)
		if keys := f.redis().Keys(t.Context(), markPrefix+"*").Val(); len(keys) != 1 || f.redis().Get(t.Context(), update).Val() != stored[1] {
			t.Errorf("%q: the entry was changed, or the marks are %q", stored, keys)
		}
	}

	f.must(f.redis().MSet(t.Context(), keyOfA, "1 1800000302000 "+update, update, "1 ").Err())
	done := f.waiter(t.Context(), marks("a"))
	f.must(f.redis().Set(t.Context(), update, "2 x", 0).Err())
	if r := <-done; !errors.Is(r.err, errVersion) {
		t.Errorf("a waiter got %+v", r)
	}
}

func TestLifetimes(t *testing.T) {
	f := openServer(t, testpeer.Redis(t))
	serverTime := func() time.Time { return f.redis().Time(t.Context()).Val() }
	// Both keys' lives are bounded by the server's time before and after.
	livesFor := func(want time.Duration, write func()) {
		t.Helper()
		before := serverTime().Add(-time.Millisecond)
		write()
		mark := f.redis().PTTL(t.Context(), keyOfA).Val()
		update := f.redis().PTTL(t.Context(), strings.Fields(f.redis().Get(t.Context(), keyOfA).Val())[2]).Val()
		slack := serverTime().Sub(before)
		if mark > want || mark < want-slack || update > want+time.Second || update < want+time.Second-slack {
			t.Errorf("the mark lives %v and its update %v; want %v and a second more", mark, update, want)
		}
	}
	livesFor(37*time.Second, func() { f.apply(marksUntil("ab", epoch.Add(5*time.Second)), "first") })
	f.must(f.redis().Del(t.Context(), keyOfA).Err())
	livesFor(332*time.Second, func() { f.repeats(marks("ba"), "first") })
}

func TestReplicasShareOneStore(t *testing.T) {
	server := testpeer.Redis(t)
	ahead, behind := openServer(t, server), openServer(t, server)
	race(ahead, behind)

	ahead.apply(marks("a"), "first")
	ahead.beginNew(marks("b"))
	ahead.step(endOfWindow.Add(margin).Sub(epoch))
	ahead.fails(marks("a"), ErrExpired)
	ahead.must(ahead.close())
	behind.repeats(marks("a"), "first")
	behind.givesUp(marks("b"))
}

func TestServerRestart(t *testing.T) {
	server := testpeer.Redis(t, "--appendonly", "yes", "--appendfsync", "always")
	f := openServer(t, server)
	f.apply(marks("a"), "first")
	pending := f.beginNew(marks("b"))
	done := f.waiter(t.Context(), marks("b"))

	server.Kill()
	f.fails(marks("a"), ErrUnavailable)
	for _, err := range []error{(<-done).err, f.store.Ping(t.Context()), pending.Finish(t.Context(), []byte("second"))} {
		if !errors.Is(err, ErrUnavailable) {
			t.Errorf("with the server down: %v", err)
		}
	}
	openedWhileDown := openServer(t, server)

	server.Restart(t)
	testpeer.Eventually(t, "the server to load", func() bool { return f.store.Ping(t.Context()) == nil })
	f.repeats(marks("a"), "first")
	openedWhileDown.repeats(marks("a"), "first")
	f.must(pending.Release(t.Context()))
	f.repeats(marks("b"), "second") // The store has tried Finish again by itself.
}

func TestSilentServer(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	f := open(t, "redis://"+listener.Addr().String()+"?read_timeout=1h", 0)
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	if pending, _, err := f.store.Begin(ctx, marks("a")); pending != nil || !errors.Is(err, ErrUnavailable) {
		t.Errorf("got %v, %v", pending, err)
	}
}

func TestARetryKnowsItsOwnMarks(t *testing.T) {
	f := openServer(t, testpeer.Redis(t))
	var lost atomic.Bool
	f.redis().AddHook(redistest.Lossy{Text: updatePrefix, Lost: &lost})
	f.apply(marks("a"), "first")
	f.repeats(marks("a"), "first")
	if !lost.Load() {
		t.Error("no reply was lost")
	}
}

// Otherwise the retry that a truncated reply has asked for would be applied as a new update.
func TestARetryKnowsTheTraceThatItCleared(t *testing.T) {
	f := openServer(t, testpeer.Redis(t))
	var lost atomic.Bool
	f.redis().AddHook(redistest.Lossy{Text: "$80\r\n", Lost: &lost})
	f.touches("ab", trace(1, 1), Trace{})
	f.touches("ab", Trace{}, trace(1, 1))
	f.touches("ab", Trace{}, Trace{})
	if !lost.Load() {
		t.Error("no reply was lost")
	}
}

func TestDocumentedAccessList(t *testing.T) {
	// The patterns are narrower than those documented, and must do as well.
	rights := strings.Fields("--user proxy on >p/w ~{sig0proxy}:mark:* ~{sig0proxy}:update:* +eval +evalsha +get +set +del +pttl +pexpire +ping +info +select")
	server := testpeer.Redis(t, append(rights, "--user", "default", "off")...)
	f := open(t, "redis://proxy:p%2Fw@"+server.Addr.String()+"/2"+longTimeouts, 0)
	f.must(f.store.Ping(t.Context()))
	f.must(f.beginNew(marks("a")).Release(t.Context()))
	f.apply(marksUntil("a", epoch), "first")
	f.repeats(marks("ab"), "first")
	f.touches("a", trace(1, 1), Trace{})
	f.touches("a", Trace{}, trace(1, 1))
	if _, known := f.conn.Audit(t.Context()); !known {
		t.Error("the audit could not ask")
	}
}
