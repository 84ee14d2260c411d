package keycache_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/keycache"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// A signedZone is a server for the zone, and the key that it signs with.
type signedZone struct {
	server *testpeer.Server
	anchor dns.RR
}

func withAnchor(t *testing.T, server *testpeer.Server) signedZone {
	t.Helper()
	reply, err := (&hop{server: server}).exchange(t.Context(), keycache.Query{Name: zone, Type: dns.TypeDNSKEY})
	if err != nil {
		t.Fatal(err)
	}
	for _, rr := range reply.Answer {
		if key, ok := rr.(*dns.DNSKEY); ok && key.Flags&dns.SEP != 0 {
			return signedZone{server, key.ToDS(dns.SHA256)}
		}
	}
	t.Fatalf("the zone is not signed:\n%v", reply)
	return signedZone{}
}

// knotOnline signs a wildcard's answers as if the name existed, and denies in the
// compact form (RFC 9824).
func knotOnline(t *testing.T, records string) signedZone {
	zones := []testpeer.Zone{{Name: zone, Records: records}}
	return withAnchor(t, testpeer.Knot(t, testpeer.Authority{Zones: zones, Extra: "    module: mod-onlinesign\n"}))
}

// powerDNSNarrow signs each answer too, with NSEC3 records that it makes up.
func powerDNSNarrow(t *testing.T, records string) signedZone {
	const options = "gsqlite3-dnssec=yes\ndnssec-key-cache-ttl=0\ndname-processing=yes"
	server := testpeer.PowerDNS(t, testpeer.Authority{Zones: []testpeer.Zone{{Name: zone, Records: records}}, Options: options})
	for _, args := range [][]string{{"secure-zone", zone}, {"set-nsec3", zone, "1 0 0 -", "narrow"}, {"rectify-zone", zone}} {
		testpeer.MustRun(t, "", "pdnsutil", append([]string{"--config-dir", server.Dir}, args...)...)
	}
	return withAnchor(t, server)
}

// eachKindOfTrust runs test for each way in which a KEY comes to be trusted.
func (z signedZone) eachKindOfTrust(t *testing.T, test func(t *testing.T, f *fixture, validated bool)) {
	t.Helper()
	anchors, resolver := []dns.RR{z.anchor}, validatingResolver(t, z.server, z.anchor)
	t.Run("AA", func(t *testing.T) { test(t, (&hop{server: z.server, protected: true}).fixture(t, nil, zone), false) })
	t.Run("AD", func(t *testing.T) { test(t, (&hop{server: resolver, protected: true}).fixture(t, nil, zone), true) })
	t.Run("anchor", func(t *testing.T) { test(t, (&hop{server: z.server}).fixture(t, anchors, zone), true) })
	t.Run("anchor and resolver", func(t *testing.T) { test(t, (&hop{server: resolver}).fixture(t, anchors, zone), true) })
}

func validatingResolver(t *testing.T, server *testpeer.Server, anchor dns.RR) *testpeer.Server {
	t.Helper()
	options := fmt.Sprintf("module-config: \"validator iterator\"\ntrust-anchor-signaling: no\ntrust-anchor: %q",
		strings.Join(strings.Fields(anchor.String()), " "))
	return testpeer.Unbound(t, options, server.Addr.Addr().String()+"@"+server.Port())
}

// expectNoKey allows a failure too, for names that the peers disagree about.
func (f *fixture) expectNoKey(name string) {
	f.t.Helper()
	if keys, _ := f.keys(keycache.Request{Name: name}); keys != nil {
		f.t.Errorf("%s has %v", name, keys)
	}
}

func TestOnlineSignersWildcardKeysAreNotTrusted(t *testing.T) {
	for name, start := range map[string]func(*testing.T, string) signedZone{"Knot": knotOnline, "PowerDNS": powerDNSNarrow} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			start(t, zoneRecords(t, zone)).eachKindOfTrust(t, func(t *testing.T, f *fixture, _ bool) {
				// PowerDNS 4.7 may put a DNAME after its CNAME, and Unbound then drops it.
				disputed := append([]string{"host.moved."}, starred...)
				f.expectZone(t, zone, disputed...)
				f.expect("admin." + zone)
				f.expect("far.below.admin." + zone)
				for _, prefix := range append([]string{"*.admin.", "*.*.admin.", "a.*.admin."}, disputed...) {
					f.expectNoKey(prefix + zone)
				}
			})
		})
	}
}

