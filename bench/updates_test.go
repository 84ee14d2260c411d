//go:build linux

package bench

import (
	"fmt"
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// BenchmarkUpdates compares the gateway, on each store, with TSIG updates straight to its upstream.
func BenchmarkUpdates(b *testing.B) {
	pinSelf(b)
	w := newWorld(b, "")
	*roundTime *= 3 // Knot now and then holds updates back for a second.
	defer func() { *roundTime /= 3 }()
	direct := prepared(updatesPerRound, false, func(n int) exchange { return withTSIG(w.tsig, update(hostName(n%names))) })
	through := func(name string, store testpeer.Settings) *subject {
		return startProxy(b, "TSIG, through the gateway, "+name, w.settings(b, testpeer.Merged(store, testpeer.Settings{
			"TSIG_KEYS": w.tsigFile, "UPSTREAM_TSIG_KEY": w.tsigFile, "POLICY": "grant " + w.tsig.Name().String() + " zonesub TXT;",
		})), generator("tcp", updaters, direct))
	}
	redis := testpeer.Redis(b, "--appendonly", "yes")
	subjects := []*subject{
		{name: "TSIG, straight to Knot", addr: w.knot.Addr, load: generator("tcp", updaters, direct)},
		through("memory", nil),
		through("state file", testpeer.Settings{"STATE_DIR": b.TempDir()}),
		through("Redis", testpeer.Settings{"REPLAY_STORE": "redis://" + redis.Addr.String()}),
		w.gateway(b, names),
	}
	measure(b, false, subjects...)
	var table strings.Builder
	table.WriteString("| Updates | A second | Of direct | Lost, % | Gateway's CPU, µs |\n|---|--:|--:|--:|--:|\n")
	for _, s := range subjects {
		cpu := ""
		if len(s.pids) > 0 {
			cpu = fmt.Sprintf("%.0f", median(s.micros))
		}
		fmt.Fprintf(&table, "| %s | %.0f | %.2f | %.2f | %s |\n",
			s.name, median(s.perSecond), median(s.perSecond)/median(subjects[0].perSecond), median(s.lossPercent), cpu)
	}
	b.ReportMetric(0, "ns/op")
	publish(b, "performance.md", "updates", table.String())
}
