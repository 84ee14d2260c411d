//go:build linux

package bench

import (
	"fmt"
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

const (
	updaters        = 20
	updatesPerRound = 8000
)

// BenchmarkScale shows the cost of a request at ten times the size.
func BenchmarkScale(b *testing.B) {
	pinSelf(b)
	w := newWorld(b, "")
	table := "| Ten times | CPU ratio (µs) | Peak MB |\n|---|--:|--:|\n"
	row := func(what string, size int, small, large *subject) (ratio float64) {
		ratio = medianRatio(large.micros, small.micros)
		table += fmt.Sprintf("| %d %s | **%.2f** (%.1f/%.1f) | %.0f |\n", size, what, ratio, median(large.micros), median(small.micros), large.peakMB)
		return ratio
	}
	grow := func(name, what string, size int, start func(b *testing.B, size int) *subject) {
		b.Run(name, func(b *testing.B) {
			small, large := start(b, size), start(b, 10*size)
			measure(b, false, small, large)
			report(b, "ratio", row(what, size, small, large))
		})
	}
	grow("outstanding", "outstanding UDP queries", outstanding, func(b *testing.B, n int) *subject {
		return startProxy(b, "", w.settings(b, nil), dnsperf(w.queryFile, "-q", fmt.Sprint(n)))
	})
	connections := func(n int) load {
		return generator("tcp", n, prepared(names, true, func(n int) exchange { return plain(query(n)) }))
	}
	// dnsdist, in the same rounds, shows how much of the growth is the machine's.
	b.Run("connections", func(b *testing.B) {
		const size = 100
		reshapeRounds(b, 3**rounds, *roundTime) // The result is a ratio of ratios.
		ours := func(n int) *subject { return startProxy(b, "", w.settings(b, nil), connections(n)) }
		theirs := func(n int) *subject { return startDnsdist(b, w, "", connections(n)) }
		small, large, theirSmall, theirLarge := ours(size), ours(10*size), theirs(size), theirs(10*size)
		measure(b, false, small, large, theirSmall, theirLarge)
		dropLossyRounds(b, theirSmall, theirLarge) // It stalls in some, which would flatter us.
		ratio := row("TCP connections, one query each", size, small, large)
		report(b, "ratio", ratio)
		report(b, "of-dnsdist", ratio/row("connections to dnsdist", size, theirSmall, theirLarge))
	})
	grow("keys", "SIG(0) keys and rules", 1000, func(b *testing.B, n int) *subject { return w.gateway(b, n) })
	publish(b, performancePage, "scale", table)
}

// gateway has so many pinned keys, each with a rule of its own, and a load of updates
// that are spread over all of them. Replies are signed, but checking those would take
// the core that Knot needs.
func (w *world) gateway(b *testing.B, size int) *subject {
	b.Helper()
	keys, policy := make([]*sigzero.PrivateKey, size), new(strings.Builder)
	for i := range keys {
		keys[i] = newKey(fmt.Sprintf("key%d.%s", i, zone), sigzero.ED25519)
		fmt.Fprintf(policy, "grant %s name %s TXT;\n", keys[i].Public().Name(), hostName(i%names))
	}
	signed := prepared(updatesPerRound, false, func(n int) exchange {
		i := n * 7919 % size
		return withSIG0(keys[i], nil, update(hostName(i%names)))
	})
	return startProxy(b, "Ed25519 SIG(0), through the gateway, memory", w.settings(b, testpeer.Settings{
		"UPSTREAM_TSIG_KEY": w.tsigFile, "HOST_KEY": keyFile(b, newKey("gateway."+zone, sigzero.ED25519)),
		"TRUSTED_KEYS": trustFile(b, keys...), "POLICY_FILE": testpeer.WriteFile(b, b.TempDir(), "policy", policy.String()),
	}), generator("tcp", updaters, signed))
}
