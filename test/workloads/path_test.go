package workloads

import (
	"fmt"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestATokenGetsItsNameAndGoesNoFurther(t *testing.T) {
	t.Parallel()
	bind, tsig := startBIND(t, "")
	relay, state, host := testpeer.NewRelay(t, bind.Addr), t.TempDir(), testpeer.NewCredential("gateway.test", wire.SIGZERO)
	g := newGateway(t, relay.Addr, tsig, host.AsHost(t), settings{
		"STATE_DIR": state, "LEASES": "true", "CACHE_SIZE": "100",
		"POLICY": ownNames + "grant " + webName + " transfer example.test; pass 127.0.0.0/8 example.test;",
	})
	token := g.issuer.Token(web)
	file, seen := testpeer.WriteFile(t, t.TempDir(), "token", token+"\r\n"), map[string]string{}

	for scheme, sign := range map[string]string{"tls": "sig0", "https": "", "quic": ""} {
		sidecar := testpeer.Proxy(t, testpeer.Merged(g.sidecar(scheme, file), testpeer.Trusting(t, host), settings{
			"UPSTREAM_SIGN": sign, "UPSTREAM_SIGN_QUERIES": "true", "UPSTREAM_SIGNER": host.Name,
		}))
		line, name := testpeer.Dial(t, "tcp", sidecar.Addr), scheme+"."+webName
		line.Expect(testpeer.WithLease(addText(name), 600), "NOERROR")
		line.Expect(addText("db.shop.prod"), "REFUSED")
		reply := line.Expect(testpeer.Query(name, dns.TypeTXT), "NOERROR")
		if m := testpeer.Unpack(reply); len(m.Answer) != 1 || m.IsEdns0() != nil || count(bind.Addr, "db.shop.prod."+zone, dns.TypeTXT) != 0 {
			t.Errorf("over %s:\n%s", scheme, m)
		}
		if scheme != "https" {
			testpeer.Contains(t, testpeer.MustDig(t, sidecar.Addr, zone, "AXFR"), name, "XFR size")
		}
		sidecar.Stop()
		seen["the log of the sidecar for "+scheme] = sidecar.Log()
	}
	// Neither what cannot be verified nor what is denied may be passed on.
	line := g.dial(t)
	line.Expect(bearing(token+"A", testpeer.Query(webName, dns.TypeA)), "NOTAUTH BADKEY")
	line.Expect(bearing(token, addText("other")), "REFUSED")
	testpeer.Dial(t, "tcp", g.Addr).Expect(bearing(token, testpeer.Query(webName, dns.TypeA)), "REFUSED")
	line.Expect(testpeer.Unsigned(bearing(token, addText(webName))), "FORMERR")
	line.Expect(host.In(wire.TSIG).Sign(testpeer.Unsigned(bearing(token, testpeer.Query(webName, dns.TypeA)))), "FORMERR")

	keys, err := run(t, g.settings, "", "keys")
	if err != nil || strings.Contains(keys, "token.invalid") || strings.Contains(keys, "admin") {
		t.Errorf("the keys of tokens are listed: %v\n%s", err, keys)
	}
	seen["the export"] = testpeer.Must(run(t, g.settings, "", "state", "export"))
	_, seen["the metrics"] = testpeer.Get(g.metrics, "/metrics")
	g.Stop()
	seen["the gateway's log"] = g.Log()
	for _, entry := range testpeer.Must(os.ReadDir(state)) {
		if entry.Type().IsRegular() {
			seen["the state"] += testpeer.ReadFile(t, state, entry.Name())
		}
	}
	for _, p := range relay.Requests() {
		seen["what went upstream"] += string(p.Bytes)
	}
	for where, text := range seen {
		expectNoToken(t, where, text, token)
	}
	testpeer.Contains(t, seen["the state"], "\x03web\x04shop")
	testpeer.Contains(t, seen["what went upstream"], "hello")
	testpeer.Contains(t, seen["the metrics"], `sig0proxy_issuer_up{domain="prod.example.test."} 1`, `sig0proxy_issuer_tokens_total{domain="prod.example.test."} 1`)
	testpeer.Contains(t, g.Log(), `"signers":["`+webName+`/ED25519/`, `"issuer":"`+g.issuer.URL+`","sub":"system:serviceaccount:shop:web"`, "token_in_clear")
	if strings.Contains(g.Log(), `"signers":["admin`) {
		t.Error("the log believes the name that a client gave itself")
	}
}

// The gateway behind one address is replaced by servers that would forward a token.
func TestNoTokenReachesAGatewayThatWouldForwardIt(t *testing.T) {
	t.Parallel()
	upstream := testpeer.NewMock(t, agree)
	g := newGateway(t, upstream.Addr)
	token := g.issuer.Token(web)
	file := testpeer.WriteFile(t, t.TempDir(), "token", token)
	var sidecars []*testpeer.Server
	for scheme := range g.secure {
		sidecars = append(sidecars, testpeer.Proxy(t, testpeer.Merged(g.sidecar(scheme, file), settings{"UPSTREAM_SIGN_QUERIES": "true", "UPSTREAM_TIMEOUT": "3s"})))
		testpeer.Dial(t, "tcp", sidecars[len(sidecars)-1].Addr).Expect(addText(webName), "NOERROR")
	}
	g.Stop()
	plain := settings{}
	for _, name := range []string{"LISTEN", "TLS_CERT", "TLS_KEY", "UPSTREAM"} {
		plain[name] = g.settings[name]
	}
	for _, start := range []func(testing.TB, settings) *testpeer.Server{testpeer.Proxy, testpeer.SecondRelease.Proxy} {
		other := start(t, plain)
		var all sync.WaitGroup
		for _, sidecar := range sidecars {
			all.Go(func() {
				if reply, err := testpeer.Exchange("tcp", sidecar.Addr, testpeer.Query(webName, dns.TypeA)); err != nil || testpeer.Status(reply) != "SERVFAIL" {
					t.Errorf("a query was answered: %x, %v", reply, err)
				}
			})
		}
		all.Wait()
		for scheme := range g.secure {
			out, _ := run(t, g.sidecar(scheme, file), "", "check")
			testpeer.Contains(t, out, "it takes no tokens", "ISSUERS_0_URL")
			out, _ = run(t, nil, "", "query", "@"+g.url(scheme), "--tls-ca", g.issuer.CA.File, "--token-file", file, webName)
			testpeer.Contains(t, out, "it takes no tokens")
		}
		expectUnready(t, g.sidecar("tls", file), "it takes no tokens")
		other.Stop()
	}
	for _, p := range upstream.Requests() {
		expectNoToken(t, "what went upstream", string(p.Bytes), token)
	}
}

func expectUnready(t *testing.T, sidecar settings, why string) {
	t.Helper()
	probes := testpeer.FreeAddr(t).String()
	p := testpeer.Proxy(t, testpeer.Merged(sidecar, settings{"HTTP_LISTEN": probes}))
	testpeer.Get(probes, "/readyz") // The first probe starts the trial.
	p.AwaitLog(t, "not ready until our credentials are accepted")
	testpeer.Contains(t, p.Log(), why)
	if status, _ := testpeer.Get(probes, "/readyz"); status != http.StatusServiceUnavailable {
		t.Errorf("/readyz says %d", status)
	}
}

func TestTokensAndKeysRotateUnderUpdates(t *testing.T) {
	t.Parallel()
	g := newGateway(t, testpeer.NewMock(t, agree).Addr)
	file := g.issuer.TokenFile(t, web)
	sidecar := testpeer.Proxy(t, g.sidecar("tls", file))
	var clients sync.WaitGroup
	for client := range 4 {
		clients.Go(func() {
			for n := range 30 {
				if client == 0 && n == 15 {
					g.issuer.Rotate()
				}
				if client == 0 {
					testpeer.ReplaceFile(t, file, g.issuer.Token(web))
				}
				reply, err := testpeer.Exchange("tcp", sidecar.Addr, addText(fmt.Sprintf("n%d-%d.%s", client, n, webName)))
				if err != nil || testpeer.Status(reply) != "NOERROR" {
					t.Errorf("update %d: %x, %v", n, reply, err)
				}
			}
		})
	}
	clients.Wait()
	if n := testpeer.Must(testpeer.Scrape(g.metrics)).Sum("sig0proxy_issuer_tokens_total"); n < 30 {
		t.Errorf("only %v tokens were used", n)
	}
}

func TestTheManual(t *testing.T) {
	t.Parallel()
	page, cluster := testpeer.ReadFile(t, "../../docs/guides/workloads.md"), testpeer.NewIssuer(t)
	bind, tsig := startBIND(t, "")
	gateway, certificate, sidecar := testpeer.FreeAddr(t).String(), cluster.CA.Issue(t, "127.0.0.1"), testpeer.FreeAddr(t)
	shell := testpeer.NewShell(t, testpeer.Binary(t),
		"0.0.0.0:853", gateway, "tls://gateway.example.test", "tls://"+gateway, "192.0.2.53", bind.Addr.String(),
		"tls.crt", certificate.File, "tls.key", certificate.KeyFile, "gateway.tsig", tsig["UPSTREAM_TSIG_KEY"], "ca.crt", cluster.CA.File,
		"/var/run/secrets/dns/token", cluster.TokenFile(t, web))

	// The issuer stands in for the API server.
	own, api := cluster.TokenFile(t, testpeer.ServiceAccount("dns", "gateway")), testpeer.Must(url.Parse(cluster.URL))
	testpeer.WriteFile(t, filepath.Dir(own), "ca.crt", testpeer.ReadFile(t, cluster.CA.File))
	pod := fmt.Sprintf("KUBERNETES_SERVICE_HOST=%s KUBERNETES_SERVICE_PORT=%s SIG0PROXY_ISSUERS_0_SERVICE_ACCOUNT_DIR=%s\n", api.Hostname(), api.Port(), filepath.Dir(own))
	steps := testpeer.Fences(page, "sh")
	shell.Serve(pod+steps[0], patient)
	testpeer.Contains(t, shell.MustRun(steps[1]), "published "+webName)
	shell.Serve(steps[2], testpeer.Merged(patient, settings{"LISTEN": sidecar.String()}))
	if out := testpeer.Nsupdate(t, sidecar, "update add "+webName+" 60 TXT hello"); out != "" {
		t.Error(out)
	}
	if count(bind.Addr, webName, dns.TypeA) != 1 || count(bind.Addr, webName, dns.TypeTXT) != 1 {
		t.Error("the zone lacks the workload's records")
	}
	if got := *cluster.Authorization.Load(); got != "Bearer "+testpeer.ReadFile(t, own) {
		t.Error("the API server was not shown the gateway's own token")
	}
	testpeer.Contains(t, shell.MustRun(steps[3]), "GRANTED", webName+" is a token's name")

	check := func(step string) string {
		out, _ := shell.Run(strings.Replace(step, "sig0proxy serve", "sig0proxy check --zone "+zone, 1))
		return out
	}
	testpeer.Contains(t, check(pod+steps[0]), "ok    issuer for prod.example.test.: 1 key of "+cluster.URL)
	if out := check(steps[2]); !strings.Contains(out, "it accepts our token") || strings.Contains(out, "FAIL") {
		t.Error(out)
	}
	cluster.Away.Store(true)
	testpeer.Contains(t, check(pod+steps[0]), "FAIL  issuer for prod.example.test.", "HTTP status 503")
}
