package keylookup_test

import (
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/internal/upstream/keylookup"
	"github.com/sig0proxy/sig0proxy/internal/upstream/route"
	"github.com/sig0proxy/sig0proxy/keycache"
)

func TestCouldAskKnowsEveryQuestionOfALookup(t *testing.T) {
	signer, material := wire.MustName("a.ns.test."), strings.SplitN(ns.Key.Public().String(), "KEY", 2)[1]
	mock := testpeer.NewMock(t, testpeer.Drop)
	lookup := newLookup(t, mock.Addr.String(), nil, route.Route{}, known{})
	for _, c := range []struct {
		flags           uint16
		refuseWildcards bool
	}{{wire.FlagRA, false}, {wire.FlagAD, false}, {wire.FlagAD, true}} {
		mock.Follow(func(p *testpeer.Packet) {
			name, rcode := wire.NameAt(p.Bytes, wire.HeaderSize), dns.RcodeSuccess
			if c.refuseWildcards && name.IsWildcard() {
				rcode = dns.RcodeRefused
			}
			signature := name.String() + " RRSIG KEY 15 3 60 20800101000000 20000101000000 1 test. AA=="
			p.Send(testpeer.WithFlags(testpeer.Reply(p.Bytes, rcode, name.String()+" KEY"+material, signature), c.flags))
		})
		cache := keycache.New(keycache.Options{Timeout: time.Minute})
		keys, _ := testpeer.Must(cache.Ring(keycache.Trust{Zones: []string{"test"}, Lookup: lookup.Do})).Keys(t.Context(), keycache.Request{Name: signer.String()})
		cache.Close()
		if keys != nil {
			t.Errorf("%+v: a key that every name has is trusted", c)
		}
	}
	questions := map[dns.Question]bool{}
	for _, p := range mock.Requests() {
		q := testpeer.Unpack(p.Bytes).Question[0]
		questions[q] = true
		if !keylookup.CouldAsk(signer, wire.MustName(q.Name), q.Qtype) {
			t.Errorf("a lookup asked %v", q)
		}
	}
	// The KEY and the wildcard's, a test for authority of each, an unused name, an SOA and a CNAME.
	if len(questions) < 7 {
		t.Errorf("the lookups asked only %v", questions)
	}
	for name, qtype := range map[string]uint16{
		"b.ns.test": dns.TypeKEY, "*.b.ns.test": dns.TypeKEY, "a.ns.test": dns.TypeA, "ns.test": dns.TypeSOA, "test": dns.TypeCNAME,
	} {
		if keylookup.CouldAsk(signer, wire.MustName(name), qtype) {
			t.Errorf("no lookup asks for %s %s", name, dns.Type(qtype))
		}
	}
}
