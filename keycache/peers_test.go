package keycache_test

import (
	"context"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/keycache"
)

// A hop leads to a real server. alter, if set, may change each reply on the way.
type hop struct {
	server    *testpeer.Server
	protected bool
	alter     func(q keycache.Query, reply *dns.Msg)
}

func (h *hop) exchange(ctx context.Context, q keycache.Query) (*dns.Msg, error) {
	m := new(dns.Msg).SetQuestion(q.Name, q.Type).SetEdns0(1232, true)
	m.CheckingDisabled = q.CheckingDisabled
	reply, _, err := (&dns.Client{Net: "tcp", Timeout: testTimeout}).ExchangeContext(ctx, m, h.server.Addr.String())
	return reply, err
}

func (h *hop) lookup(ctx context.Context, q keycache.Query) (keycache.Answer, error) {
	reply, err := h.exchange(ctx, q)
	if err != nil {
		return keycache.Answer{}, err
	}
	if h.alter != nil {
		h.alter(q, reply)
	}
	message, err := reply.Pack()
	return keycache.Answer{Message: message, Protected: h.protected}, err
}

func (h *hop) fixture(t *testing.T, anchors []dns.RR, zones ...string) *fixture {
	t.Helper()
	f := newFixture(t, keycache.Options{Timeout: testTimeout})
	f.reload(keycache.Trust{Zones: zones, Anchors: anchors, Lookup: h.lookup})
	return f
}

// Every zone here has the same names. These own a key, made from the given seed.
var owners = map[string]int{"": 1, "host.": 2, "deep.empty.": 3, "*.wild.": 4, "own.wild.": 5, "*.own.wild.": 6, "*.": 7}

// These own none, though a query for some of them returns one.
var (
	starred = []string{"*.y.wild.", "*.y.z.wild."}
	others  = append([]string{
		"ns.", "empty.", "missing.host.", "a.b.missing.host.", "alias.", "host.moved.", "x.aliases.",
		"missing.", "x.wild.", "x.y.z.wild.", "x.own.wild.",
	}, starred...)
)

func zoneRecords(t *testing.T, origin string) string {
	t.Helper()
	text := "alias CNAME Host\n*.aliases CNAME host\nmoved DNAME Own.Wild\n"
	for prefix, seed := range owners {
		text += newKey(t, prefix+origin, seed).String() + "\n"
	}
	return text
}

func (f *fixture) expectZone(t *testing.T, origin string, except ...string) {
	t.Helper()
	for prefix, seed := range owners {
		f.expect(prefix+origin, newKey(t, prefix+origin, seed))
	}
	for _, prefix := range others {
		if !slices.Contains(except, prefix) {
			f.expect(prefix + origin)
		}
	}
}

func TestAuthoritativeServers(t *testing.T) {
	for name, start := range map[string]func(testing.TB, testpeer.Authority) *testpeer.Server{"BIND": testpeer.BIND, "Knot": testpeer.Knot} {
		t.Run(name, func(t *testing.T) {
			records := zoneRecords(t, zone) + "child NS ns\n"
			h := &hop{server: start(t, testpeer.Authority{Zones: []testpeer.Zone{{Name: zone, Records: records}}}), protected: true}
			h.fixture(t, nil, zone).expectZone(t, zone)

			f := h.fixture(t, nil, "test")
			f.expectZone(t, zone)
			f.expectError(keycache.Request{Name: "host.other.test."}, "REFUSED")
			f.expectError(keycache.Request{Name: "host.child." + zone}, "refers to another")

			h.protected = false
			h.fixture(t, nil, zone).expectError(keycache.Request{Name: host}, ". DNSKEY for DNSSEC: the server answered REFUSED")
		})
	}
}

