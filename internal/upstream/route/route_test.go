package route_test

import (
	"bytes"
	"testing"

	"github.com/miekg/dns"
	"go.uber.org/goleak"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/upstream/route"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// table's routes are known by their signers.
func table() *route.Table {
	named := func(label string, only route.Kind, zones ...string) *route.Route {
		r := &route.Route{Only: only, Signers: []string{label}}
		for _, zone := range zones {
			r.Zones = append(r.Zones, wire.MustName(zone))
		}
		return r
	}
	return route.NewTable(
		named("default", route.Everything, "."),
		named("primary", route.Privileged, "."),
		named("corp", route.Everything, "corp.test", "10.in-addr.arpa"),
		named("corp primary", route.Privileged, "corp.test"),
		named("lab resolver", route.Queries, "lab.corp.test"),
	)
}

func TestFind(t *testing.T) {
	table := table()
	for _, c := range []struct {
		name  string
		qtype uint16
		kind  route.Kind
		want  string
	}{
		{".", dns.TypeNS, route.Queries, "default"},
		{".", dns.TypeDS, route.Queries, "default"},
		{"other.test", dns.TypeSOA, route.Privileged, "primary"},
		{"corp.test", dns.TypeA, route.Queries, "corp"},
		{"a.b.corp.test", dns.TypeA, route.Queries, "corp"},
		{"1.10.in-addr.arpa", dns.TypeSOA, route.Privileged, "corp"},
		{"corp.test", dns.TypeSOA, route.Privileged, "corp primary"},
		{"a.lab.corp.test", dns.TypeA, route.Queries, "lab resolver"},
		{"lab.corp.test", dns.TypeSOA, route.Privileged, "corp primary"},
		{"lab.corp.test", dns.TypeDS, route.Queries, "corp"},
		{"corp.test", dns.TypeDS, route.Queries, "default"},
		{"notcorp.test", dns.TypeA, route.Queries, "default"},
		{`a\.corp.test`, dns.TypeA, route.Queries, "default"},
		{`a\004corp.test`, dns.TypeA, route.Queries, "default"},
	} {
		lower := []byte(wire.MustName(c.name))
		for _, name := range [][]byte{lower, bytes.ToUpper(lower)} {
			asked := bytes.Clone(name)
			if r := table.Find(asked, c.qtype, c.kind); !r.HasSigner(c.want) || !bytes.Equal(asked, name) {
				t.Errorf("%q type %d kind %d goes to %v as %q, want %s", name, c.qtype, c.kind, r.Signers, asked, c.want)
			}
		}
	}
	if r := table.Find(nil, 0, route.Queries); !r.HasSigner("default") {
		t.Errorf("a request without a question goes to %v", r.Signers)
	}
}

func TestFindDoesNotAllocate(t *testing.T) {
	table, name := table(), []byte(wire.MustName("a-name-that-is-longer-than-a-small-buffer.lab.corp.test"))
	if n := testing.AllocsPerRun(100, func() { table.Find(name, dns.TypeA, route.Queries) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}
