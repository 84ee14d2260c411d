package commands

import (
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestCheckFindsAResolverThatSetsAAOnItsCache(t *testing.T) {
	t.Parallel()
	primary := testpeer.BIND(t, testpeer.Authority{Zones: []testpeer.Zone{{Name: "example.test"}}})
	resolver := testpeer.Unbound(t, "", primary.Addr.Addr().String()+"@"+primary.Port())
	own, caching, coreDNS := primary.Addr.String(), resolver.Addr.String(), testpeer.CoreDNSCache(t, resolver.Addr).Addr.String()
	anchors := testpeer.WriteFile(t, t.TempDir(), "anchors", "example.test. IN DS 1 15 2 "+strings.Repeat("00", 32))
	for name, c := range map[string]struct {
		more     settings
		warnings int
	}{
		"as the upstream":          {settings{"UPSTREAM": own + "," + coreDNS}, 1},
		"as a route":               {settings{"ROUTES_0_ZONES": "example.test", "ROUTES_0_UPSTREAM": coreDNS}, 1},
		"as one key resolver":      {settings{"KEY_RESOLVER": own + "," + coreDNS}, 1},
		"for other names":          {settings{"UPSTREAM": coreDNS, "ROUTES_0_ZONES": "example.test", "ROUTES_0_UPSTREAM": own}, 0},
		"beside the key resolver":  {settings{"UPSTREAM": coreDNS, "KEY_RESOLVER": own}, 0},
		"under an anchor":          {settings{"KEY_RESOLVER": coreDNS, "TRUST_ANCHORS": anchors}, 0},
		"an ordinary cache":        {settings{"KEY_RESOLVER": caching}, 0},
		"before the zone's server": {settings{"KEY_RESOLVER": testpeer.CoreDNSCache(t, primary.Addr).Addr.String()}, 0},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			out := wantReport(t, testpeer.Merged(settings{"UPSTREAM": own, "KEY_ZONES": "example.test"}, c.more).Command(t, "check"), 0)
			if strings.Count(out, "warn  key resolver") != c.warnings || strings.Count(out, coreDNS+": it sets AA on cached answers") != c.warnings {
				t.Errorf("want %d warnings:\n%s", c.warnings, out)
			}
		})
	}
}
