package commands

import (
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestTheGuideToReleasingAName(t *testing.T) {
	testpeer.Each(t, []string{"register", "claim"}, func(t *testing.T, rule string) {
		bind, toBIND := primary(t, testpeer.Zone{Name: "example.test"})
		g := follow(t, "guides/release-name.md", "register 127", rule+" 127")
		denying := g.Localize(testpeer.Fences(g.page, "policy")[0])
		_, open, _ := strings.Cut(denying, "\n")
		file, store := testpeer.WriteFile(t, g.Dir, "policy.conf", open), g.under("## What you need")
		proxy := g.serve(store+"sig0proxy", toBIND, settings{"POLICY_FILE": file, "RELOAD_INTERVAL": "20ms"})
		reload := func(policy string) {
			t.Helper()
			proxy.TakeLog()
			testpeer.WriteFile(t, g.Dir, "policy.new", policy)
			g.MustRun("mv policy.new policy.conf")
			proxy.AwaitLog(t, `"reloaded"`)
		}
		// take asks for the name with the key in a folder.
		take := func(dir, want string) {
			t.Helper()
			command := map[string]string{"register": "register --service _hap._udp:5683", "claim": "publish"}[rule]
			out, _ := g.Run("mkdir -p " + dir + "; sig0proxy " + command + " lamp." + iot + " @127.0.0.1:5300 --once --timeout 1m --address 192.0.2.7 --dir " + dir)
			testpeer.Contains(t, out, want)
		}
		release := func() {
			t.Helper()
			g.MustRun(store + g.under("## 3. Release the name"))
			proxy.AwaitLog(t, "an operator has released a name")
			testpeer.Contains(t, g.MustRun(g.under("## 4. See that it worked")), "NXDOMAIN")
			testpeer.Contains(t, testpeer.MustDig(t, bind.Addr, "_hap._udp."+iot, "PTR"), "NXDOMAIN")
		}
		const taken = "the name is held for"

		take("old", taken)
		testpeer.Contains(t, g.MustRun(store+g.under("## 1. Look at the name")), "lamp."+iot)
		reload(denying)
		release()
		take("old", "REFUSED")
		take("new", "REFUSED")

		reload(open)
		take("old", taken)
		g.MustRun(store + g.under("### Keep only the old key out"))
		proxy.AwaitLog(t, revokedLine)
		release()
		take("old", "NOTAUTH")
		take("new", taken)
	})
}

func TestTheGuideToLeases(t *testing.T) {
	t.Parallel()
	s := afterTheGatewayGuide(t, "BIND", "guides/leases.md")
	s.daemon.Stop()
	proxy := s.serve(s.under("## 1. Turn leases on")+s.start, settings{"LEASE_MIN": "1s"})
	add := s.under("## 2. Add a record with a lease")
	s.MustRun(add)
	testpeer.Contains(t, testpeer.MustDig(t, s.primary.Addr, "+short", "a.hosts.example.test"), "192.0.2.20")
	testpeer.Contains(t, s.MustRun(s.under("## 3. See that it worked")), "EXPIRES", "a.hosts.example.test.")

	s.MustRun(strings.Replace(add, "lease 600", "lease 1", 1))
	proxy.AwaitLog(t, `"EXPIRE"`)
	if left := testpeer.MustDig(t, s.primary.Addr, "+short", "a.hosts.example.test"); left != "" {
		t.Errorf("the zone still has %s", left)
	}
}
