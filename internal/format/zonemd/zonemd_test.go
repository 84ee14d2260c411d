package zonemd

import (
	"crypto/sha512"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/base/budget"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// Knot's digests are tested in test/validation.

func record(name string, rrtype uint16, data string) wire.RR {
	return wire.RR{Owner: string(wire.MustName(name)), Type: rrtype, Class: dns.ClassINET, TTL: 60, Data: data}
}

// sorted returns a zone in canonical order. Most of the names are those of RFC 4034, 6.1.
func sorted() []wire.RR {
	records := []wire.RR{record("example", dns.TypeSOA, "\x00\x00\x00\x00\x00\x07"+strings.Repeat("\x00", 16))}
	for name := range strings.FieldsSeq(`example a.example \000.a.example yljkjljk.a.example z.a.example zabc.a.example a\000.example
		a\001.example a\002.example z.example \001.z.example *.z.example \200.z.example`) {
		records = append(records, record(name, dns.TypeTXT, "\x01a"), record(name, dns.TypeTXT, "\x01a\x00"), record(name, dns.TypeAAAA, "0123456789abcdef"))
	}
	return records
}

func digest(head string) wire.RR {
	var all []byte
	for _, l := range sorted() {
		all = l.Append(all)
	}
	sum := sha512.Sum384(all)
	return record("example", dns.TypeZONEMD, "\x00\x00\x00"+head+string(sum[:]))
}

func TestVerify(t *testing.T) {
	good, later, chaos := digest("\x07\x01\x01"), sorted()[1], sorted()[1]
	later.TTL++
	chaos.Class = dns.ClassCHAOS
	for name, c := range map[string]struct {
		more []wire.RR
		want string
	}{
		"sound":                 {[]wire.RR{good}, ""},
		"copies":                {append(sorted(), good, good), ""},
		"out of the zone":       {[]wire.RR{good, record("other", dns.TypeTXT, "\x00")}, ""},
		"an unknown hash too":   {[]wire.RR{digest("\x07\x01\xf0"), good}, ""},
		"none":                  {nil, "has no ZONEMD"},
		"only unknown schemes":  {[]wire.RR{digest("\x07\xf0\x01"), record("example", dns.TypeZONEMD, "")}, "supported"},
		"another serial":        {[]wire.RR{digest("\x08\x01\x01")}, "serial 8"},
		"two of a kind":         {[]wire.RR{good, digest("\x08\x01\x01")}, "same scheme and hash"},
		"a ZONEMD below":        {[]wire.RR{good, record("a.example", dns.TypeZONEMD, "x")}, "do not match"},
		"a copy with a new TTL": {[]wire.RR{good, later}, "do not match"},
		"another class":         {[]wire.RR{good, chaos}, "class CH"},
	} {
		z := New(wire.MustName("example"), dns.ClassINET, new(budget.NewShares(1<<20, 1<<20).For(budget.Source{})))
		for _, l := range slices.Backward(append(sorted(), c.more...)) {
			z.Add(l)
		}
		if err := z.Verify(); (err == nil) != (c.want == "") || err != nil && !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v, want %q", name, err, c.want)
		}
	}
}

func TestZonesShareTheirRoom(t *testing.T) {
	room := budget.NewShares(8000, 8000)
	fill := func() *Zone {
		z := New(wire.MustName("example"), dns.ClassINET, new(room.For(budget.Source{})))
		for _, l := range append(sorted(), digest("\x07\x01\x01")) {
			z.Add(l)
		}
		return z
	}
	first, second := fill(), fill()
	if a, b := first.Verify(), second.Verify(); a != nil || !errors.Is(b, ErrTooLarge) {
		t.Errorf("got %v and %v", a, b)
	}
	first.Close()
	second.Close()
	if held := room.InUse(); held != 0 {
		t.Errorf("%d bytes are still held", held)
	}
}
