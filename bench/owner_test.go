//go:build linux

package bench

import (
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/internal/trust/datasig"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// ownerSignedAgainstDNSSEC has two proxies answer from their caches, each with its own kind of proof.
func ownerSignedAgainstDNSSEC(b *testing.B) (ours, yardstick *subject) {
	b.Helper()
	const general = 1
	key := testpeer.Must(sigzero.GenerateKey("*."+zone, sigzero.FlagsHost|general, sigzero.ECDSAP256SHA256))
	var hosts strings.Builder
	all := make([]exchange, names)
	for n := range all {
		name := wire.MustName(hostName(n))
		record := wire.RR{Owner: string(name), Type: dns.TypeA, Class: dns.ClassINET, TTL: signedTTL, Data: string(address)}
		stored := testpeer.Must(datasig.Sign(key, []wire.RR{record}, time.Now(), time.Now().Add(24*time.Hour))).Stored(name)
		fmt.Fprintf(&hosts, "%s %d A %s\n%s 0 TYPE%d \\# %d %x\n", name, signedTTL, address, stored.Name(), stored.Type, len(stored.Data), stored.Data)
		request := wire.NewQuery(name, dns.TypeA, wire.FlagRD|wire.FlagAD, false)
		all[n] = exchange{request, func(reply []byte) bool { return answers(reply, request) }}
	}
	var asked atomic.Int64
	next := func(int) (exchange, bool) { return all[asked.Add(1)%names], true }
	w := &world{server: confined(b, testpeer.Knot(b, testpeer.Authority{Zones: []testpeer.Zone{{Name: zone, Records: hosts.String()}}}))}
	ours = startProxy(b, "sig0proxy", w.settings(b, testpeer.Settings{
		"OWNER_SIGNED": zone, "TRUSTED_KEYS": trustFile(b, key), "CACHE_SIZE": fmt.Sprint(cacheSize),
	}), generator("udp", outstanding, func() func(int) (exchange, bool) { return next }))

	server, anchor := serveSigned(b, names)
	w = &world{server: server}
	return ours, startProxy(b, "our DNSSEC", w.settings(b, testpeer.Settings{
		"DNSSEC": "validate", "TRUST_ANCHORS": anchor, "CACHE_SIZE": fmt.Sprint(cacheSize),
	}), validatedLoad(names))
}
