//go:build linux

package bench

import (
	"fmt"
	"strings"
	"testing"
)

// A target is the figure that a change must keep, and the one to aim for.
type target struct {
	must, aim float64 // A must of 0 is none.
	atLeast   bool
}

// targets are by benchmark and unit. They go to the terminal only, and a miss fails
// nothing: one run on a shared machine proves too little.
var targets = map[string]target{
	"Forwarding/udp ratio":             {must: 0.65, aim: 0.5},
	"Forwarding/udp peak-MB":           {must: 30, aim: 20},
	"Forwarding/onecore ratio":         {must: 0.65, aim: 0.5},
	"Forwarding/tcp ratio":             {must: 0.45, aim: 0.2},
	"Forwarding/cache p50-ratio":       {must: 2.4, aim: 1},
	"Forwarding/spreadcache ratio":     {must: 0.9, aim: 0.6},
	"Forwarding/validated ratio":       {must: 1, aim: 0.7},
	"Forwarding/validatedcache ratio":  {must: 0.6, aim: 0.4},
	"Forwarding/quic ratio":            {must: 1},
	"Forwarding/tsig ratio":            {must: 1.6, aim: 1.3},
	"Forwarding/ed25519 ratio":         {must: 1.25, aim: 1.1},
	"Forwarding/p256 ratio":            {must: 1.25, aim: 1.1},
	"Forwarding/hop ratio":             {must: 0.3, aim: 0.15},
	"Scale/connections ratio":          {aim: 1},
	"Scale/connections of-dnsdist":     {must: 1},
	"Updates/bind memory-of-direct":    {must: 0.9, aim: 1, atLeast: true},
	"Updates/bind statefile-of-direct": {must: 0.7, aim: 0.95, atLeast: true},
	"Updates/knot memory-of-direct":    {must: 0.9, aim: 1, atLeast: true},
	"Updates/knot statefile-of-direct": {must: 0.7, aim: 0.95, atLeast: true},
}

// report gives a benchmark's result, and says how it stands to its target.
func report(b *testing.B, unit string, value float64) {
	b.Helper()
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(value, unit)
	t, ok := targets[strings.TrimPrefix(b.Name(), "Benchmark")+" "+unit]
	if !ok {
		return
	}
	verdict := func(limit float64) string {
		switch {
		case limit == 0:
			return "none"
		case t.atLeast && value < limit, !t.atLeast && value > limit:
			return fmt.Sprint(limit, " MISSED")
		}
		return fmt.Sprint(limit, " met")
	}
	b.Logf("%s %.2f: must %s, aim %s", unit, value, verdict(t.must), verdict(t.aim))
}
