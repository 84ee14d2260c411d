// Package soak runs mixed traffic through a chain of the built binary while its parts
// fail, and then compares all that the clients saw with a model of the zone.
//
//	plain clients ───────────┐             ┌ QUIC, relay → gateway (mortal) ┐
//	signing clients → relay → sidecar ─────┤      Redis, Sentinel, replica  ├→ relay → BIND
//	signing clients ───────────────────────┴────── relay → gateway (steady) ┘           ↑
//	signing clients → relay, also QUIC → lone gateway (state file, validation) → relay ─┘
//
// Two more proxies stand beside the sidecar. The pod has only a token, and sends updates to both gateways
// over QUIC. The reader proves BIND's owner-signed records, and the gateways' Simple Secure DNS zone.
//
// Clients and relays run on goroutines of their own, and only record what they see.
// The test's goroutine causes the outages, and judges the records at the end.
//
// BIND and the stores flush each update to the disk, so a long run wants its files in memory:
//
//	TMPDIR=/dev/shm go test ./test/soak -v -timeout 1h -soak 10m -updates 1000000
package soak

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

var (
	length = flag.Duration("soak", 5*time.Second, "how long the traffic and the faults last")
	least  = flag.Int("updates", 0, "go on until so many updates have been acknowledged")
	seed   = flag.Uint64("seed", 0, "seed of the choices of traffic and faults, but not of their timing; 0 picks one")
)

// overtime is how much longer a slow machine may take to meet the quotas.
const overtime = 2 * time.Minute

// auditTime is kept of the test's -timeout for judging a run that would outlast it.
const auditTime = 4 * time.Minute

// long reports whether the run is after many updates, rather than after every fault in little time.
func long() bool { return *length >= time.Minute || *least > 0 }

func TestMain(m *testing.M) { os.Exit(testpeer.Main(m)) }

func TestSoak(t *testing.T) {
	seeds := newSeeds(t)
	c := newChain(t, seeds)
	baselines := c.baselines(t)

	// Deferred, so that a chain that never recovers still has its records judged.
	defer c.audit(t)
	c.swapRevoked(t, seeds.next())
	c.awaitService(t, seeds)
	c.checkCalm(t, seeds.next())

	c.soak(t, seeds)
	c.tally.report(t, c.quotas())

	c.awaitService(t, seeds)
	c.checkCalm(t, seeds.next())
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
		for range max(1, kind.crowd) {
			rng := seeds.next()
			clients.Go(func() { c.repeat(ctx, kind, rng) })
		}
	}

	began := time.Now()
	end, reported, done := began.Add(*length), began, 0
	for e := range c.schedule(seeds.next()) {
		e.cause(t)
		if c.tally.add(e.name); c.tally.get(e.name).good == 1 && time.Now().After(end) {
			end = time.Now() // Overtime begins once everything has had its turn.
		}
		time.Sleep(lull())
		if long() {
			c.takeLogs(t)
		}
		unmet, before := c.tally.unmet(c.quotas()), done
		if done = c.ledger.acknowledged(); done < *least {
			unmet = append(unmet, fmt.Sprintf("updates: %d, want at least %d", done, *least))
			if done > before && time.Now().After(end) {
				end = time.Now()
			}
		}
		if time.Now().After(end) && len(unmet) == 0 {
			break
		}
		if deadline, set := t.Deadline(); time.Since(end) > overtime || long() && set && time.Until(deadline) < auditTime {
			t.Errorf("too little happened:\n%s", strings.Join(unmet, "\n"))
			break
		}
		if time.Since(reported) > time.Minute {
			reported = time.Now()
			t.Logf("%d updates in %s", done, time.Since(began).Round(time.Second))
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
