package hop

import (
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/internal/upstream/route"
	"github.com/sig0proxy/sig0proxy/resolverclient"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

func targetBy(r *route.Route) Target {
	return Target{Shared: &Shared{Verifier: sigzero.Verifier{Type: wire.TypeSIGZERO}}, Route: r}
}

// No test may talk to another machine, so the channel is described rather than opened.
func TestOnlyACertificateProtectsAnUnsignedReply(t *testing.T) {
	query := testpeer.Query("host.test", dns.TypeKEY)
	for _, channel := range []resolverclient.Channel{{}, {Loopback: true}, {Certified: true}} {
		var h Hop
		h.Query(targetBy(new(route.Route)), testpeer.Scan(query), false)
		if err := h.judge(t.Context(), resolverclient.Reply{Message: testpeer.Answer(query), Channel: &channel}); err != nil {
			t.Fatal(err)
		}
		if reply := h.reply(); reply.Protected != channel.Certified || reply.Local != channel.Loopback {
			t.Errorf("over %+v, the reply is %+v", channel, reply)
		}
	}
}

func TestAPrivilegedRequestIsNotSignedAsAQuery(t *testing.T) {
	for _, request := range [][]byte{testpeer.Update("test", "delete x"), testpeer.Notify("test"), testpeer.Query("test", dns.TypeAXFR)} {
		var h Hop
		h.Query(targetBy(&route.Route{Sign: wire.TSIG}), testpeer.Scan(request), true)
		if h.End().Scheme != wire.Unsigned {
			t.Errorf("%v would be signed", testpeer.Unpack(request))
		}
	}
}
