// Package linear has concurrent clients update and read a zone through a chain of the
// built binary, while replies are lost and proxies are killed, and checks that the
// history is linearizable: that each acknowledged update took effect once, at some moment
// between its request and its reply.
//
//	unsigned clients → 2 sidecars → relays ─┬→ 2 gateways → relay → BIND
//	signing clients ────────────────────────┘     Redis
//
// The chain is run three times. The second time, QUIC keyed by KEY takes the place of the first
// relays. The third time TLS does, and the sidecars and signing clients have only tokens.
// Every update has ID 0 and one of a few bodies, so that equal requests are the rule.
package linear

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

var (
	length = flag.Duration("soak", 0, "how long to go on after the least number of rounds")
	seed   = flag.Uint64("seed", 2136, "seed of the clients' scripts and of the faults, but not of their timing")
)

// A round is about one name, which keeps its history short enough to search.
var leastRounds = map[string]int{"tcp": 60, "quic": 30, "tls": 30}

// Every so many rounds have replies lost between the proxies, and a kill.
const lossEvery, killEvery = 3, 6

func TestMain(m *testing.M) { os.Exit(testpeer.Main(m)) }

func TestSoakIsLinearizable(t *testing.T) {
	t.Logf("-seed=%d", *seed)
	testpeer.Each(t, []string{"tcp", "quic", "tls"}, soak)
}

func soak(t *testing.T, hop string) {
	c, rng := newChain(t, hop), rand.New(rand.NewPCG(*seed, 0))
	seen, rounds := map[status]int{}, 0
	for began := time.Now(); rounds < leastRounds[hop] || time.Since(began) < *length; rounds++ {
		history := c.round(t, rounds, rng)
		if !porcupine.CheckOperations(model, history) {
			t.Fatalf("round %d is not linearizable:\n%s", rounds, describe(history))
		}
		for _, op := range history {
			seen[op.Output.(result).status]++
		}
	}
	t.Logf("%d rounds: %d done, %d found the name in use, %d of unknown outcome", rounds, seen[done], seen[inUse], seen[unknown])
	if seen[done] < 5*rounds || seen[inUse] == 0 || seen[unknown] == 0 {
		t.Error("too little happened for that to prove anything")
	}
}

// round has some clients work on a new name at once, and then reads it.
func (c *chain) round(t *testing.T, n int, rng *rand.Rand) []porcupine.Operation {
	t.Helper()
	r := &record{name: fmt.Sprintf("r%d.%s", n, zone)}
	c.lossy.Store(n%lossEvery == lossEvery-1)
	var clients sync.WaitGroup
	for i, script := range casts[n%len(casts)] {
		client := c.client(i, r, rand.New(rand.NewPCG(rng.Uint64(), 0)))
		clients.Go(func() { script(client) })
	}
	if n%killEvery == killEvery-1 {
		time.Sleep(time.Duration(rng.IntN(20)) * time.Millisecond) // Any moment will do.
		c.proxies()[n/killEvery%len(c.proxies())].killAndRestart(t)
	}
	clients.Wait()
	c.lossy.Store(false)
	c.client(0, r, rng).read()
	return r.history
}

func describe(history []porcupine.Operation) string {
	var lines []string
	for _, op := range history {
		lines = append(lines, fmt.Sprintf("client %d, from %d to %d: %+v: %+v", op.ClientId, op.Call, op.Return, op.Input, op.Output))
	}
	return strings.Join(lines, "\n")
}
