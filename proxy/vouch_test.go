package proxy

import (
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/route"
	"github.com/sig0proxy/sig0proxy/internal/wire"
	"github.com/sig0proxy/sig0proxy/resolverclient"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// No test may talk to another machine, so the channel is described rather than opened.
func TestAKeyFromAnUnprotectedHopIsNotVouchedFor(t *testing.T) {
	const both = wire.FlagAA | wire.FlagAD
	for _, c := range []struct {
		name    string
		qtype   uint16
		channel resolverclient.Channel
		signing wire.Scheme
		want    uint16
	}{
		{"KEY from afar", dns.TypeKEY, resolverclient.Channel{}, wire.Unsigned, 0},
		{"KEY from afar, signed by us", dns.TypeKEY, resolverclient.Channel{}, wire.SIGZERO, 0},
		{"KEY over TLS", dns.TypeKEY, resolverclient.Channel{Certified: true}, wire.SIGZERO, both},
		{"KEY over loopback", dns.TypeKEY, resolverclient.Channel{Loopback: true}, wire.Unsigned, both},
		{"KEY over loopback, signed by us", dns.TypeKEY, resolverclient.Channel{Loopback: true}, wire.SIGZERO, wire.FlagAA},
		{"an address from afar", dns.TypeA, resolverclient.Channel{}, wire.Unsigned, both},
		{"an address from afar, signed by us", dns.TypeA, resolverclient.Channel{}, wire.SIGZERO, wire.FlagAA},
	} {
		p := &Proxy{options: Options{SignUnsigned: c.signing, Verifier: sigzero.Verifier{Type: wire.TypeSIGZERO}}}
		query := wire.NewQuery(wire.MustName("host.test"), c.qtype, 0, false)
		r := &request{p: p, class: unsigned, admitted: true, hop: hop{p: p, route: new(route.Route), sent: query}}
		if err := r.msg.Scan(query, wire.TypeSIGZERO); err != nil {
			t.Fatal(err)
		}
		reply := r.msg.Reply(nil, dns.RcodeSuccess, both, wire.ExtendedError{})
		if err := r.hop.judge(resolverclient.Reply{Message: reply, Channel: &c.channel}); err != nil {
			t.Fatal(err)
		}
		r.vouch(reply, r.hop.protected)
		if got := wire.Flags(reply) & both; got != c.want {
			t.Errorf("%s: flags %#04x, want %#04x", c.name, got, c.want)
		}
	}
}
