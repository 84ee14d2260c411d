package policy

import (
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/trust/datasig"
)

func TestADataSignatureNeedsTheGrantOfTheTypeThatItCovers(t *testing.T) {
	const fields = " 15 3 60 20270102000000 20270101000000 1 a.example.test. AAAA"
	rules := mustParse(t, "grant k subdomain example.test A;")
	for script, sent := range map[string]int{ // -1 is denied.
		"add a A 192.0.2.1; add a SIG A" + fields:   1,
		"add a SIG A" + fields:                      0,
		"del a SIG A" + fields:                      0,
		"del a SIG; add a SIG A" + fields:           0,
		"del a SIG; del a A":                        1,
		"del a SIG":                                 -1,
		"add a A 192.0.2.1; add a SIG TXT" + fields: -1,
		"del a SIG ANY" + fields:                    -1,
		"add b A 192.0.2.1; add b SIG A" + fields:   -1, // It is outside the domain.
	} {
		req := from(t, "k", scan(t, newUpdate(t, "example.test", script)))
		req.OwnerSigned = datasig.Domains{wire.MustName("a.example.test")}
		d, err := rules.Decide(t.Context(), req, askEmptyZone(t, "example.test"))
		got, m := -1, new(dns.Msg)
		if d.Verdict == Granted && m.Unpack(d.Narrowed) == nil {
			got = len(m.Ns)
		}
		if err != nil || got != sent {
			t.Errorf("%s: %d changes are sent, not %d: %s, %v", script, got, sent, d.Why, err)
		}
	}
}
