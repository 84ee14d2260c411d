package commands

import (
	"fmt"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// A gatewaySite is what a reader has after the guide to gateways.
type gatewaySite struct {
	guide
	// server is BIND or Knot, and primary is its process.
	server  string
	primary *testpeer.Server
	daemon  *testpeer.Process
	// options is the part of the server's configuration that no guide shows.
	options string
	// start is the guide's command that starts the gateway.
	start string
}

// configuration says how the guides show each server's configuration, and how that is loaded.
var configuration = map[string]struct{ language, file, loaded, reloaded string }{
	"BIND": {"text", "named.conf", "all zones loaded", "reloading configuration succeeded"},
	"Knot": {"yaml", "knot.conf", "loaded, serial", "configuration reloaded"},
}

// afterTheGatewayGuide follows that guide, and then turns to another page.
func afterTheGatewayGuide(t *testing.T, server, page string) gatewaySite {
	t.Helper()
	testpeer.Path(t, "tsig-keygen")
	testpeer.Path(t, "nsupdate")
	upstream, etc := testpeer.FreeAddr(t), t.TempDir()
	s := gatewaySite{server: server, guide: follow(t, "guides/gateway.md", "5353", fmt.Sprint(upstream.Port()), "/etc/bind", etc, "/var/lib/bind", etc)}
	s.MustRun(s.under("## 1. Make three keys"))
	if server == "Knot" {
		s.MustRun(s.step(1)) // The secret of a reader who has no BIND.
	}
	s.handOver("gateway.key", "SECRET")
	testpeer.WriteFile(t, etc, "example.test", testpeer.Zone{Name: "example.test"}.Text())
	recipe, launch := s.recipe("### "+server), testpeer.BIND
	if server == "Knot" {
		launch = testpeer.Knot
	}
	s.primary = launch(t, testpeer.Authority{Addr: upstream, Extra: recipe})
	s.primary.AwaitLog(t, configuration[server].loaded)
	s.options = strings.TrimSuffix(testpeer.ReadFile(t, s.primary.Dir, configuration[server].file), recipe)
	s.MustRun(s.under("## 3. Publish the public keys"))
	s.start = s.under("## 4. Start the gateway")
	s.daemon = s.serve(s.start, settings{"RELOAD_INTERVAL": "20ms"})
	s.page = testpeer.ReadFile(t, root, "docs", page)
	return s
}

// handOver gives the server a TSIG key: BIND reads a copy of the file, and Knot has the secret in place of a word.
func (s gatewaySite) handOver(file, word string) {
	s.t.Helper()
	s.MustRun("cp " + file + " /etc/bind")
	s.Local = append(s.Local, "secret: "+word, "secret: "+regexp.MustCompile(`secret "(.*)"`).FindStringSubmatch(testpeer.ReadFile(s.t, s.Dir, file))[1])
}

// recipe returns the server's configuration that stands under a heading.
func (s gatewaySite) recipe(heading string) string {
	s.t.Helper()
	text := testpeer.Fences(testpeer.Section(s.t, s.page, heading), configuration[s.server].language)[0]
	if s.server == "Knot" {
		text += "    file: /var/lib/bind/example.test\n"
	}
	return s.Localize(text)
}

// reconfigure makes the running server load such a configuration.
func (s gatewaySite) reconfigure(heading string) {
	s.t.Helper()
	testpeer.WriteFile(s.t, s.primary.Dir, configuration[s.server].file, s.options+s.recipe(heading))
	s.primary.TakeLog()
	s.primary.Signal(syscall.SIGHUP)
	s.primary.AwaitLog(s.t, configuration[s.server].reloaded)
}

// keepUpdating has the guide's client change its address again and again, and each update must succeed.
// pass returns once an update has begun and ended since the call. end compares the zone with what was sent.
func (s gatewaySite) keepUpdating(flags string) (pass, end func()) {
	var (
		sent    atomic.Int64
		stop    atomic.Bool
		running sync.WaitGroup
	)
	client := *s.Shell // The test goes on adding to its own Local.
	running.Go(func() {
		const script = `printf 'zone example.test\ndelete a.hosts.example.test AAAA\nadd a.hosts.example.test 60 AAAA 2001:db8::%x\nsend\n' |
			sig0proxy update @127.0.0.1:5300 --timeout 1m -k Ka.hosts.*.private %s`
		for !stop.Load() {
			n := sent.Load() + 1
			if out, err := client.Run(fmt.Sprintf(script, n, flags)); err != nil {
				s.t.Errorf("update %d: %v\n%s", n, err, out)
				return
			}
			sent.Store(n)
		}
	})
	halt := func() { stop.Store(true); running.Wait() }
	s.t.Cleanup(halt)
	pass = func() {
		s.t.Helper()
		before := sent.Load()
		testpeer.Eventually(s.t, "more updates", func() bool { return s.t.Failed() || sent.Load() > before+1 })
	}
	return pass, func() {
		s.t.Helper()
		pass()
		halt()
		testpeer.Contains(s.t, testpeer.MustDig(s.t, s.primary.Addr, "+short", "a.hosts.example.test", "AAAA"), fmt.Sprintf("2001:db8::%x\n", sent.Load()))
	}
}

func TestTheGuideToRotatingTheTSIGKey(t *testing.T) {
	testpeer.Each(t, []string{"BIND", "Knot"}, rotateTheTSIGKey)
}

func rotateTheTSIGKey(t *testing.T, server string) {
	s := afterTheGatewayGuide(t, server, "guides/rotate-tsig-key.md")
	probe := s.under("## 3. Test the new key")
	rejects := func(script string) {
		t.Helper()
		out, _ := s.Run(script)
		testpeer.Contains(t, out, "NOTAUTH")
	}
	pass, end := s.keepUpdating("")
	pass()

	s.MustRun(s.step(0))
	if server == "Knot" {
		s.MustRun(s.step(1))
	}
	s.handOver("gateway-2.key", "NEW_SECRET")
	rejects(probe)
	s.reconfigure("## 2. Let the server accept both keys")
	s.MustRun(probe)
	pass()

	s.MustRun(s.under("## 4. Switch the gateway"))
	s.daemon.AwaitLog(t, `"upstream_tsig_key":"gateway-key-2."`)
	pass() // It stands for the guide's minute.
	s.reconfigure("## 5. Remove the old key from the server")
	rejects(strings.Replace(probe, "gateway-2.key", "gateway-old.key", 1))
	end()
}

func TestTheGuideToRotatingTheHostKey(t *testing.T) {
	t.Parallel()
	s := afterTheGatewayGuide(t, "BIND", "guides/rotate-host-key.md")
	s.MustRun("cp host/K*.key pinned.key")
	pass, end := s.keepUpdating("--trust pinned.key")
	pass()

	s.MustRun(s.under("## 1. Make a new key with the same name"))
	s.MustRun(s.under("## 2. Let every peer trust both keys") + "cat old-host.key new-host.key > both; mv both pinned.key")
	pass()
	s.MustRun(s.under("## 3. Switch the proxy"))
	s.daemon.AwaitLog(t, `"reloaded"`)
	testpeer.Contains(t, s.MustRun(s.under("## 4. See that it worked")), "verified\n")
	pass() // It stands for the guide's ten seconds.
	s.MustRun(s.under("## 5. Remove the old key") + "cp new-host.key one; mv one pinned.key")
	end()

	published := testpeer.MustDig(t, s.primary.Addr, "+short", "+nosplit", "gateway.example.test", "KEY")
	testpeer.Contains(t, testpeer.ReadFile(t, s.Dir, "new-host.key"), published, strings.Fields(published)[3])
}
