package server

import (
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestPanicsShowInTheLogAndTheMetrics(t *testing.T) {
	f := new(fixture)
	f.Server = testpeer.Must(Start(parse(t, withHTTP(t)), f, "test"))
	t.Cleanup(f.Close)
	var runs atomic.Int64
	f.keepRunning(func() {
		if runs.Add(1) == 1 {
			panic("in a job")
		}
	})
	testpeer.Eventually(t, "the job to start again", func() bool { return runs.Load() == 2 })

	history := f.reloads.Swap(nil)
	const scrapes = 3 * stacksAtOnce
	for range scrapes {
		if status, _ := f.get("/metrics"); status != http.StatusInternalServerError {
			t.Fatalf("a scrape that panics gets %d", status)
		}
	}
	f.reloads.Store(history)
	_, metrics := f.get("/metrics")
	testpeer.Contains(t, metrics, fmt.Sprintln("sig0proxy_panics_total", 1+scrapes), "sig0proxy_log_lines_dropped_total 0")
	stacks := f.logged("recovered from a panic")
	if stacks < stacksAtOnce || stacks+int(f.panics.suppressed.Load()) > 1+scrapes || f.logged("limits_test.go") == 0 {
		t.Errorf("%d stacks in the log:\n%s", stacks, &f.log)
	}
	if !testpeer.Crashed(f.log.String()) {
		t.Error("tests of the program would not notice this log")
	}
}

func TestTheLimitsFitTheDescriptors(t *testing.T) {
	routes := settings{}
	for i := range 20 {
		routes[fmt.Sprintf("ROUTES_%d_ZONES", i)], routes[fmt.Sprintf("ROUTES_%d_UPSTREAM", i)] = fmt.Sprintf("z%d.test", i), "127.0.0.1:1"
	}
	for _, more := range []settings{nil, routes, {"MAX_CONNECTIONS": "100000"}, {"MAX_CONNECTIONS": "10"}} {
		s := parse(t, more)
		for _, limit := range []int{512, 1024, 4096, 65536} {
			p := planSockets(s, limit)
			if used := p.connections + countClients(s)*p.perClient + s.MaxTransfers + ownFiles; used > limit || p.connections < min(s.MaxConnections, limit/8) {
				t.Errorf("%+v uses %d", p, used)
			}
		}
		p := planSockets(s, planSockets(s, 0).wanted)
		var log strings.Builder
		p.announce(new(s.Logger(&log)))
		if p.connections != s.MaxConnections || p.perClient != socketsPerClient || log.Len() > 0 {
			t.Errorf("with all that it wants: %+v %s", p, &log)
		}
	}
}
