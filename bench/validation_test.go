//go:build linux

package bench

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const (
	// cacheSize is about what Unbound's caches hold by default.
	cacheSize = 10_000
	// coldNames, asked for in turn, have each left the cache before they come again.
	coldNames = 4 * cacheSize
	signedTTL = 3600
)

// againstUnbound has both validate so many names, as forwarders to one server.
func againstUnbound(count int) func(*testing.B) (ours, yardstick *subject) {
	return func(b *testing.B) (ours, yardstick *subject) {
		server, anchor := serveSigned(b, count)
		w := &world{server: server}
		ours = startProxy(b, "sig0proxy", w.settings(b, testpeer.Settings{
			"DNSSEC": "validate", "TRUST_ANCHORS": anchor, "CACHE_SIZE": fmt.Sprint(cacheSize),
		}), validatedLoad(count))
		unbound := testpeer.Unbound(b, fmt.Sprintf("module-config: \"validator iterator\"\ntrust-anchor-file: %q", anchor),
			fmt.Sprintf("%s@%d", server.Addr.Addr(), server.Addr.Port()))
		pin(b, unbound.PID(), subjectCore)
		return ours, &subject{name: "Unbound", addr: unbound.Addr, pids: []int{unbound.PID()}, load: validatedLoad(count)}
	}
}

// serveSigned starts Knot with a root, "test." and the zone, all signed with P-256, and
// returns the file of the root's DS too.
func serveSigned(b *testing.B, count int) (_ *testpeer.Server, anchor string) {
	b.Helper()
	var hosts strings.Builder
	for i := range count {
		fmt.Fprintf(&hosts, "%s %d A %s\n", hostName(i), signedTTL, address)
	}
	var zones []testpeer.Zone
	records := hosts.String()
	for _, name := range []string{zone, "test.", "."} {
		var signed testpeer.Zone
		signed, anchor = testpeer.Zone{Name: name, Records: records}.Signed(b, "ECDSAP256SHA256", "-P")
		zones = append(zones, signed)
		records = fmt.Sprintf("%[1]s NS ns.%[1]s\nns.%[1]s A 127.0.0.1\n%s", name, testpeer.Must(os.ReadFile(anchor)))
	}
	return confined(b, testpeer.Knot(b, testpeer.Authority{Zones: zones})), anchor
}

// validatedLoad asks as a stub does, with AD and without DO. Each round goes on at the
// name where the last one ended.
func validatedLoad(count int) load {
	all := make([]exchange, count)
	for n := range all {
		request := wire.NewQuery(wire.MustName(hostName(n)), dns.TypeA, wire.FlagRD|wire.FlagAD, false)
		all[n] = exchange{request, func(reply []byte) bool {
			return answers(reply, request) && wire.Has(reply, wire.FlagAD) && (count <= cacheSize || isFresh(reply))
		}}
	}
	var asked atomic.Int64
	next := func(int) (exchange, bool) { return all[asked.Add(1)%int64(count)], true }
	return generator("udp", outstanding, func() func(int) (exchange, bool) { return next })
}

// isFresh reports whether the answer has its whole TTL, as one from a cache would not.
// Unbound's clock may tick while it validates.
func isFresh(reply []byte) bool {
	const ttlBeforeData = 6
	return binary.BigEndian.Uint32(reply[bytes.LastIndex(reply, address)-ttlBeforeData:]) >= signedTTL-1
}
