package workloads

import (
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestATokenKeepsItsIssuerWhenTheirPlatformsKeyRotates(t *testing.T) {
	t.Parallel()
	issuer := testpeer.NewIssuer(t)
	both := issuer.TrustedBy(issuer.TrustedBy(settings{}, "{serviceaccount}.lab.example.test"), "{serviceaccount}.prod.example.test")
	g := startGateway(t, issuer, testpeer.NewMock(t, agree).Addr, both, settings{
		"ISSUERS_0_REQUIRE": "namespace=lab", "POLICY": ownNames + "grant *.lab.example.test selfsub . TXT;",
	})
	g.AwaitLog(t, `"domain":"prod.example.test."`)
	testpeer.Contains(t, g.Log(), `"domain":"lab.example.test."`)
	line, lab := g.dial(t), testpeer.ServiceAccount("lab", "web")
	line.Expect(bearing(issuer.Token(web), addText("web.prod")), "NOERROR")
	issuer.Rotate()
	token := issuer.Token(lab)
	line.Expect(bearing(token, addText("web.prod")), "REFUSED")
	line.Expect(bearing(token, addText("web.lab")), "NOERROR")
	if n := issuer.Fetches.Load(); n != 2 {
		t.Errorf("%d fetches, for a start and one rotation", n)
	}
}

func TestTheManualsRulesShutAWorkloadOut(t *testing.T) {
	t.Parallel()
	upstream := testpeer.NewMock(t, agree)
	g := newGateway(t, upstream.Addr, settings{"POLICY": `
		deny web.shop.prod.example.test zonesub ANY;
		deny web.shop.prod.example.test transfer example.test;
		grant *.prod.example.test selfsub . ANY; grant *.prod.example.test transfer example.test;`,
	})
	token, line := g.issuer.Token(web), g.dial(t)
	line.Expect(bearing(token, testpeer.Update(zone, "add "+webName+" 60 NS ns.test.")), "REFUSED")
	line.Expect(bearing(token, testpeer.Update(zone, "delete "+webName)), "REFUSED")
	line.Expect(bearing(token, testpeer.Query(zone, dns.TypeAXFR)), "REFUSED")
	if n := len(upstream.Requests()); n > 0 {
		t.Errorf("%d requests went upstream", n)
	}
	line.Expect(bearing(token, testpeer.Query(zone, dns.TypeA)), "NOERROR")
}