// signTree returns a signed root, the parent "test." and its children, and the
// DS record of each signed zone.
func signTree(t *testing.T) (testpeer.Authority, map[string]string) {
	t.Helper()
	var zones []testpeer.Zone
	ds := map[string]string{}
	cut := func(origin string) string { return origin + " NS ns.test.\n" }
	unsigned := func(origin string) string {
		zones = append(zones, testpeer.Zone{Name: origin, Records: zoneRecords(t, origin)})
		return cut(origin)
	}
	signed := func(origin, records, algorithm string, options ...string) string {
		z, anchor := testpeer.Zone{Name: origin, Records: records}.Signed(t, algorithm, options...)
		ds[origin] = testpeer.ReadFile(t, anchor)
		zones = append(zones, z)
		return cut(origin) + ds[origin]
	}
	child := func(origin, algorithm string, options ...string) string {
		return signed(origin, zoneRecords(t, origin)+unsigned("open."+origin), algorithm, options...)
	}
	child("island.test.", "ED25519")
	child("wrongds.test.", "ED25519")
	parent := cut("island.test.") + unsigned("plain.test.") +
		child("nsec.test.", "ED25519") +
		child("nsec3.test.", "ECDSAP384SHA384", "-3", "AB12", "-H", "2") +
		child("optout.test.", "RSASHA512", "-3", "-", "-A") +
		child("ed448.below.test.", "ED448") +
		child("sha1.test.", "RSASHA1") +
		child("expired.test.", "ED25519", "-P", "-s", "20200101000000", "-e", "20200201000000") +
		cut("wrongds.test.") + strings.Replace(ds["island.test."], "island", "wrongds", 1)
	signed(".", signed("test.", parent, "ECDSAP256SHA256")+"ns.test. A 127.0.0.1\n", "RSASHA256")
	return testpeer.Authority{Zones: zones}, ds
}

func TestSignedTree(t *testing.T) {
	tree, ds := signTree(t)
	server := testpeer.BIND(t, tree)
	root := []dns.RR{record(t, ds["."])}
	signedZones := []string{"nsec.test.", "nsec3.test.", "optout.test.", "ed448.below.test."}

	t.Run("valid", func(t *testing.T) {
		for _, origin := range signedZones {
			(&hop{server: server}).fixture(t, root, "test").expectZone(t, origin)
		}
	})
	t.Run("valid, from Knot", func(t *testing.T) {
		f := (&hop{server: testpeer.Knot(t, tree)}).fixture(t, root, "test")
		for _, origin := range signedZones {
			f.expectZone(t, origin, starred...)
			// Knot 3.2 expands a wildcard for these without the denial that proves it right.
			for _, prefix := range starred {
				f.expectNoKey(prefix + origin)
			}
		}
	})
	t.Run("through a validating resolver", func(t *testing.T) {
		resolver := validatingResolver(t, server, root[0])
		(&hop{server: resolver}).fixture(t, root, "test").expectZone(t, "nsec3.test.")

		// Our own anchors are the real root's here, so a key can be trusted only for its AD.
		f := (&hop{server: resolver, protected: true}).fixture(t, nil, "test")
		f.expectZone(t, "nsec.test.", "alias.", "x.aliases.") // Unbound fails on BIND's denial of a KEY beside a CNAME.
		f.expectError(keycache.Request{Name: "host.plain.test."}, "no zone key of . matches")
		f.expectError(keycache.Request{Name: "host.expired.test."}, "SERVFAIL")
	})
	// Under the operator's anchor, a protected AA changes nothing.
	t.Run("insecure", func(t *testing.T) {
		f := (&hop{server: server, protected: true}).fixture(t, root, "test")
		for _, origin := range []string{"plain.test.", "island.test.", "sha1.test.", "open.nsec.test.", "open.nsec3.test.", "open.optout.test."} {
			f.expect("host." + origin)
			f.expect("missing.host." + origin)
		}
	})
	t.Run("bogus", func(t *testing.T) {
		f := (&hop{server: server, protected: true}).fixture(t, root, "test")
		f.expectError(keycache.Request{Name: "host.expired.test."}, "expired at 2020-02-01")
		f.expectError(keycache.Request{Name: "host.wrongds.test."}, "no zone key of wrongds.test. matches")
		(&hop{server: server}).fixture(t, nil, "test").expectError(keycache.Request{Name: "host.nsec.test."}, "no zone key of . matches")
	})
	t.Run("closest anchor", func(t *testing.T) {
		f := (&hop{server: server}).fixture(t, append(root, record(t, ds["island.test."])), "test")
		f.expectZone(t, "island.test.")
	})
	t.Run("proven denial", func(t *testing.T) {
		for _, origin := range signedZones[:2] {
			h, name := &hop{server: server}, "missing.host."+origin
			f := h.fixture(t, root, "test")
			f.expect(name)
			f.expectError(replay(t, h, "host."+origin, name), "proves that")
			f.expectError(replay(t, h, "own.wild."+origin, "x.wild."+origin), "proves that")
		}
	})
	for _, origin := range signedZones {
		t.Run("tampered "+origin, func(t *testing.T) { testTampering(t, server, root, origin) })
	}
	t.Run("a sibling's signature", func(t *testing.T) {
		h := &hop{server: server}
		f := h.fixture(t, root, "test")
		f.expectError(replay(t, h, "host.nsec.test.", "host.nsec3.test."), "no signature by nsec.test.")
	})
}

