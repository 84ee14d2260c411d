package budget

import (
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func stream(addr string) Source   { return Source{Addr: netip.MustParseAddr(addr), Proven: true} }
func datagram(addr string) Source { return Source{Addr: netip.MustParseAddr(addr)} }

// drain returns how many units a source gets at this instant.
func drain(b *Budget, from Source) (n int) {
	for n < 1_000_000 && b.Take(from, 1) {
		n++
	}
	return n
}

func expect(t *testing.T, what string, got, want int) {
	t.Helper()
	if got != want {
		t.Errorf("%s: %d, want %d", what, got, want)
	}
}

func TestRateAndBurst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b, from := New(100, 0), stream("192.0.2.1")
		expect(t, "at first", drain(b, from), 100)
		time.Sleep(100 * time.Millisecond)
		expect(t, "after a tenth of a second", drain(b, from), 10)
		time.Sleep(time.Hour)
		expect(t, "after an hour", drain(b, from), 100)
		expect(t, "without a limit", drain(New(0, 0), from), 1_000_000)
	})
}

func TestWhoSharesAnAllowance(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for _, c := range []struct {
			a, b  Source
			share bool
		}{
			{stream("192.0.2.1"), stream("192.0.2.2"), false},
			{datagram("192.0.2.1"), stream("192.0.2.1"), false},
			{stream("192.0.2.1"), stream("::ffff:192.0.2.1"), true},
			{stream("2001:db8:0:100::1"), stream("2001:db8:0:1ff::2"), true},
			{stream("2001:db8:0:100::1"), stream("2001:db8:0:200::1"), false},
		} {
			// Any two sources hash alike in one table of thousands, so this takes three.
			shared := true
			for range 3 {
				b := New(10, 0)
				drain(b, c.a)
				shared = shared && !b.Take(c.b, 1)
			}
			if shared != c.share {
				t.Errorf("%v and %v share: %v", c.a, c.b, shared)
			}
		}
	})
}

func TestDatagramsCannotShutOutStreams(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := New(0, 1000)
		expect(t, "datagrams", drain(b, datagram("192.0.2.1")), 500)
		expect(t, "streams after them", drain(b, stream("192.0.2.1")), 500)

		// Replayed datagrams are charged for their replies after they have been let in.
		b = New(0, 1000)
		b.Charge(datagram("192.0.2.1"), 1_000_000)
		expect(t, "streams after an overdraft", drain(b, stream("192.0.2.2")), 250)
		b.Charge(datagram("192.0.2.1"), 1)
		expect(t, "streams after another", drain(b, stream("192.0.2.2")), 0)
	})
}

func TestFinesAndOverdraftsEnd(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b, from := New(10, 0), stream("192.0.2.1")
		if !b.Take(from, 1_000_000) {
			t.Error("a request that costs more than the burst is never served")
		}
		time.Sleep(maxDebt - burst)
		expect(t, "while in debt", drain(b, from), 0)
		time.Sleep(burst)
		expect(t, "afterwards", drain(b, from), 10)

		b = New(0, 10)
		b.Fine(from, 1000)
		expect(t, "overall, after one source's fine", drain(b, from), 10)
	})
}

func TestConcurrentChargesAllCount(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b, from := New(10_000, 0), stream("192.0.2.1")
		var wg sync.WaitGroup
		for range 8 {
			wg.Go(func() {
				for range 1000 {
					b.Charge(from, 1)
				}
			})
		}
		wg.Wait()
		expect(t, "left", drain(b, from), 2000)
	})
}

func TestTakeDoesNotAllocate(t *testing.T) {
	b, from := New(0, 0), datagram("2001:db8::1")
	expect(t, "allocations", int(testing.AllocsPerRun(100, func() { b.Take(from, 1) })), 0)
}

func TestPoolServesTheUrgentFirst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := NewPool(1)
		defer p.Close()
		var order []bool
		var wg sync.WaitGroup
		wg.Go(func() { p.Do(false, func() { time.Sleep(time.Second) }) })
		for _, urgent := range []bool{false, true, false, true} {
			synctest.Wait()
			wg.Go(func() { p.Do(urgent, func() { order = append(order, urgent) }) })
		}
		wg.Wait()
		if want := []bool{true, true, false, false}; !slices.Equal(order, want) {
			t.Errorf("ran %v, want %v", order, want)
		}
	})
}

func TestPoolFinishesItsQueueInOrderBeforeItCloses(t *testing.T) {
	p, release := NewPool(1), make(chan struct{})
	var order []int
	p.Go(false, func() { <-release })
	for i := range 3 {
		p.Go(false, func() { order = append(order, i) })
	}
	close(release)
	p.Close()
	if !slices.Equal(order, []int{0, 1, 2}) {
		t.Errorf("ran %v", order)
	}
}

func TestPoolIsBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := NewPool(2)
		defer p.Close()
		var running atomic.Int32
		var wg sync.WaitGroup
		add := func(jobs int) bool {
			for range jobs {
				wg.Go(func() { p.Do(false, func() { running.Add(1); time.Sleep(time.Second) }) })
			}
			synctest.Wait()
			return p.Crowded()
		}
		if add(2+2*queuePerWorker) || !add(1) {
			t.Error("Crowded does not turn at the queue's length")
		}
		expect(t, "running", int(running.Load()), 2)
		wg.Wait()
		if p.Crowded() {
			t.Error("still crowded")
		}
	})
}

func TestARequestThatWasLetInCanFinish(t *testing.T) {
	b, from := New(1000, 0), Source{Addr: netip.MustParseAddr("192.0.2.1"), Proven: true}
	b.Age = func() time.Duration { return time.Hour }
	if !b.Take(from, 1000) || b.Take(from, 1) {
		t.Fatal("the allowance is not spent by one burst")
	}
	if !b.TakeMore(from, 250) || b.TakeMore(from, 1) {
		t.Error("later steps must get a quarter of a burst, and no more")
	}
}
