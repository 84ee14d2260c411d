package policy_test

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
)

var inside = netip.MustParseAddr("192.0.2.1")

func TestMistakesInRulesForNames(t *testing.T) {
	for text, want := range map[string]string{
		"register 10.0.0.0/8;":                                "expected register NETWORK ZONE",
		"register 10.0.0.0/8 iot.test A;":                     "expected register NETWORK ZONE",
		"register iot.test 10.0.0.0/8;":                       "is not an address",
		"claim 10.0.0.0/8 A AAAA;":                            "expected claim NETWORK DOMAIN",
		"claim 10.0.0.0/8 *.hosts.test;":                      "takes the domain",
		"claim 10.0.0.0/8 .;":                                 "takes the domain",
		"claim 10.0.0.0/8 hosts.test AXFR;":                   "not a type that an update can change",
		"grant a zonesub\nclaim 10.0.0.0/8 hosts.test;":       `a ";" is missing`,
		"zone t { update-policy { claim ::/0 hosts.t; }; };":  "outside the zone's block",
		"zone t { claim ::/0 hosts.t; };":                     "must be inside",
		"deny * keyowner;":                                    "keyowner can only grant",
		"grant a name\nregister A;\ngrant b name\nclaim TXT;": "",
	} {
		if _, err := policy.Parse("POLICY", text); (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestOnlyEarlierDenyRulesApplyToAnEnrolment(t *testing.T) {
	const register = "register 192.0.2.0/24 iot.example.test;"
	d := testpeer.NewDevice("lamp")
	m := testpeer.Scan(d.Register(3600, 7200, append(d.Service("Lamp._hap._udp"), "add lamp A 192.0.2.7")...))
	for text, want := range map[string]policy.Verdict{
		register:                                                                   policy.Granted,
		register + "deny * zonesub ANY;":                                           policy.Granted,
		"deny * zonesub AAAA;" + register:                                          policy.Granted,
		"deny other.test zonesub ANY;" + register:                                  policy.Granted,
		"deny * zonesub A;" + register:                                             policy.Denied,
		"deny * subdomain _udp.iot.example.test;" + register:                       policy.Denied,
		"deny * name _hap._udp.iot.example.test;" + register:                       policy.Denied,
		"deny 192.0.2.1 wildcard *.example.test;" + register:                       policy.Denied,
		"zone example.test { update-policy { deny * zonesub SRV; }; };" + register: policy.Denied,
	} {
		rules := testpeer.Must(policy.Parse("POLICY", text))
		e, _ := rules.Enrolment(m, wire.MustName(d.Credential().Name), inside)
		if got, err := rules.DecideEnrolment(t.Context(), e, policy.Request{Message: m, Source: inside}, nil); err != nil || got.Verdict != want {
			t.Errorf("%s: got %+v, %v", text, got, err)
		}
	}
}

// Whatever is taken for a registration has only an SRP update's records, all below the domain.
func FuzzEnrolment(f *testing.F) {
	d, domain := testpeer.NewDevice("lamp"), wire.MustName("iot.test")
	f.Add(testpeer.Unsigned(d.Register(3600, 7200, append(d.Service("Lamp._hap._udp", "_x"), "add lamp A 192.0.2.7", "delete Old._hap._udp")...)))
	rules := testpeer.Must(policy.Parse("POLICY", "register 192.0.2.0/24 iot.test;"))
	f.Fuzz(func(t *testing.T, msg []byte) {
		var m wire.Message
		if m.Scan(msg, wire.TypeSIGZERO) != nil || m.CheckData() != nil {
			return
		}
		e, _ := rules.Enrolment(&m, wire.MustName("lamp.default.service.arpa"), inside)
		if e == nil {
			return
		}
		for _, instance := range e.Registration.Instances {
			for _, r := range instance.Records {
				ours := r.Type == dns.TypePTR && wire.Canonical(r.Data) == instance.Name() || r.Type != dns.TypePTR && r.Name() == instance.Name()
				if !ours || !r.Name().Parent().Parent().Within(domain) {
					t.Errorf("%s has %+v", instance.Name(), r)
				}
			}
		}
		if e.Name.Parent() != domain {
			t.Errorf("the host is %s", e.Name)
		}
	})
}
