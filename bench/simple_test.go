//go:build linux

package bench

import (
	"fmt"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// BenchmarkSimpleCache compares a cached answer that Simple Secure DNS has proven with one that DNSSEC has.
func BenchmarkSimpleCache(b *testing.B) {
	pinSelf(b)
	var hosts strings.Builder
	all := make([]exchange, names)
	for i := range all {
		fmt.Fprintf(&hosts, "%s %d A %s\n", hostName(i), signedTTL, address)
		request := wire.NewQuery(wire.MustName(hostName(i)), dns.TypeA, wire.FlagRD|wire.FlagAD, false)
		all[i] = exchange{request, func(reply []byte) bool { return answers(reply, request) }}
	}
	var asked atomic.Int64
	next := func(int) (exchange, bool) { return all[asked.Add(1)%names], true }
	queries := generator("udp", outstanding, func() func(int) (exchange, bool) { return next })

	shell := testpeer.NewShell(b, testpeer.Binary(b))
	testpeer.WriteFile(b, shell.Dir, "zone", testpeer.Zone{Name: zone, Records: hosts.String()}.Text())
	shell.MustRun("sig0proxy keygen " + zone + "; sig0proxy simple sign zone -k K*.key > proofs; sig0proxy simple anchor -k K*.key > anchors")
	server, anchor := serveSigned(b, names)
	w, cache := &world{server: server}, fmt.Sprint(cacheSize)
	ours := startProxy(b, "Simple Secure DNS", w.settings(b, testpeer.Settings{
		"SIMPLE_PROOFS": shell.Dir + "/proofs", "SIMPLE_ANCHORS": shell.Dir + "/anchors", "CACHE_SIZE": cache,
	}), queries)
	yardstick := startProxy(b, "DNSSEC", w.settings(b, testpeer.Settings{"DNSSEC": "validate", "TRUST_ANCHORS": anchor, "CACHE_SIZE": cache}), queries)
	measure(b, true, ours, yardstick)
	report(b, "ratio", medianRatio(ours.micros, yardstick.micros))
}
