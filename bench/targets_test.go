//go:build linux

package bench

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// A target is the figure that a change must keep, and the one to aim for.
type target struct {
	work string
	// unit and benchmarks say which results it applies to.
	unit       string
	benchmarks []string
	must, aim  float64
}

// ofDirect is the one unit of a target for which more is better.
const ofDirect = "statefile-of-direct"

// A miss fails nothing: one run on a shared machine proves too little. "make bench-targets"
// runs these benchmarks.
var targets = []target{
	{"SIG(0) query, Ed25519: CPU against BIND 9.20", "ratio", []string{"sig0-ed25519"}, 0.85, 0.6},
	{"SIG(0) query, P-256: the same", "ratio", []string{"sig0-p256"}, 1.1, 0.85},
	{"Forged query, Ed25519: the same", "ratio", []string{"forged-ed25519"}, 0.85, 0.4},
	{"Forged query, P-256: the same", "ratio", []string{"forged-p256"}, 0.85, 0.6},
	{"Verified and re-signed: CPU against the bare operations", "ratio", []string{"ed25519", "p256"}, 1.3, 1.1},
	{"Plain UDP and cache hit, 100 client sockets: CPU against dnsdist", "ratio", []string{"spread", "spreadcache"}, 1.15, 0.9},
	{"Cache hit: p50 against dnsdist; validated, against Unbound", "p50-ratio", []string{"cache", "validatedcache"}, 1.5, 1},
	{"Pipelined TCP: CPU against dnsdist", "ratio", []string{"tcp"}, 0.55, 0.35},
	{"Updates a second with the state file, against direct (at least)", ofDirect, []string{"bind", "knot"}, 0.6, 1},
	{"Plain UDP: peak MB", "peak-MB", []string{"udp", "spread"}, 30, 20},
}

func TestTheManualHasTheTargets(t *testing.T) {
	table := "| Work | Must | Aim |\n|---|--:|--:|\n"
	for _, target := range targets {
		table += fmt.Sprintf("| %s | %v | %v |\n", target.work, target.must, target.aim)
	}
	testpeer.Contains(t, testpeer.Section(t, testpeer.ReadFile(t, root, performancePage), "## Targets"), table)
}

// report gives a benchmark's result, and says how it stands to its target.
func report(b *testing.B, unit string, value float64) {
	b.Helper()
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(value, unit)
	_, name, _ := strings.Cut(b.Name(), "/")
	verdict := func(limit float64) string {
		if unit == ofDirect && value < limit || unit != ofDirect && value > limit {
			return fmt.Sprint(limit, " MISSED")
		}
		return fmt.Sprint(limit, " met")
	}
	for _, t := range targets {
		if t.unit == unit && slices.Contains(t.benchmarks, name) {
			b.Logf("%s %.2f: must %s, aim %s", unit, value, verdict(t.must), verdict(t.aim))
		}
	}
}
