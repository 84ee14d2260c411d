package commands

import (
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestKeyFromACacheThatSetsAAGrantsNothing(t *testing.T) {
	t.Parallel()
	key, host := testpeer.NewTSIGKey("gateway", "hmac-sha256"), testpeer.NewKeyPair(t, "host.example.test", "ED25519")
	primary := testpeer.BIND(t, testpeer.Authority{Zones: []testpeer.Zone{{Name: "example.test", Records: host.Record}}, Keys: []testpeer.TSIGKey{key}})
	resolver := testpeer.Unbound(t, "", primary.Addr.Addr().String()+"@"+primary.Port())
	coreDNS := testpeer.CoreDNSCache(t, resolver.Addr).Addr.String()
	gateway := testpeer.Proxy(t, settings{
		"UPSTREAM": primary.Addr.String(), "UPSTREAM_TSIG_KEY": key.File(t), "UPSTREAM_TIMEOUT": "30s",
		"KEY_RESOLVER": coreDNS, "KEY_ZONES": "example.test", "POLICY": "grant *.example.test self . A;",
	})
	for _, name := range []string{"host.example.test", "*.example.test"} { // This fills the cache.
		testpeer.MustRun(t, "", testpeer.Binary(t), "query", "@"+coreDNS, "+tcp", "+dnssec", name, "KEY")
	}
	out, _ := testpeer.Run(t, "zone example.test\nadd host.example.test 60 A 192.0.2.1\nsend\n",
		testpeer.Binary(t), "update", "@"+gateway.Addr.String(), "--tcp", "--timeout", "60", "-k", host.Private)
	testpeer.Contains(t, out, "SERVFAIL")
	gateway.AwaitLog(t, coreDNS+" sets AA on cached answers")
	testpeer.Contains(t, testpeer.MustDig(t, primary.Addr, "+tcp", "host.example.test", "A"), "ANSWER: 0")
}
