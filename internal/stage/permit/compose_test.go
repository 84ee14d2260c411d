package permit_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/permit"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// address returns an A record at a name in the zone.
func address(name string) wire.RR {
	return wire.RR{Owner: string(wire.MustName(name + "." + zone)), Type: dns.TypeA, Class: dns.ClassINET, Data: "\xc0\x00\x02\x07"}
}

func draft(changes ...wire.RR) permit.Draft {
	return permit.Draft{Zone: wire.MustName(zone), Changes: changes}
}

func verdict(g *permit.Grant, err error) string {
	if g != nil {
		return granted
	}
	return reason(err)
}

func TestComposeStaysInsideTheGrant(t *testing.T) {
	bobExists := &dns.RFC3597{Hdr: dns.RR_Header{Name: bob.Name, Rrtype: dns.TypeA, Class: dns.ClassANY}}
	update := testpeer.WithRecord(testpeer.Update(zone), wire.Prerequisite, bobExists)
	update = testpeer.WithRecord(update, wire.Update, testpeer.Must(dns.NewRR(alice.Name+" 60 A 192.0.2.7")))
	for name, c := range map[string]struct {
		scenario
		inside, outside []string
	}{
		"a grant rule": {
			scenario{policy: "grant * zonesub;", request: alice.Sign(update)},
			[]string{"alice"}, []string{"www", "sub.alice", "bob"},
		},
		"a claim rule": {
			scenario{policy: "claim 192.0.2.0/24 dyn.example.test;", request: claiming("guest.dyn")},
			[]string{"guest.dyn", "sub.guest.dyn", "other.dyn"}, []string{"dyn", "www", "guest.xdyn"},
		},
		"a register rule": {
			scenario{policy: "register 192.0.2.0/24 iot.example.test;", request: lamp.Register(3600, 3600)},
			[]string{"lamp.iot", "_ipp._tcp.iot"}, []string{"iot", "lamp"},
		},
		"a transfer rule": {
			scenario{policy: "grant * transfer *;", request: alice.Sign(testpeer.Query(zone, dns.TypeAXFR))},
			nil, []string{"alice"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			grant := c.grant(t)
			var allowed []wire.RR
			for _, name := range c.inside {
				allowed = append(allowed, address(name))
				if got := verdict(grant.Compose(draft(allowed...))); got != granted {
					t.Errorf("%s: %s", name, got)
				}
			}
			for _, name := range c.outside {
				for _, change := range []wire.RR{address(name), address(name).Deletion()} {
					if got := verdict(grant.Compose(draft(append(allowed, change)...))); got != denied {
						t.Errorf("%s in class %d: %s", name, change.Class, got)
					}
				}
			}
		})
	}
}

func TestAComposedGrantIsForTheDraft(t *testing.T) {
	d := draft(address("alice"))
	d.Prerequisites, d.Lease = []wire.RR{address("www")}, []byte{0, 0, 0, 60}
	grant := scenario{policy: "grant * self .;", request: alice.Sign(add("alice"))}.grant(t)
	msg := testpeer.Must(grant.Compose(d)).Message().Bytes
	m := testpeer.Unpack(msg)
	if m.Opcode != dns.OpcodeUpdate || m.Question[0].Name != zone+"." || testpeer.SchemeOf(msg) != wire.Unsigned ||
		len(m.Answer) != 1 || m.Answer[0].Header().Name != "www.example.test." ||
		len(m.Ns) != 1 || m.Ns[0].Header().Name != alice.Name || !slices.Equal(testpeer.LeaseOf(msg), []uint32{60}) {
		t.Errorf("the grant is for\n%v", m)
	}
}

func TestUpkeepOnlyDeletes(t *testing.T) {
	www := address("www")
	wholeName := wire.RR{Owner: www.Owner, Type: dns.TypeANY, Class: dns.ClassANY}
	large := wire.RR{Owner: www.Owner, Type: dns.TypeNULL, Class: dns.ClassNONE, Data: strings.Repeat("x", 40_000)}
	for name, c := range map[string]struct {
		draft permit.Draft
		want  string
	}{
		"delete a record":       {draft(www.Deletion()), granted},
		"delete a name":         {draft(wholeName), granted},
		"test a prerequisite":   {permit.Draft{Zone: wire.MustName(zone), Prerequisites: []wire.RR{www}}, granted},
		"add":                   {draft(www), denied},
		"delete, and then add":  {draft(wholeName, www), denied},
		"more than one message": {draft(large, large), refusal.RequestTooLarge.Label()},
	} {
		if got := verdict(permit.Upkeep(c.draft)); got != c.want {
			t.Errorf("%s: got %s, want %s", name, got, c.want)
		}
	}
}

func TestUpkeepTransferOnlyReadsItsZone(t *testing.T) {
	grant := testpeer.Must(permit.UpkeepTransfer(wire.MustName(zone)))
	if m := grant.Message(); m.IsUpdate() || m.QType != dns.TypeAXFR || m.QName() != wire.MustName(zone) {
		t.Errorf("the grant is for\n%v", testpeer.Unpack(m.Bytes))
	}
	if got := verdict(grant.Compose(draft(address("www")))); got != denied {
		t.Errorf("an update composed from it: %s", got)
	}
}
