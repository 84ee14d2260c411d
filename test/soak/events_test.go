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
	return 400 * time.Millisecond
}

// An event is something that befalls the servers. It is over when cause returns.
type event struct {
	name  string
	cause func(*testing.T)
}

func (c *chain) events() []event {
	return []event{
		{"primary killed", c.crashPrimary},
		{"Redis killed", c.store.crash},
		{"Redis failed over", c.store.failOver},
		{"gateway killed", c.mortal.crash},
		{"lone gateway killed", c.lone.crash},
		{"host keys rotated", func(t *testing.T) {
			c.keys.turn++
			c.keys.rotate(t, c.reload, sidecarHost, gatewayHost, loneHost)
		}},
		{"client keys rotated", func(t *testing.T) { c.keys.rotate(t, c.reload, sidecarClient, gatewayClient, loneClient) }},
		{"proxies reloaded", c.reload},
	}
}

// schedule yields rounds without end, each of every event in a new order.
func (c *chain) schedule(rng *rand.Rand) iter.Seq[event] {
	return func(yield func(event) bool) {
		for events := c.events(); ; {
			for _, i := range rng.Perm(len(events)) {
				if !yield(events[i]) {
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

// reload returns when every proxy uses the files as they are now. That takes two
// reloads: the first to end may be one that the proxy began by itself, too early.
func (c *chain) reload(t *testing.T) {
	const reloads = `sig0proxy_reloads_total{result="success"}`
	for range 2 {
		before := map[*proxy]int{}
		for _, p := range c.proxies() {
			before[p] = valueOf(t, p.scrape(t), reloads)
			p.Signal(syscall.SIGHUP)
		}
		for _, p := range c.proxies() {
			p.Await(t, "the "+p.name+" to reload", func() bool {
				m := p.scrape(t)
				if valueOf(t, m, `sig0proxy_reloads_total{result="failure"}`) > 0 {
					_, cause, _ := strings.Cut(p.Log(), `"level":"error"`)
					t.Fatalf("the %s failed to reload: %.400s", p.name, cause)
				}
				return valueOf(t, m, reloads) > before[p]
			})
		}
	}
}
