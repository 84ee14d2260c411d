package keylookup_test

import (
	"fmt"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/internal/upstream/keylookup"
	"github.com/sig0proxy/sig0proxy/internal/upstream/route"
	"github.com/sig0proxy/sig0proxy/keycache"
)

const cachedAA = "sets AA on cached answers"

// findKeys looks a name up several times, each with an empty key cache, as replicas
// would. It returns what the last found, and fails if they differ in that.
func findKeys(t *testing.T, resolver netip.AddrPort, name string, anchors []dns.RR) (found int, err error) {
	t.Helper()
	lookup := newLookup(t, resolver.String(), nil, route.Route{}, known{})
	for i := range 4 {
		cache := keycache.New(keycache.Options{Timeout: time.Minute})
		ring := testpeer.Must(cache.Ring(keycache.Trust{Zones: []string{"example.test"}, Anchors: anchors, Lookup: lookup.Do}))
		keys, lookupErr := ring.Keys(t.Context(), keycache.Request{Name: name})
		cache.Close()
		if i > 0 && len(keys) != found {
			t.Errorf("lookup %d of %s found %d keys, and the one before %d", i+1, name, len(keys), found)
		}
		found, err = len(keys), lookupErr
	}
	return found, err
}

func TestWhichServersAAIsTrusted(t *testing.T) {
	const name = "host.example.test."
	key := testpeer.NewCredential(name, wire.SIG0).Key.Public().String()
	zones := []testpeer.Zone{{Name: "example.test", Records: key}}
	primary := testpeer.BIND(t, testpeer.Authority{Zones: zones})
	at := func(s *testpeer.Server) string { return s.Addr.Addr().String() + "@" + s.Port() }

	recursing := testpeer.NewRelay(t, primary.Addr)
	recursing.OnReply(func(p *testpeer.Packet) { p.Send(testpeer.WithFlags(p.Bytes, wire.FlagRA)) })
	local := testpeer.Unbound(t, fmt.Sprintf("local-zone: example.test. static\nlocal-data: %q", key), at(primary))
	resolver := testpeer.Unbound(t, "", at(primary))

	signer := testpeer.Knot(t, testpeer.Authority{Zones: zones, Extra: "    module: mod-onlinesign\n"})
	dnskey := testpeer.Must(dns.Exchange(new(dns.Msg).SetQuestion("example.test.", dns.TypeDNSKEY), signer.Addr.String())).Answer[0]
	validating := testpeer.Unbound(t, fmt.Sprintf("module-config: \"validator iterator\"\ntrust-anchor-signaling: no\ntrust-anchor: %q",
		strings.Join(strings.Fields(dnskey.String()), " ")), at(signer))
	elsewhere := []dns.RR{testpeer.Must(dns.NewRR("elsewhere. DS 1 15 2 " + strings.Repeat("00", 32)))}
	coreDNS := func(behind netip.AddrPort) netip.AddrPort { return testpeer.CoreDNSCache(t, behind).Addr }

	for title, c := range map[string]struct {
		resolver netip.AddrPort
		anchors  []dns.RR
		trusted  bool
	}{
		"the zone's server, with RA":           {resolver: recursing.Addr, trusted: true},
		"Unbound's local data":                 {resolver: local.Addr, trusted: true},
		"CoreDNS before the zone's server":     {resolver: coreDNS(primary.Addr), trusted: true},
		"CoreDNS before one with RA":           {resolver: coreDNS(recursing.Addr), trusted: true},
		"CoreDNS before a validating resolver": {resolver: coreDNS(validating.Addr), trusted: true},
		"CoreDNS under an anchor":              {resolver: coreDNS(testpeer.Unbound(t, "", at(signer)).Addr), anchors: []dns.RR{dnskey}, trusted: true},
		"CoreDNS before a resolver":            {resolver: coreDNS(resolver.Addr)},
		"the same, beside an anchor":           {resolver: coreDNS(resolver.Addr), anchors: elsewhere},
	} {
		t.Run(title, func(t *testing.T) {
			switch found, err := findKeys(t, c.resolver, name, c.anchors); {
			case c.trusted && found != 1:
				t.Errorf("found %d keys: %v", found, err)
			case !c.trusted && (found > 0 || !strings.Contains(fmt.Sprint(err), c.resolver.String()+" "+cachedAA)):
				t.Errorf("found %d keys, with the error %v", found, err)
			}
		})
	}
}

// A cache that truncates the first reply has that question by the time of the second.
func TestAuthorityIsNotConfirmedFromTheCache(t *testing.T) {
	var seen sync.Map
	seen.Store(wire.MustName(ns.Name), true)
	mock := testpeer.NewMock(t, func(p *testpeer.Packet) {
		reply := testpeer.WithFlags(testpeer.Reply(p.Bytes, dns.RcodeSuccess, ns.Key.Public().String()), wire.FlagRA)
		if _, hit := seen.LoadOrStore(wire.NameAt(p.Bytes, wire.HeaderSize), true); !hit {
			wire.SetFlags(reply, wire.Flags(reply)&^wire.FlagAA)
		}
		if !p.Stream {
			reply = testpeer.WithFlags(reply, wire.FlagTC)
		}
		p.Send(reply)
	})
	l := newLookup(t, mock.Addr.String(), nil, route.Route{}, known{})
	if answer := testpeer.Must(l.Do(t.Context(), keycache.Query{Name: ns.Name, Type: dns.TypeKEY})); !strings.Contains(fmt.Sprint(answer.Doubt), cachedAA) {
		t.Errorf("the doubt is %v", answer.Doubt)
	}
}

func TestFreshNameFits(t *testing.T) {
	zone := wire.MustName(strings.Repeat(strings.Repeat("a", 63)+".", 3))
	longest := wire.MustName(strings.Repeat("b", 61) + "." + zone.String())
	for _, name := range []wire.Name{zone, longest} {
		if fresh := keylookup.FreshName(name); fresh.Parent() != zone || fresh == keylookup.FreshName(name) {
			t.Errorf("for %s: %s", name, fresh)
		}
	}
}
