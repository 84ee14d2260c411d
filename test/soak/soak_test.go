// Package soak runs mixed traffic through a chain of the built binary while its parts
// fail, and then compares all that the clients saw with a model of the zone.
//
//	plain clients ───────────┐                ┌ relay → gateway (mortal) ┐
//	signing clients → relay → sidecar ────────┤           Redis          ├→ relay → BIND
//	signing clients ──────────────────────────┴ relay → gateway (steady) ┘
//
// Clients and relays run on goroutines of their own, and only record what they see.
// The test's goroutine causes the outages, and judges the records at the end.
package soak

import (
	"context"
	"flag"
	"math/rand/v2"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

var (
	length = flag.Duration("soak", 10*time.Second, "how long the traffic and the faults last")
	seed   = flag.Uint64("seed", 0, "seed of the choices of traffic and faults, but not of their timing; 0 picks one")
)

// overtime is how much longer a slow machine may take to meet the quotas.
const overtime = 2 * time.Minute

func TestMain(m *testing.M) { os.Exit(testpeer.Main(m)) }

func TestSoak(t *testing.T) {
	seeds := newSeeds(t)
	c := newChain(t, seeds)
	baselines := c.baselines(t)
	c.awaitService(t, seeds.next())

	c.soak(t, seeds)
	c.tally.report(t, c.quotas())

	// Deferred, so that a chain that never recovers still has its records judged.
	defer c.audit(t)
	c.awaitService(t, seeds.next())
	for _, b := range baselines {
		b.awaitReturn(t)
	}
}

// soak runs the traffic and the faults until the time is up and the quotas are met.
func (c *chain) soak(t *testing.T, seeds seeds) {
	c.tally.reset()
	c.stormy.Store(true)
	defer c.stormy.Store(false)

	var clients sync.WaitGroup
	defer clients.Wait()
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	for _, kind := range c.traffic() {
		rng := seeds.next()
		clients.Go(func() { c.repeat(ctx, kind, rng) })
	}

	began := time.Now()
	for e := range c.schedule(seeds.next()) {
		e.cause(t)
		c.tally.add(e.name)
		time.Sleep(lull)
		over, unmet := time.Since(began)-*length, c.tally.unmet(c.quotas())
		if over > 0 && len(unmet) == 0 {
			break
		}
		if over > overtime {
			t.Errorf("too little happened:\n%s", strings.Join(unmet, "\n"))
			break
		}
	}
	t.Logf("soaked for %s", time.Since(began).Round(time.Second))
}

// seeds gives each goroutine a generator of its own.
type seeds struct{ root *rand.Rand }

func newSeeds(t *testing.T) seeds {
	n := *seed
	if n == 0 {
		n = rand.Uint64()
	}
	t.Logf("-seed=%d", n)
	return seeds{rand.New(rand.NewPCG(n, 0))}
}

func (s seeds) next() *rand.Rand { return rand.New(rand.NewPCG(s.root.Uint64(), 0)) }

func pick[T any](rng *rand.Rand, from []T) T { return from[rng.IntN(len(from))] }
