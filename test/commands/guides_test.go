package commands

import (
	"fmt"
	"net/netip"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// A guide is a page of the manual, and a shell to follow it in. Its commands run as they
// stand, but for addresses and paths.
type guide struct {
	*testpeer.Shell
	t    *testing.T
	page string
	// proxy stands for 127.0.0.1:5300.
	proxy netip.AddrPort
}

func follow(t *testing.T, page string, local ...string) guide {
	t.Helper()
	g := guide{t: t, page: testpeer.ReadFile(t, root, "docs", page), proxy: testpeer.FreeAddr(t)}
	g.Shell = testpeer.NewShell(t, testpeer.Binary(t), local...)
	g.Local = append(g.Local, "5300", fmt.Sprint(g.proxy.Port()), "/var/lib/sig0proxy", "state", "/etc/sig0proxy", g.Dir)
	g.Local = append(g.Local, " 2>> sig0proxy.log", "") // The tests read the log from the process.
	return g
}

// step returns the page's nth block of commands or settings.
func (g guide) step(n int) string { return testpeer.Fences(g.page, "sh|env")[n] }

// under returns the first such block under a heading.
func (g guide) under(heading string) string {
	g.t.Helper()
	return testpeer.Fences(testpeer.Section(g.t, g.page, heading), "sh|env")[0]
}

// serve starts the proxy of a step. more is what the page leaves to its reader.
func (g guide) serve(script string, more ...settings) *testpeer.Process {
	g.t.Helper()
	if remote := regexp.MustCompile(`192\.0\.2\.|198\.51\.100\.|:53\b`).FindString(g.Localize(script)); remote != "" {
		g.t.Fatalf("no server of ours stands for %s in:\n%s", remote, script)
	}
	patient := settings{"LISTEN": g.proxy.String(), "UPSTREAM_TIMEOUT": "30s", "UPDATE_TIMEOUT": "30s"}
	return g.Serve(script, testpeer.Merged(patient, testpeer.Merged(more...)))
}

func TestTheGuideToGateways(t *testing.T) {
	testpeer.Each(t, []string{"BIND", "Knot"}, func(t *testing.T, server string) {
		g := afterTheGatewayGuide(t, server, "guides/gateway.md")
		upstream, send := g.primary.Addr, g.under("## 5. Send an update")
		g.MustRun(send)
		testpeer.Contains(t, g.MustRun(g.under("## 6. See that it worked")), "192.0.2.7")
		g.daemon.AwaitLog(t, `"changes":["add a.hosts.example.test. 60 A 192.0.2.7"]`)
		refused, _ := g.Run(strings.Replace(send, "add a.hosts.", "add www.", 1))
		testpeer.Contains(t, refused, "REFUSED")
		g.MustRun(strings.Replace(g.start, "sig0proxy", "sig0proxy check", 1))

		// The recipe leaves no way round the proxy.
		testpeer.Dial(t, "tcp", upstream).Send(testpeer.Update("example.test", "delete a.hosts")).Receive()
		testpeer.Contains(t, testpeer.MustDig(t, upstream, "+short", "a.hosts.example.test"), "192.0.2.7")
	})
}

// primary starts BIND with example.test, and returns the settings of a proxy that may update it.
func primary(t *testing.T, z testpeer.Zone) (*testpeer.Server, settings) {
	t.Helper()
	key := testpeer.NewTSIGKey("gateway-key", "hmac-sha256")
	bind := testpeer.BIND(t, testpeer.Authority{Keys: []testpeer.TSIGKey{key}, Zones: []testpeer.Zone{z}})
	return bind, settings{"UPSTREAM": bind.Addr.String(), "UPSTREAM_TSIG_KEY": key.File(t)}
}

func TestTheGuideToSidecars(t *testing.T) {
	t.Parallel()
	bind, toBIND := primary(t, testpeer.Zone{Name: "example.test"})
	gateway := testpeer.FreeAddr(t)
	g := follow(t, "guides/sidecar.md", "192.0.2.10", gateway.String())
	g.MustRun(g.step(0) + "sig0proxy keygen gateway.example.test")
	g.serve("sig0proxy --host-key Kgateway.*.private --trusted-keys k8s.key", toBIND,
		settings{"LISTEN": gateway.String(), "POLICY": testpeer.Fences(g.page, "policy")[0]})
	g.serve(g.step(1))
	g.MustRun(strings.Replace(g.step(1), "sig0proxy", "sig0proxy check --upstream-timeout 30s", 1))

	program := testpeer.Dial(t, "tcp", g.proxy)
	program.Expect(testpeer.Update("example.test", "add app.k8s A 192.0.2.7"), "NOERROR")
	program.Expect(testpeer.Update("example.test", "add www A 192.0.2.7"), "REFUSED")
	for _, server := range []netip.AddrPort{bind.Addr, g.proxy} {
		testpeer.Contains(t, testpeer.MustDig(t, server, "+short", "app.k8s.example.test"), "192.0.2.7")
	}
}

func TestTheGuideToResolvers(t *testing.T) {
	t.Parallel()
	resolver := testpeer.NewMock(t, func(p *testpeer.Packet) { p.Send(testpeer.Answer(p.Bytes)) })
	plain, signer, keyed := testpeer.FreeAddr(t), testpeer.FreeAddr(t).String(), testpeer.FreeAddr(t).String()
	g := follow(t, "guides/resolver.md",
		"127.0.0.1:53 ", plain.String()+" ", "127.0.0.1:53\n", resolver.Addr.String()+"\n",
		"192.0.2.53,198.51.100.53", testpeer.FreeAddr(t).String()+","+resolver.Addr.String(),
		"192.0.2.53:5300", signer, "192.0.2.53:853", keyed)
	answers := func(proxy netip.AddrPort) {
		t.Helper()
		testpeer.Contains(t, testpeer.MustDig(t, proxy, "+short", "www.example.test"), testpeer.Address)
	}
	g.serve(g.step(0))
	answers(plain)

	g.MustRun("sig0proxy keygen resolver.example.test > resolver.key; mv K*.private host.private; mv K*.key host.key")
	beside, clients := g.step(1)+"sig0proxy", g.step(2)+"sig0proxy"
	running := []*testpeer.Process{g.serve(beside), g.serve(clients)}
	answers(g.proxy)

	for _, p := range running {
		p.Stop()
	}
	g.serve(beside + " --sign-replies mirror")
	g.serve(clients + " --upstream tls://192.0.2.53:853")
	answers(g.proxy)
}

func TestTheGuideToDNSSEC(t *testing.T) {
	t.Parallel()
	signed, anchor := testpeer.Zone{Name: "example.test", Records: "www A 192.0.2.7"}.Signed(t, "ED25519")
	bind, _ := primary(t, signed)
	g := follow(t, "guides/dnssec.md", "192.0.2.53", bind.Addr.String())
	g.serve(g.step(0), settings{"TRUST_ANCHORS": anchor})
	testpeer.Contains(t, testpeer.MustDig(t, g.proxy, "www.example.test"), " ad;", "192.0.2.7")
}

func TestTheGuideToKeyLookups(t *testing.T) {
	t.Parallel()
	testpeer.Path(t, "dnssec-signzone")
	g, host := follow(t, "concepts/key-lookup.md"), testpeer.NewCredential("host.example.test", wire.SIG0)
	zone := testpeer.Zone{Name: "example.test", Records: host.Key.Public().String()}
	testpeer.WriteFile(t, g.Dir, "zone", zone.Text())
	g.MustRun("dnssec-keygen -q -a ED25519 -f KSK example.test; dnssec-signzone -q -S -z -o example.test zone")
	signed, _ := primary(t, testpeer.Zone{Name: zone.Name, File: filepath.Join(g.Dir, "zone.signed")})
	unsigned, _ := primary(t, zone)

	for server, status := range map[*testpeer.Server]string{signed: "NOERROR", unsigned: "SERVFAIL"} {
		proxy := g.serve(g.step(0)+"sig0proxy", settings{"UPSTREAM": server.Addr.String(), "REQUIRE_SIGNED": "true"})
		testpeer.Dial(t, "tcp", g.proxy).Expect(host.Sign(testpeer.Query("ns.example.test", dns.TypeA)), status)
		proxy.Stop()
	}
}

func TestTheGuideToKeys(t *testing.T) {
	t.Parallel()
	testpeer.Path(t, "nsupdate")
	bind, toBIND := primary(t, testpeer.Zone{Name: "example.test"})
	g := follow(t, "reference/keys.md")
	g.MustRun(g.step(0))
	g.MustRun(g.step(1))
	g.serve("sig0proxy --trusted-keys host.key,pq.key --policy 'grant * self . A;'", toBIND)
	g.MustRun(`printf 'add pq.example.test 60 A 192.0.2.8\nsend\n' | sig0proxy update @127.0.0.1:5300 --key Kpq.*.private`)
	g.MustRun(`printf 'server 127.0.0.1 5300\nadd host.example.test 60 A 192.0.2.7\nsend\n' | nsupdate -v -k Khost.*.private`)
	testpeer.Contains(t, testpeer.MustDig(t, bind.Addr, "+short", "host.example.test"), "192.0.2.7")
}

func TestTheGuideToState(t *testing.T) {
	t.Parallel()
	bind, toBIND := primary(t, testpeer.Zone{Name: "example.test"})
	g, host := follow(t, "reference/state.md"), testpeer.NewCredential("host.example.test", wire.SIG0)
	start := func() *testpeer.Process {
		return g.serve(g.step(0)+"sig0proxy --policy 'grant host.example.test self . A;'", toBIND, testpeer.Trusting(t, host))
	}
	first, add := start(), host.Sign(testpeer.Update("example.test", "add host A 192.0.2.7"))
	line := testpeer.Dial(t, "tcp", g.proxy)
	line.Expect(add, "NOERROR")
	line.Expect(host.Sign(testpeer.Update("example.test", "delete host A 192.0.2.7")), "NOERROR")
	first.Stop()

	start()
	testpeer.Dial(t, "tcp", g.proxy).Expect(add, "NOERROR")
	testpeer.Contains(t, testpeer.MustDig(t, bind.Addr, "host.example.test"), "NXDOMAIN")
}

func TestTheGuideToMonitoring(t *testing.T) {
	t.Parallel()
	testpeer.Path(t, "curl")
	g := follow(t, "guides/monitoring.md", "192.0.2.53", testpeer.FreeAddr(t).String(), "127.0.0.1:8053", testpeer.FreeAddr(t).String())
	g.serve(g.step(0))
	testpeer.Contains(t, g.MustRun("no_proxy=127.0.0.1\n"+g.step(1)), "sig0proxy_ready 1")
}

func TestTheGuideToPolicies(t *testing.T) {
	t.Parallel()
	g := follow(t, "reference/policy.md")
	testpeer.WriteFile(t, g.Dir, "policy.conf", testpeer.Fences(g.page, "policy")[0])
	out, err := g.Run(g.step(0))
	testpeer.Contains(t, fmt.Sprint(out, err), testpeer.Fences(g.page, "text")[0], "exit status 5")
}
