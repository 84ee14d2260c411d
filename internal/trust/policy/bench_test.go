package policy

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// Each request matches the last of the rules, which differ in what the name says.
var shapes = []struct{ name, rule, who string }{
	{"identities", "grant h%[1]d.example.test self . A;", "h0.example.test"},
	{"names", "grant k name h%[1]d.example.test A;", "k"},
	{"networks", "grant 2001:db8:%[1]d::/48 zonesub A;", "tcp:2001:db8::1"},
	{"zones", "zone z%[1]d.test { update-policy { grant k zonesub A; }; };", "k"},
}

func manyRules(format string, n int) string {
	var text strings.Builder
	for i := n - 1; i >= 0; i-- {
		fmt.Fprintf(&text, format+"\n", i)
	}
	return strings.Replace(text.String(), "z0.test", "example.test", 1)
}

func BenchmarkDecide(b *testing.B) {
	for _, shape := range shapes {
		for _, n := range []int{10, 10_000} {
			b.Run(fmt.Sprintf("%s/%d", shape.name, n), func(b *testing.B) {
				p := mustParse(b, manyRules(shape.rule, n))
				req := scenario{who: shape.who, script: "del h0 A; add h0 A 192.0.2.1"}.request(b)
				b.ReportAllocs()
				for b.Loop() {
					if d, _ := p.Decide(b.Context(), req, nil); d.Verdict != Granted {
						b.Fatal(d.Why)
					}
				}
			})
		}
	}
}

func BenchmarkPass(b *testing.B) {
	for _, n := range []int{10, 10_000} {
		b.Run(fmt.Sprint(n), func(b *testing.B) {
			p := mustParse(b, manyRules("pass 2001:db8:%[1]d::/48 h%[1]d.test;", n))
			source, name := netip.MustParseAddr("2001:db8::1"), wire.MustName("a.h0.test")
			b.ReportAllocs()
			for b.Loop() {
				if p.Pass(source, name) == nil {
					b.Fatal("no rule")
				}
			}
		})
	}
}

func BenchmarkParse(b *testing.B) {
	text := manyRules("grant k%[1]d name h%[1]d.example.test A;", 10_000)
	for b.Loop() {
		mustParse(b, text)
	}
}
