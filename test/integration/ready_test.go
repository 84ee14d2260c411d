package integration

import (
	"net/http"
	"net/netip"
	"os"
	"syscall"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// A probed proxy has HTTP_LISTEN.
type probed struct {
	*testpeer.Server
	web string
}

func startProbed(t *testing.T, upstream netip.AddrPort, more ...settings) probed {
	t.Helper()
	web := testpeer.FreeAddr(t).String()
	return probed{startProxy(t, upstream, append(more, settings{"HTTP_LISTEN": web})...), web}
}

func (p probed) isReady() bool {
	status, _ := testpeer.Get(p.web, "/readyz")
	return status == http.StatusOK
}

func (p probed) wantReady(t *testing.T) {
	t.Helper()
	p.Await(t, "readiness", p.isReady)
}

func (p probed) wantRejectedBy(t *testing.T, setting string) {
	t.Helper()
	if p.isReady() {
		t.Fatalf("it is ready at the first probe:\n%s", p.Log())
	}
	p.AwaitLog(t, "not ready until our credentials are accepted")
	status, body := testpeer.Get(p.web, "/readyz")
	if ready := testpeer.Must(testpeer.Scrape(p.web)).Sum("sig0proxy_ready"); status != http.StatusServiceUnavailable || ready != 0 {
		t.Fatalf("/readyz gives %d, and the metric %v:\n%s", status, ready, p.Log())
	}
	testpeer.Contains(t, body, setting+" rejects our credentials")
}

func TestAWrongTSIGKeyKeepsANewProxyUnready(t *testing.T) {
	t.Parallel()
	right := testpeer.NewTSIGKey("gateway", "hmac-sha256")
	site := testpeer.Authority{Zones: []testpeer.Zone{{Name: zone}}, Keys: []testpeer.TSIGKey{right}}
	for name, start := range map[string]func(testing.TB, testpeer.Authority) *testpeer.Server{
		"BIND": testpeer.BIND, "Knot": testpeer.Knot, "PowerDNS": testpeer.PowerDNS,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := start(t, site)
			with := func(file string) probed {
				return startProbed(t, server.Addr, settings{"UPSTREAM_TSIG_KEY": file, "POLICY": "grant *.hosts." + zone + " self . A;"})
			}
			with(testpeer.NewTSIGKey("other", right.Algorithm).File(t)).wantRejectedBy(t, "UPSTREAM")

			file := testpeer.NewTSIGKey(right.Name, right.Algorithm).File(t)
			proxy := with(file)
			proxy.wantRejectedBy(t, "UPSTREAM")
			testpeer.NoError(t, os.Rename(right.File(t), file))
			proxy.Signal(syscall.SIGHUP)
			proxy.wantReady(t)

			server.Kill()
			proxy.wantReady(t)
			with(right.File(t)).wantReady(t)
		})
	}
}

func TestAWrongRedisPasswordKeepsANewProxyUnready(t *testing.T) {
	t.Parallel()
	redis, upstream := testpeer.Redis(t, "--requirepass", "right"), testpeer.FreeAddr(t)
	with := func(user string) probed {
		return startProbed(t, upstream, settings{"REPLAY_STORE": "redis://" + user + redis.Addr.String()})
	}
	good, wrong := with(":right@"), with(":wrong@")
	good.wantReady(t)
	wrong.wantRejectedBy(t, "REPLAY_STORE")
	with("").wantRejectedBy(t, "REPLAY_STORE")

	redis.Kill()
	with(":wrong@").wantReady(t) // Nothing can tell it that the password is wrong.
	good.wantReady(t)
	wrong.wantRejectedBy(t, "REPLAY_STORE")
}

func TestKeysThatTheGatewayDoesNotShareKeepANewSidecarUnready(t *testing.T) {
	t.Parallel()
	host, upstream := gateway.In(wire.SIGZERO), startGateway(t, bind.serve(t).Addr, gateway.AsHost(t)).Addr
	with := func(ours, theirs credential) probed {
		return startProbed(t, upstream, ours.AsSigner(t), testpeer.Trusting(t, theirs), settings{"UPSTREAM_SIGNER": host.Name, "UPSTREAM_SIGN_QUERIES": "true"})
	}
	with(sidecar, host).wantReady(t)
	with(testpeer.NewCredential(sidecar.Name, wire.SIGZERO), host).wantRejectedBy(t, "UPSTREAM")
	with(sidecar, testpeer.NewCredential(host.Name, wire.SIGZERO)).wantRejectedBy(t, "UPSTREAM")
}

func TestASilentUpstreamBlocksNoStart(t *testing.T) {
	t.Parallel()
	key := testpeer.NewTSIGKey("gateway", "hmac-sha256").File(t)
	startProbed(t, testpeer.NewMock(t, testpeer.Drop).Addr, settings{"UPSTREAM_TSIG_KEY": key, "UPSTREAM_TIMEOUT": "1s"}).wantReady(t)
}

func TestTheUpstreamsRcodesAreCounted(t *testing.T) {
	t.Parallel()
	gateway := startProxy(t, bind.serve(t).Addr)
	sidecar := startProbed(t, gateway.Addr, settings{"POLICY": "grant 127.0.0.1 subdomain k8s." + zone + ";"})
	client := tcp(t, sidecar.Server)
	client.Expect(testpeer.Update(zone, "add www.k8s A 192.0.2.1"), "REFUSED") // by the gateway
	client.Expect(testpeer.Update(zone, "add www A 192.0.2.1"), "REFUSED")     // by the sidecar
	client.Expect(testpeer.Query("absent."+zone, dns.TypeA), "NXDOMAIN")

	metrics := testpeer.Must(testpeer.Scrape(sidecar.web))
	for series, want := range map[string]float64{
		`sig0proxy_forwarded_total{kind="privileged",rcode="REFUSED"}`: 1,
		`sig0proxy_forwarded_total{kind="query",rcode="NXDOMAIN"}`:     1,
		`sig0proxy_forwarded_total`:                                    2,
	} {
		if got := metrics.Sum(series); got != want {
			t.Errorf("%s is %v, want %v", series, got, want)
		}
	}
}

func TestAReplacementWaitsForTheStateFile(t *testing.T) {
	t.Parallel()
	upstream, state := bind.serve(t), settings{"STATE_DIR": t.TempDir()}
	old := startProxy(t, upstream.Addr, state)
	replace := func(timeout string) *testpeer.Process {
		all := testpeer.Merged(state, settings{"UPSTREAM": upstream.Addr.String(), "LISTEN": testpeer.FreeAddr(t).String(), "SHUTDOWN_TIMEOUT": timeout})
		return testpeer.Start(t, all.Command(t))
	}
	patient, hasty := replace("1h"), replace("1ms")
	if code := hasty.Wait(); code != 1 {
		t.Errorf("past its limit, it exits with %d", code)
	}
	testpeer.Contains(t, hasty.Log(), "locked by another process")
	patient.AwaitLog(t, "waiting for another process to close the state file")
	old.Stop()
	patient.AwaitLog(t, `"message":"serving"`)
}