func TestWildcardTestCannotBeTamperedWith(t *testing.T) {
	const admin, wildcard = "admin." + zone, "*." + zone
	z := knotOnline(t, zoneRecords(t, zone))
	genuine := func(name string, rrtype uint16) *dns.Msg {
		reply, err := (&hop{server: z.server}).exchange(t.Context(), keycache.Query{Name: name, Type: rrtype})
		if err != nil {
			t.Fatal(err)
		}
		return reply
	}
	for name, alter := range map[string]func(*dns.Msg){
		"refused":                  func(m *dns.Msg) { refuse(m) },
		"emptied":                  func(m *dns.Msg) { m.Answer = nil },
		"another key":              func(m *dns.Msg) { m.Answer = []dns.RR{record(t, newKey(t, wildcard, 99).String())} },
		"an alias":                 func(m *dns.Msg) { m.Answer = []dns.RR{record(t, wildcard+" CNAME elsewhere.")} },
		"the denial of an address": func(m *dns.Msg) { m.Answer, m.Ns = nil, genuine(wildcard, dns.TypeA).Ns },
		"another name's denial":    func(m *dns.Msg) { m.Answer, m.Ns = nil, genuine("missing.host."+zone, dns.TypeKEY).Ns },
	} {
		t.Run(name, func(t *testing.T) {
			h := &hop{server: z.server, protected: true, alter: func(q keycache.Query, reply *dns.Msg) {
				if q.Name == wildcard && q.Type != dns.TypeDS {
					alter(reply)
				}
			}}
			h.fixture(t, []dns.RR{z.anchor}, zone).expectError(keycache.Request{Name: admin}, "rule out a wildcard")
		})
	}
	t.Run("the wildcard's signature, as proof that the zone shows wildcards", func(t *testing.T) {
		h := &hop{server: z.server, alter: func(q keycache.Query, reply *dns.Msg) {
			if q.Type == dns.TypeKEY && q.Name != admin && q.Name != wildcard {
				reply.Answer, reply.Ns = genuine(wildcard, dns.TypeKEY).Answer, genuine(q.Name, dns.TypeA).Ns
				for _, rr := range reply.Answer {
					rr.Header().Name = q.Name
				}
			}
		}}
		h.fixture(t, []dns.RR{z.anchor}, zone).expectNoKey(admin)
	})
}

// Where signatures show wildcards, they decide whose key it is.
func TestSignedZoneKeepsItsKeysBesideAWildcard(t *testing.T) {
	twin, plain, aliased := newKey(t, "twin.wild."+zone, 4), newKey(t, "a.plain."+zone, 8), newKey(t, "a.aliases."+zone, 9)
	stray := newKey(t, "a.broken."+zone, 10)
	records := zoneRecords(t, zone) + fmt.Sprintf("%s\n%s\n%s\n%s\n*.broken CNAME nowhere.other.test.\n", twin, plain, aliased, stray)
	for name, options := range map[string][]string{"NSEC": nil, "NSEC3 with opt-out": {"-3", "-", "-A"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			signed, anchor := testpeer.Zone{Name: zone, Records: records}.Signed(t, "ED25519", options...)
			z := signedZone{testpeer.BIND(t, testpeer.Authority{Zones: []testpeer.Zone{signed}}), record(t, testpeer.ReadFile(t, anchor))}
			z.eachKindOfTrust(t, func(_ *testing.T, f *fixture, validated bool) {
				for _, key := range []*sigzero.PublicKey{plain, aliased, stray} {
					f.expect(key.Name(), key)
				}
				f.expectNoKey("other.wild." + zone)
				if validated {
					f.expect(twin.Name(), twin)
				} else {
					f.expect(twin.Name())
				}
			})
		})
	}
}
