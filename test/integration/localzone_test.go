package integration

import (
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const localLamp = "lamp.default.service.arpa."

// publicResolver passes on to a real server, and remembers what it was asked.
func publicResolver(t *testing.T, behind *testpeer.Server) *testpeer.Mock {
	return testpeer.NewMock(t, func(p *testpeer.Packet) {
		if reply, err := testpeer.Exchange("tcp", behind.Addr, p.Bytes); err == nil {
			p.Send(reply)
		}
	})
}

// wantAsked compares the questions about service.arpa that have reached a resolver.
func wantAsked(t *testing.T, resolver *testpeer.Mock, want ...string) {
	t.Helper()
	var asked []string
	for _, p := range resolver.Requests() {
		if m := testpeer.Scan(p.Bytes); m.QName().Within(wire.MustName("service.arpa")) {
			asked = append(asked, m.QName().String()+" "+dns.Type(m.QType).String())
		}
	}
	if slices.Sort(asked); !slices.Equal(slices.Compact(asked), want) {
		t.Errorf("the resolver was asked %q, want %q", asked, want)
	}
}

func TestServiceArpaStaysLocal(t *testing.T) {
	t.Parallel()
	arpa := testpeer.BIND(t, testpeer.Authority{Zones: []testpeer.Zone{{Name: "arpa", Records: "myservice A 192.0.2.1"}}})
	for name, options := range map[string]string{
		"the parent denies it": "",
		"an empty zone":        `local-zone: "service.arpa." static` + "\n" + `local-data: "service.arpa. SOA localhost. nobody.invalid. 1 3600 1200 604800 10800"`,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			resolver := publicResolver(t, testpeer.Unbound(t, options, strings.Replace(arpa.Addr.String(), ":", "@", 1)))
			proxy := testpeer.Proxy(t, testpeer.Settings{"UPSTREAM": resolver.Addr.String(), "KEY_ZONES": "arpa"})
			const soa = "SOA\tservice.arpa. nobody.invalid. 1 3600 1200 604800 60"
			for question, parts := range map[string][]string{
				"LAMP.default.Service.ARPA AAAA":        {"NXDOMAIN", "qr aa rd ra;", "AUTHORITY: 1", soa},
				localLamp + " DS +dnssec":               {"NXDOMAIN", "flags: do"},
				localLamp + " +noedns +tcp":             {"NXDOMAIN", "ADDITIONAL: 0"},
				localLamp + " +edns=1 +noednsneg":       {"BADVERS"},
				localLamp + " CH TXT":                   {"REFUSED"},
				"service.arpa SOA":                      {"ANSWER: 1", soa},
				"service.arpa NS":                       {"ANSWER: 1", "NS\tservice.arpa."},
				"service.arpa A":                        {"NOERROR", "ANSWER: 0", soa},
				"myservice.arpa A":                      {"192.0.2.1"},
				`a\007service.arpa A`:                   {"NXDOMAIN", "hostmaster.arpa."},
				localLamp + " -y hmac-sha256:some:AAAA": {"NXDOMAIN"},
			} {
				testpeer.Contains(t, testpeer.Dig(t, proxy.Addr, strings.Fields(question)...), parts...)
			}
			// This one has its signer's KEY looked up.
			testpeer.Dial(t, "tcp", proxy.Addr).Expect(testpeer.NewCredential(localLamp, wire.SIG0).Sign(testpeer.Query(localLamp, dns.TypeA)), "NXDOMAIN")
			wantAsked(t, resolver, "default.service.arpa. SOA")

			testpeer.MustDig(t, proxy.Addr, "service.arpa", "DS", "+dnssec")
			wantAsked(t, resolver, "default.service.arpa. SOA", "service.arpa. DS")
		})
	}
}

func TestAnUpstreamThatServesServiceArpaGetsItsQueries(t *testing.T) {
	t.Parallel()
	serving := func(zone string) testpeer.Authority {
		return testpeer.Authority{Zones: []testpeer.Zone{{Name: zone, Records: "lamp A 192.0.2.7"}}}
	}
	for _, zone := range []string{"default.service.arpa", "service.arpa"} {
		t.Run(zone, func(t *testing.T) {
			t.Parallel()
			bind := testpeer.BIND(t, serving(zone))
			unbound := testpeer.Unbound(t, `local-zone: "service.arpa." nodefault`, strings.Replace(bind.Addr.String(), ":", "@", 1))
			gateway := testpeer.Proxy(t, testpeer.Settings{"UPSTREAM": bind.Addr.String()})
			for _, upstream := range []*testpeer.Server{gateway, unbound, testpeer.Knot(t, serving(zone))} {
				proxy := testpeer.Proxy(t, testpeer.Settings{"UPSTREAM": upstream.Addr.String()})
				testpeer.Contains(t, testpeer.MustDig(t, proxy.Addr, "lamp."+zone), "192.0.2.7")
			}
		})
	}
}

// The validator's own queries stop at the unsigned delegation, as they do on the Internet.
func TestARouteForServiceArpaLeaksNothingThroughValidation(t *testing.T) {
	t.Parallel()
	parent, anchor := testpeer.Zone{Name: "arpa", Records: "service NS ns"}.Signed(t, "ED25519")
	empty := testpeer.Zone{File: testpeer.WriteFile(t, t.TempDir(), "empty", "$TTL 60\n@ SOA @ nobody.invalid. 1 1 1 1 1\n@ NS ns.arpa.\n"), Name: "service.arpa"}
	resolver := publicResolver(t, testpeer.BIND(t, testpeer.Authority{Zones: []testpeer.Zone{parent, empty}}))
	site := testpeer.NewMock(t, func(p *testpeer.Packet) { p.Send(testpeer.Answer(p.Bytes)) })
	proxy := testpeer.Proxy(t, testpeer.Settings{
		"UPSTREAM": resolver.Addr.String(), "DNSSEC": "validate", "TRUST_ANCHORS": anchor,
		"ROUTES_0_ZONES": "default.service.arpa", "ROUTES_0_UPSTREAM": site.Addr.String(),
	})
	testpeer.Contains(t, testpeer.MustDig(t, proxy.Addr, localLamp), testpeer.Address)
	testpeer.Contains(t, testpeer.MustDig(t, proxy.Addr, "lamp.other.service.arpa", "+dnssec"), "NXDOMAIN", "qr aa rd ra;")
	testpeer.Contains(t, testpeer.MustDig(t, proxy.Addr, "service.arpa", "DS", "+dnssec"), " ad;", "NSEC")
	wantAsked(t, resolver, "default.service.arpa. SOA", "service.arpa. DS")
	wantAsked(t, site, localLamp+" A")
}