// replay answers KEY queries for victim with the genuine reply for another name.
func replay(t *testing.T, h *hop, victim, other string) keycache.Request {
	t.Helper()
	genuine, err := h.exchange(t.Context(), keycache.Query{Name: other, Type: dns.TypeKEY})
	if err != nil {
		t.Fatal(err)
	}
	for _, rr := range genuine.Answer {
		rr.Header().Name = victim
	}
	h.alter = func(q keycache.Query, reply *dns.Msg) {
		if q.Name == victim && q.Type == dns.TypeKEY {
			reply.Rcode, reply.Answer, reply.Ns = genuine.Rcode, genuine.Answer, genuine.Ns
		}
	}
	return keycache.Request{Name: victim}
}

func testTampering(t *testing.T, server *testpeer.Server, root []dns.RR, origin string) {
	name := "host." + origin
	without := func(rrtype uint16) func(*dns.Msg) {
		return func(m *dns.Msg) {
			m.Answer = slices.DeleteFunc(m.Answer, func(rr dns.RR) bool { return rr.Header().Rrtype == rrtype })
		}
	}
	adding := func(text string) func(*dns.Msg) {
		return func(m *dns.Msg) { m.Answer = append(m.Answer, record(t, text)) }
	}
	for _, c := range []struct {
		name   string
		rrtype uint16
		alter  func(*dns.Msg)
		want   string
	}{
		{name, dns.TypeKEY, without(dns.TypeRRSIG), "KEY has no signature"},
		{name, dns.TypeKEY, without(dns.TypeKEY), "proves that"},
		{name, dns.TypeKEY, adding(newKey(t, name, 99).String()), "KEY has a signature that fits no"},
		{name, dns.TypeKEY, adding(name + " CNAME elsewhere."), "CNAME has no signature"},
		{origin, dns.TypeDNSKEY, without(dns.TypeRRSIG), "DNSKEY has no signature"},
		{origin, dns.TypeDNSKEY, adding(origin + " DNSKEY 256 3 15 AAAA"), "DNSKEY has a signature that fits no"},
		{origin, dns.TypeDS, without(dns.TypeRRSIG), "DS has no signature"},
		{origin, dns.TypeDS, without(dns.TypeDS), "KEY has no signature by test."},
		{"test.", dns.TypeDS, func(m *dns.Msg) { m.Rcode = dns.RcodeServerFailure }, "SERVFAIL"},
	} {
		h := &hop{server: server, protected: true, alter: func(q keycache.Query, reply *dns.Msg) {
			if !q.CheckingDisabled {
				t.Errorf("%v lacks CD", q)
			}
			if q.Name == c.name && q.Type == c.rrtype {
				c.alter(reply)
			}
		}}
		h.fixture(t, root, "test").expectError(keycache.Request{Name: name}, c.want)
	}
}
