package keycache_test

import (
	"context"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/keycache"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

func TestTrustWithoutAChain(t *testing.T) {
	flags := func(aa, ad, protected bool) func(*dns.Msg) bool {
		return func(m *dns.Msg) bool {
			m.Authoritative, m.AuthenticatedData = aa, ad
			return protected
		}
	}
	elsewhere := anchorAt(t, "elsewhere.", "00")
	for name, c := range map[string]struct {
		alter   func(*dns.Msg) bool
		anchors []dns.RR
		trusted bool
		failure string
	}{
		"protected AA":                      {alter: flags(true, false, true), trusted: true},
		"protected AD":                      {alter: flags(false, true, true), trusted: true},
		"protected AA beside an anchor":     {anchors: elsewhere, trusted: true},
		"protected AA under an anchor":      {anchors: anchorAt(t, zone, "00"), failure: "no DNSKEY"},
		"protected, no flag":                {alter: flags(false, false, true), failure: "neither AA nor AD"},
		"protected, no flag, no anchor":     {alter: flags(false, false, true), anchors: elsewhere},
		"unprotected AA and AD":             {alter: flags(true, true, false), failure: "without TSIG"},
		"unprotected AA and AD, no anchor":  {alter: flags(true, true, false), anchors: elsewhere},
		"refused":                           {alter: refuse, failure: "REFUSED"},
		"truncated":                         {alter: func(m *dns.Msg) bool { m.Truncated = true; return true }, failure: "truncated"},
		"a KEY in a name error":             {alter: func(m *dns.Msg) bool { m.Rcode = dns.RcodeNameError; return true }},
		"an unprotected word on a wildcard": {alter: func(m *dns.Msg) bool { return m.Question[0].Name == host }, failure: "rule out a wildcard"},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, keycache.Options{})
			f.reload(keycache.Trust{Zones: []string{zone}, Anchors: c.anchors})
			f.behave(0, c.alter)
			switch {
			case c.failure != "":
				f.expectError(keycache.Request{Name: host}, c.failure)
			case !c.trusted:
				f.expect(host)
			default:
				f.expect(host, f.key)
				if want := []keycache.Query{{Name: host, Type: dns.TypeKEY}, {Name: "*." + zone, Type: dns.TypeKEY}}; !slices.Equal(f.queries, want) {
					t.Errorf("sent %v, want %v", f.queries, want)
				}
			}
			f.expectAsked(1)
		})
	}
}

func TestValidatedSignatureRevealsAWildcard(t *testing.T) {
	for labels, queries := range map[string]int{"3": 2, "2": 1} {
		own := labels == "3"
		f := newFixture(t, keycache.Options{})
		f.set(host, record(t, f.key.String()), record(t, host+" RRSIG KEY 15 "+labels+" 60 20800101000000 20000101000000 1 "+zone+" AA=="))
		f.behave(0, func(m *dns.Msg) bool { m.Authoritative, m.AuthenticatedData = false, true; return true })
		if keys, err := f.keys(keycache.Request{Name: host}); err != nil || (keys != nil) != own || len(f.queries) != queries {
			t.Errorf("%s labels: got %v, %v after %v", labels, keys, err, f.queries)
		}
	}
}

func TestOnlyTheNamesOwnUsableKeysAreKept(t *testing.T) {
	f := newFixture(t, keycache.Options{})
	material := strings.Fields(newKey(t, host, 2).String())[6]
	var records []dns.RR
	for _, text := range []string{
		host + " KEY 512 3 200 " + material,     // unknown algorithm
		host + " KEY 512 3 13 " + material,      // not a point on the curve
		host + " KEY 512 3 15 AAAA",             // too short
		host + ` KEY \# 4 c000030f`,             // no key at all
		host + " KEY 512 4 15 " + material,      // for IPsec
		host + " KEY 33280 3 15 " + material,    // authentication prohibited
		host + " CH KEY 512 3 15 " + material,   // another class
		host + " DNSKEY 256 3 15 " + material,   // another type
		"x." + zone + " KEY 0 3 15 " + material, // another name
		f.key.String(),
		strings.Replace(f.key.String(), "host", "HOST", 1),
	} {
		records = append(records, record(t, text))
	}
	f.set(host, records...)
	f.expect(host, f.key)
}

func TestKeysPerNameAreCapped(t *testing.T) {
	f := newFixture(t, keycache.Options{})
	var many []*sigzero.PublicKey
	for seed := range 40 {
		many = append(many, newKey(t, host, seed))
	}
	f.publish(0, many...)
	kept, err := f.keys(keycache.Request{Name: host})
	if len(kept) != 16 {
		t.Fatalf("kept %d keys, %v", len(kept), err)
	}
	slices.Reverse(many)
	f.publish(0, many...)
	f.expect(host, kept...)
}

// FuzzAnswer gives one message as the reply to the KEY query, and another for
// all other queries.
func FuzzAnswer(f *testing.F) {
	pack := func(answer ...string) []byte {
		m := new(dns.Msg).SetQuestion(host, dns.TypeKEY)
		m.Response, m.Authoritative, m.Compress = true, true, true
		for _, text := range answer {
			m.Answer = append(m.Answer, record(f, text))
		}
		message, err := m.Pack()
		if err != nil {
			f.Fatal(err)
		}
		return message
	}
	key, sig := newKey(f, host, 1).String(), host+" RRSIG KEY 15 3 60 20800101000000 20000101000000 1 "+zone+" AA=="
	for _, protected := range []bool{true, false} {
		f.Add(pack(key), pack(), protected)
		f.Add(pack(key, sig), pack(". DNSKEY 257 3 15 AA=="), protected)
		f.Add(pack(key), pack("*."+key[len("host."):]), protected)
		f.Add(pack(zone+" DNAME test.", host+" CNAME host.test.", key), []byte{}, protected)
	}
	f.Fuzz(func(t *testing.T, first, others []byte, protected bool) {
		fx := newFixture(t, keycache.Options{})
		fx.reload(keycache.Trust{Zones: []string{zone}, Lookup: func(_ context.Context, q keycache.Query) (keycache.Answer, error) {
			if q.Name == host && q.Type == dns.TypeKEY {
				return keycache.Answer{Message: first, Protected: protected}, nil
			}
			return keycache.Answer{Message: others, Protected: protected}, nil
		}})
		keys, err := fx.keys(keycache.Request{Name: host})
		if len(keys) > 0 && (err != nil || !protected) || len(keys) > 16 {
			t.Fatalf("got %v, %v; protected: %t", keys, err, protected)
		}
		for _, key := range keys {
			if key.Name() != host || key.Class() != dns.ClassINET || !key.Usable() {
				t.Fatalf("got %v", key)
			}
		}
	})
}
