package soak

import (
	"iter"
	"math/rand/v2"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// outage and lull shape the load. No verdict depends on them.
const outage = 400 * time.Millisecond

func lull() time.Duration {
	if long() {
		return 4 * time.Second
	}
	return 200 * time.Millisecond
}

// An event is something that befalls the servers. It is over when cause returns.
type event struct {
	name  string
	cause func(*testing.T)
}

func (c *chain) events(rng *rand.Rand) []event {
	crashAt := func(d *door, p *proxy) func(*testing.T) {
		return func(t *testing.T) {
			p.crash(t)
			for _, s := range c.keys.suspects[d.client].turns {
				if s.now()%phases == revoked { // It must be refused from the first request on.
					c.updateAs(t.Context(), s, p, rng)
				}
			}
		}
	}
	return []event{
		{"issuer's keys rotated", c.platform.rotate},
		{"keys revoked and restored", func(t *testing.T) { c.swapRevoked(t, rng) }},
		{"primary killed", c.crashPrimary},
		{"Redis killed", c.store.crash},
		{"Redis failed over", c.store.failOver},
		{"gateway killed", crashAt(&c.gatewayDoor, c.mortal)},
		{"lone gateway killed", crashAt(&c.loneDoor, c.lone)},
		{"keys rotated", func(t *testing.T) { c.keys.rotate(t, c.reload) }},
	}
}

// schedule yields rounds without end, each of every event in a new order. The first two events keep their
// places in the first round, so that even a short run has the others after them.
func (c *chain) schedule(rng *rand.Rand) iter.Seq[event] {
	return func(yield func(event) bool) {
		events := c.events(rng)
		for shuffled := events[2:]; ; shuffled = events {
			rng.Shuffle(len(shuffled), func(i, j int) { shuffled[i], shuffled[j] = shuffled[j], shuffled[i] })
			for _, e := range events {
				if !yield(e) {
					return
				}
			}
		}
	}
}

func crash(t *testing.T, s *testpeer.Server) {
	s.Kill()
	time.Sleep(outage)
	s.Restart(t)
}

// crashPrimary has BIND write its zones first. It would otherwise go through the whole
// journal at each start, which takes ever longer.
func (c *chain) crashPrimary(t *testing.T) {
	if long() {
		testpeer.MustRun(t, "", "rndc", append(c.control, "sync")...)
	}
	crash(t, c.primary)
}

// reload returns when every proxy uses the files as they are now. In a long run the proxies also watch their
// files, so that takes three rounds. The first learns the count, and the second may end with a reload that
// the proxy began by itself, too early.
func (c *chain) reload(t *testing.T) {
	rounds := 1
	if long() {
		rounds = 3
	}
	for range rounds {
		for _, p := range c.proxies() {
			p.Signal(syscall.SIGHUP)
		}
		for _, p := range c.proxies() {
			before := p.reloaded
			p.Await(t, "the "+p.name+" to reload", func() bool {
				p.reloaded = p.reloads(t)
				return p.reloaded > before
			})
		}
	}
}

func (p *proxy) reloads(t *testing.T) int {
	m := p.scrape(t)
	if valueOf(t, m, `sig0proxy_reloads_total{result="failure"}`) > 0 {
		_, cause, _ := strings.Cut(p.Log(), `"level":"error"`)
		t.Fatalf("the %s failed to reload: %.400s", p.name, cause)
	}
	return valueOf(t, m, `sig0proxy_reloads_total{result="success"}`)
}
