package soak

import (
	"fmt"
	"math"
	"testing"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// What an idle proxy may hold above its baseline.
const (
	// Pooled connections to Redis and Sentinel stay open with their buffers, as does the subscription
	// to Sentinel, and probes come and go.
	redisPool        = 8
	spareGoroutines  = 8
	spareDescriptors = 2*redisPool + 4
	spareHeap        = 1<<20 + redisPool*80<<10
	// heapPerMark is for the memory replay store, whose marks outlive the run.
	heapPerMark = 400
	// heapPerToken is for the tokens that a gateway remembers, of which it keeps only so many.
	heapPerToken, rememberedTokens = 500, 16384

	// settleTime only matters on failure.
	settleTime = time.Minute
)

// scrape outlasts a machine so busy that the proxy gives up on a request.
func (p *proxy) scrape(t *testing.T) (m testpeer.Metrics) {
	p.Await(t, "the metrics of the "+p.name, func() bool {
		var err error
		m, err = testpeer.Scrape(p.settings["HTTP_LISTEN"])
		return err == nil
	})
	return m
}

// valueOf returns the value of a series that has to be there.
func valueOf(t *testing.T, m testpeer.Metrics, series string) int {
	value, ok := m[series]
	if !ok {
		t.Fatalf("/metrics has no %s", series)
	}
	return int(value)
}

type usage struct{ goroutines, descriptors, heap int }

func (u usage) String() string {
	return fmt.Sprintf("%d goroutines, %d descriptors, %d KiB of heap", u.goroutines, u.descriptors, u.heap>>10)
}

// usage returns the least that the proxy holds over two garbage collections, which
// the scrapes' own garbage brings on. Its heap is then close to what is live.
func (p *proxy) usage(t *testing.T) usage {
	const collections = "go_gc_duration_seconds_count"
	least, goal := usage{math.MaxInt, math.MaxInt, math.MaxInt}, valueOf(t, p.scrape(t), collections)+2
	p.Await(t, "the "+p.name+" to collect garbage", func() bool {
		m := p.scrape(t)
		least.goroutines = min(least.goroutines, valueOf(t, m, "go_goroutines"))
		least.descriptors = min(least.descriptors, valueOf(t, m, "process_open_fds"))
		least.heap = min(least.heap, valueOf(t, m, "go_memstats_heap_alloc_bytes"))
		return valueOf(t, m, collections) >= goal
	})
	return least
}

// A baseline is what a long-lived proxy held before its first request.
type baseline struct {
	proxy  *proxy
	before usage
}

func (c *chain) baselines(t *testing.T) (all []baseline) {
	for _, p := range []*proxy{c.sidecar, c.steady, c.pod, c.reader} {
		all = append(all, baseline{p, p.usage(t)})
	}
	return all
}

func (b baseline) awaitReturn(t *testing.T) {
	m := b.proxy.scrape(t)
	marks := int(m["sig0proxy_replay_store_entries"]) // There are none with Redis.
	tokens := min(rememberedTokens, int(m.Sum("sig0proxy_issuer_tokens_total")))
	limit := usage{
		b.before.goroutines + spareGoroutines, b.before.descriptors + spareDescriptors,
		b.before.heap + spareHeap + marks*heapPerMark + tokens*heapPerToken,
	}
	for deadline := time.Now().Add(settleTime); ; time.Sleep(lull()) {
		now := b.proxy.usage(t)
		if now.goroutines <= limit.goroutines && now.descriptors <= limit.descriptors && now.heap <= limit.heap {
			t.Logf("%s: %s before; %s after, with %d marks and %d tokens", b.proxy.name, b.before, now, marks, tokens)
			return
		}
		if time.Now().After(deadline) {
			t.Errorf("the %s still holds %s; it began with %s, and may hold %s", b.proxy.name, now, b.before, limit)
			return
		}
	}
}
