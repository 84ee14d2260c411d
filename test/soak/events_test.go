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

// These shape the load. No verdict depends on them.
const (
	outage = 400 * time.Millisecond
	lull   = time.Second
)

// An event is something that befalls the servers. It is over when cause returns.
type event struct {
	name  string
	cause func(*testing.T)
}

func (c *chain) events() []event {
	return []event{
		{"primary killed", func(t *testing.T) { crash(t, c.primary) }},
		{"Redis killed", func(t *testing.T) { crash(t, c.redis) }},
		{"gateway killed", func(t *testing.T) {
			c.mortal.Kill()
			time.Sleep(outage)
			c.mortal.start(t)
		}},
		{"host keys rotated", func(t *testing.T) {
			c.keys.turn++
			c.keys.rotate(t, c.reload, sidecarHost, gatewayHost)
		}},
		{"client keys rotated", func(t *testing.T) { c.keys.rotate(t, c.reload, sidecarClient, gatewayClient) }},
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

// reload returns when every proxy uses the files as they are now. That takes two
// reloads: the first to end may be one that the proxy began by itself, too early.
func (c *chain) reload(t *testing.T) {
	const reloads = `sig0proxy_reloads_total{result="success"}`
	for _, p := range []*proxy{c.sidecar, c.mortal, c.steady} {
		goal := valueOf(t, p.scrape(t), reloads) + 2
		p.Await(t, "the "+p.name+" to reload", func() bool {
			p.Signal(syscall.SIGHUP)
			m := p.scrape(t)
			if valueOf(t, m, `sig0proxy_reloads_total{result="failure"}`) > 0 {
				_, cause, _ := strings.Cut(p.Log(), `"level":"error"`)
				t.Fatalf("the %s failed to reload: %.400s", p.name, cause)
			}
			return valueOf(t, m, reloads) >= goal
		})
	}
}
