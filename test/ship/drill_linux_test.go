package ship

import (
	"fmt"
	"maps"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// A drill runs a gateway, first healthy and then with a fault, and shows what it scraped
// to the alert rules. Only time is not real: each round of traffic ends with a scrape, and
// counts as a minute.
type drill struct {
	*testing.T
	dns, web netip.AddrPort
	proxy    *testpeer.Process
	// upstream answers everything, and signs as gateway, until it is told otherwise.
	upstream        *testpeer.Mock
	gateway, client testpeer.Credential
	settings        testpeer.Settings
	// traffic is what clients do in each round.
	traffic func()
	names   int
	scrapes []testpeer.Metrics
}

// rounds is the length of each half of a drill. It outlasts the longest "for" in the rules.
const rounds = 20

func newDrill(t *testing.T) *drill {
	t.Helper()
	d := &drill{
		T: t, dns: testpeer.FreeAddr(t), web: testpeer.FreeAddr(t),
		gateway: testpeer.NewCredential("gateway."+zone, wire.TSIG), client: testpeer.NewCredential("client."+zone, wire.TSIG),
	}
	d.upstream, d.traffic = testpeer.NewMock(t, d.gateway.Answers), d.query
	d.settings = testpeer.Merged(testpeer.Trusting(t, d.client), testpeer.Settings{
		"LISTEN": d.dns.String(), "HTTP_LISTEN": d.web.String(), "RELOAD_INTERVAL": "0",
		"UPSTREAM": d.upstream.Addr.String(), "UPSTREAM_TSIG_KEY": d.gateway.TSIG.File(t), "UPSTREAM_SIGN_QUERIES": "true",
		"POLICY_FILE": testpeer.WriteFile(t, t.TempDir(), "policy.conf", drillPolicy),
	})
	return d
}

const drillPolicy = "grant client." + zone + " subdomain " + zone + " A;"

func (d *drill) command(more ...testpeer.Settings) *exec.Cmd {
	cmd := exec.Command(built(d.T, "bin/sig0proxy"))
	for name, value := range testpeer.Merged(d.settings, testpeer.Merged(more...)) {
		cmd.Env = append(cmd.Env, "SIG0PROXY_"+name+"="+value)
	}
	return cmd
}

func (d *drill) start(more ...testpeer.Settings) {
	d.proxy = testpeer.StartProxy(d.T, d.command(more...))
}

// startBIND returns a primary that takes the gateway's key.
func (d *drill) startBIND(z testpeer.Zone) *testpeer.Server {
	return testpeer.BIND(d.T, testpeer.Authority{Zones: []testpeer.Zone{z}, Keys: []testpeer.TSIGKey{d.gateway.TSIG}, Quiet: true})
}

// forwardTo is a script for the upstream that passes each request on to a server.
func forwardTo(server *testpeer.Server) testpeer.Script {
	return func(p *testpeer.Packet) {
		if reply, err := testpeer.Exchange("tcp", server.Addr, p.Bytes); err == nil {
			p.Send(reply)
		}
	}
}

// rewrite replaces the file that a setting names, and has the gateway read it.
func (d *drill) rewrite(setting, text string) {
	testpeer.NoError(d, os.WriteFile(d.settings[setting], []byte(text), 0o600))
	d.reload()
}

func (d *drill) reload() {
	reloads := d.scrape().Sum("sig0proxy_reloads_total")
	d.proxy.Signal(syscall.SIGHUP)
	d.await("a reload", func(m testpeer.Metrics) bool { return m.Sum("sig0proxy_reloads_total") > reloads })
}

func (d *drill) send(request []byte) (status string) {
	reply, err := testpeer.Exchange("tcp", d.dns, request)
	if err != nil {
		return err.Error()
	}
	return testpeer.Status(reply)
}

func (d *drill) newName() string {
	d.names++
	return "host" + strconv.Itoa(d.names) + "." + zone + "."
}

func (d *drill) newUpdate() []byte {
	return testpeer.Update(zone, "add "+d.newName()+" 60 A 192.0.2.1")
}

func (d *drill) query()  { d.send(testpeer.Query("ns."+zone, dns.TypeA)) }
func (d *drill) update() { d.send(d.client.Sign(d.newUpdate())) }

// awaitFailedUpdate uses up whatever room the gateway still has.
func (d *drill) awaitFailedUpdate() {
	testpeer.Eventually(d, "an update to fail", func() bool { return d.send(d.client.Sign(d.newUpdate())) != "NOERROR" })
}

func (d *drill) lease(seconds uint32) {
	if status := d.send(d.client.Sign(testpeer.WithLease(d.newUpdate(), seconds))); status != "NOERROR" {
		d.Fatalf("a lease got %s", status)
	}
}

// crowd sends queries all at once, and keeps a peer busy until the first is answered.
func (d *drill) crowd(queries int, peer *testpeer.Process) {
	peer.Signal(syscall.SIGSTOP)
	var all sync.WaitGroup
	for range queries {
		all.Go(func() {
			d.query()
			peer.Signal(syscall.SIGCONT)
		})
	}
	all.Wait()
}

// scrape adds the series "up", as Prometheus does.
func (d *drill) scrape() testpeer.Metrics {
	m, err := testpeer.Scrape(d.web.String())
	if err != nil {
		return testpeer.Metrics{"up": 0}
	}
	m["up"] = 1
	return m
}

// await is for what the gateway finds out by itself, in real time.
func (d *drill) await(what string, done func(testpeer.Metrics) bool) {
	d.Helper()
	testpeer.Eventually(d, what, func() bool { return done(d.scrape()) })
}

func (d *drill) awaitValue(metric string, want float64) {
	d.Helper()
	d.await(fmt.Sprint(metric, " to be ", want), func(m testpeer.Metrics) bool { return m["up"] == 1 && m.Sum(metric) == want })
}

func (d *drill) record() {
	for range rounds {
		d.traffic()
		d.scrapes = append(d.scrapes, d.scrape())
	}
}

// judge wants no alert before the fault. After it, it wants this one, and no other but those allowed.
func (d *drill) judge(alert string, allowed []string) {
	const fired = `group by (alertname) (max_over_time(ALERTS{alertstate="firing", alertname!~"%s"}[1h]))`
	var text strings.Builder
	fmt.Fprintf(&text, "rule_files: [%q]\ntests:\n  - interval: 1m\n    input_series:\n", testpeer.Must(filepath.Abs(alertsFile)))
	all := testpeer.Metrics{}
	for _, scrape := range d.scrapes {
		maps.Copy(all, scrape)
	}
	for _, series := range slices.Sorted(maps.Keys(all)) {
		name, labels, _ := strings.Cut(strings.TrimSuffix(series, "}"), "{")
		fmt.Fprintf(&text, "      - {series: %q, values: %q}\n", name+`{job="dns",instance="gateway",`+labels+"}", d.values(series))
	}
	fmt.Fprintf(&text, `    promql_expr_test:
      - {expr: %q, eval_time: %dm}
      - {expr: %q, eval_time: %dm, exp_samples: [{labels: '{alertname=%q}', value: 1}]}
`, fmt.Sprintf(fired, ""), rounds-1, fmt.Sprintf(fired, strings.Join(allowed, "|")), 2*rounds-1, alert)
	testpeer.MustRun(d, "", "promtool", "test", "rules", testpeer.WriteFile(d, d.TempDir(), "drill.yaml", text.String()))
}

// values returns a series in promtool's notation.
func (d *drill) values(series string) string {
	var values []string
	for _, scrape := range d.scrapes {
		if value, ok := scrape[series]; ok {
			values = append(values, strconv.FormatFloat(value, 'f', -1, 64))
		} else {
			values = append(values, "stale")
		}
	}
	return strings.Join(values, " ")
}
