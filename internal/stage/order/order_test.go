package order

import (
	"errors"
	"net/netip"
	"testing"
	"testing/synctest"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// A waiter is an update that has entered a queue, and waits on a goroutine.
type waiter struct {
	*Turn
	ready bool
	err   error
}

func enter(t *testing.T, q *Queue, port uint16, changes ...string) *waiter {
	t.Helper()
	var m wire.Message
	if err := m.Scan(testpeer.Update("example.test", changes...), wire.TypeSIGZERO); err != nil {
		t.Fatal(err)
	}
	w := &waiter{Turn: q.Enter(netip.AddrPortFrom(netip.IPv6Loopback(), port), &m)}
	go func() { w.err, w.ready = w.Wait(t.Context()), true }()
	return w
}

// expect takes a letter for each waiter: r if it may run, w if it waits, f if it has failed.
func expect(t *testing.T, want string, all ...*waiter) {
	t.Helper()
	synctest.Wait()
	got := ""
	for _, w := range all {
		switch {
		case errors.Is(w.err, refusal.EarlierUpdateFailed):
			got += "f"
		case w.ready && w.err == nil:
			got += "r"
		default:
			got += "w"
		}
	}
	if got != want {
		t.Fatalf("got %s, want %s", got, want)
	}
}

func TestOnlyUpdatesOfOneConnectionThatShareANameWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var q Queue
		x, y := enter(t, &q, 1, "delete x"), enter(t, &q, 1, "delete y")
		both, again := enter(t, &q, 1, "delete X", "delete y"), enter(t, &q, 1, "delete x")
		below, elsewhere := enter(t, &q, 1, "delete a.x"), enter(t, &q, 2, "delete x")
		expect(t, "rrwwrr", x, y, both, again, below, elsewhere)
		x.Leave(false)
		expect(t, "ww", both, again)
		y.Leave(false)
		expect(t, "rw", both, again)
		both.Leave(false)
		expect(t, "r", again)
		for _, w := range []*waiter{again, below, elsewhere} {
			w.Leave(false)
		}
		if len(q.latest) != 0 {
			t.Errorf("%d connections are left", len(q.latest))
		}
	})
}

func TestAFailureStopsThoseThatWaitedForIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var q Queue
		x, y := enter(t, &q, 1, "delete x"), enter(t, &q, 1, "delete y")
		nextX, nextY := enter(t, &q, 1, "delete x"), enter(t, &q, 1, "delete y")
		expect(t, "rrww", x, y, nextX, nextY)
		x.Leave(true)
		y.Leave(false)
		expect(t, "fr", nextX, nextY)
		nextX.Leave(true)
		expect(t, "r", enter(t, &q, 1, "delete x"))
	})
}

func TestAFailedUpdateLetsNoneOvertakeWhatItWaitedFor(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var q Queue
		x, y := enter(t, &q, 1, "delete x"), enter(t, &q, 1, "delete y")
		both := enter(t, &q, 1, "delete x", "delete y")
		expect(t, "rrw", x, y, both)
		x.Leave(true)
		expect(t, "w", both) // If it left now, the next would find nothing ahead of it at y.
		y.Leave(false)
		expect(t, "f", both)
	})
}

func TestAnUpdateLooksOnlyAtTheLastOfEachName(t *testing.T) {
	var q Queue
	m := testpeer.Scan(testpeer.Update("example.test", "delete x", "delete y", "delete x"))
	for i := range 1000 {
		if turn := q.Enter(netip.AddrPort{}, m); len(turn.earlier) != 2*min(i, 1) {
			t.Fatalf("update %d waits for %d", i, len(turn.earlier))
		}
	}
}
