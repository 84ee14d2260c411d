package convoy

import (
	"math/rand/v2"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// These tests run on the clock of package synctest, so their times are exact.
const (
	ms      = time.Millisecond
	commit  = 10 * ms
	runTime = 10 * time.Second
)

var zone = wire.MustName("example.test.")

// A server returns once it has answered one update.
type server func()

// batching commits all that is waiting, a moment after it has found something.
func batching(commit time.Duration) server {
	var (
		mu      sync.Mutex
		waiting chan struct{}
		busy    bool
	)
	take := func() (batch chan struct{}) {
		mu.Lock()
		defer mu.Unlock()
		batch, waiting, busy = waiting, nil, waiting != nil
		return batch
	}
	work := func() {
		time.Sleep(ms / 10)
		for batch := take(); batch != nil; batch = take() {
			time.Sleep(commit)
			close(batch)
		}
	}
	return func() {
		mu.Lock()
		if waiting == nil {
			waiting = make(chan struct{})
		}
		if !busy {
			busy = true
			go work()
		}
		batch := waiting
		mu.Unlock()
		<-batch
	}
}

func knot() server { return batching(commit) }

func serial() server {
	turn := make(chan struct{}, 1)
	return func() {
		turn <- struct{}{}
		time.Sleep(ms)
		<-turn
	}
}

func distant() server { return func() { time.Sleep(2 * commit) } }

// A load calls update for runTime.
type load func(update func())

// looping is clients that each send their next update up to 2 ms after a reply.
func looping(clients int) load {
	return func(update func()) {
		var wg sync.WaitGroup
		for i := range clients {
			wg.Go(func() {
				random := rand.New(rand.NewPCG(1, uint64(i)))
				for start := time.Now(); time.Since(start) < runTime; update() {
					time.Sleep(ms/5 + time.Duration(random.Int64N(int64(2*ms))))
				}
			})
		}
		wg.Wait()
	}
}

// arriving is updates that come at random, whatever became of the others.
func arriving(perSecond float64) load {
	return func(update func()) {
		var wg sync.WaitGroup
		random := rand.New(rand.NewPCG(2, 0))
		for start := time.Now(); time.Since(start) < runTime; wg.Go(update) {
			time.Sleep(time.Duration(random.ExpFloat64() / perSecond * float64(time.Second)))
		}
		wg.Wait()
	}
}

// An outcome is the mean time of an update, and the longest that one was held.
type outcome struct{ mean, longestHold time.Duration }

// run sends a load through lanes, or straight to the server if there are none.
func run(lanes *Lanes, l load, s server) (o outcome) {
	var (
		mu           sync.Mutex
		total, count time.Duration
	)
	l(func() {
		start := time.Now()
		if lanes != nil {
			defer lanes.Join(zone).Leave()
		}
		held := time.Since(start)
		s()
		mu.Lock()
		defer mu.Unlock()
		total, count, o.longestHold = total+time.Since(start), count+1, max(o.longestHold, held)
	})
	o.mean = total / count
	return o
}

func TestUpdatesAreHeldOnlyWhereThatPays(t *testing.T) {
	const halved, unharmed, untouched = 0.65, 1.03, 1
	for name, c := range map[string]struct {
		server func() server
		load   load
		most   float64
	}{
		"batching, 20 clients":   {knot, looping(20), halved},
		"batching, 200 clients":  {knot, looping(200), halved},
		"batching, 1 client":     {knot, looping(1), untouched},
		"batching, 10 a second":  {knot, arriving(10), untouched},
		"batching, 500 a second": {knot, arriving(500), unharmed},
		"serial, 20 clients":     {serial, looping(20), untouched},
		"serial, 3 clients":      {serial, looping(3), unharmed},
		"serial, 800 a second":   {serial, arriving(800), unharmed},
		"distant, 20 clients":    {distant, looping(20), unharmed},
		"distant, 150 a second":  {distant, arriving(150), unharmed},
		"distant, 2000 a second": {distant, arriving(2000), untouched},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				direct, got := run(nil, c.load, c.server()), run(new(Lanes), c.load, c.server())
				t.Logf("%v directly, and %+v", direct.mean, got)
				if c.most == untouched && got.longestHold > 0 {
					t.Errorf("an update was held for %v", got.longestHold)
				}
				if c.most != untouched && float64(got.mean) > c.most*float64(direct.mean) {
					t.Errorf("an update takes %v, and %v directly", got.mean, direct.mean)
				}
			})
		})
	}
}

func TestAnUnansweredUpdateHoldsOthersOnlyBriefly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		lanes, s := new(Lanes), knot()
		go func() {
			time.Sleep(runTime / 2)
			defer lanes.Join(zone).Leave()
			time.Sleep(runTime / 4)
		}()
		got := run(lanes, looping(20), s)
		if got.longestHold < commit || got.longestHold > 2*commit || got.mean > 2*commit {
			t.Errorf("%+v", got)
		}
	})
}

func TestASlowServersUpdatesAreHeldNoLongerThanTheLimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		got := run(new(Lanes), looping(20), batching(30*commit))
		if got.longestHold != maxHold {
			t.Errorf("%+v", got)
		}
	})
}

func TestAPauseEndsTheHolding(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		lanes := new(Lanes)
		run(lanes, looping(20), knot())
		time.Sleep(2 * memory)
		if got := run(lanes, looping(20), serial()); got.longestHold > 0 {
			t.Errorf("%+v", got)
		}
	})
}

func TestHoldingEndsWhenTheServerHasRecovered(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		lanes := new(Lanes)
		run(lanes, looping(20), batching(10*commit))
		if got := run(lanes, arriving(1000), func() { time.Sleep(ms) }); got.longestHold == 0 || got.mean > 5*ms {
			t.Errorf("%+v", got)
		}
	})
}

func TestZonesDoNotWaitForEachOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		lanes, other := new(Lanes), zone
		for lanes.of(other) == lanes.of(zone) {
			other = wire.MustName("a." + other.String())
		}
		defer lanes.Join(other).Leave()
		if got := run(lanes, looping(20), knot()); got.mean > commit*12/10 {
			t.Errorf("%+v", got)
		}
	})
}
