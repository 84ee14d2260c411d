package ship

import (
	"path/filepath"
	"reflect"
	"slices"
	"syscall"
	"testing"

	corev1 "k8s.io/api/core/v1"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const (
	gatewayValues = "--values=" + chart + "/ci/gateway-values.yaml"
	udp, tcp      = corev1.ProtocolUDP, corev1.ProtocolTCP
)

func TestChartExamplesServe(t *testing.T) {
	scenarios := map[string]func(*testing.T, *cluster, manifest){
		"gateway-values.yaml":       gatewayServes,
		"gateway-redis-values.yaml": redisGatewayServes,
		"registrar-values.yaml":     registrarServes,
		"resolver-values.yaml":      resolverServes,
		"workloads-values.yaml":     workloadsGatewayServes,
	}
	for _, path := range glob(t, chart, "ci", "*") {
		t.Run(filepath.Base(path), func(t *testing.T) {
			scenario := scenarios[filepath.Base(path)]
			if scenario == nil {
				t.Fatal("this example has no scenario")
			}
			mustHelm(t, "lint", "--strict", chart, "--values", path)
			m := render(t, chart, "--values", path)
			wantWired(t, m)
			scenario(t, newCluster(t), m)
		})
	}
}

func gatewayServes(t *testing.T, c *cluster, m manifest) {
	p := c.install(t, m)
	c.wantGateway(t, p.through(t, m, 53, udp))
	testpeer.Contains(t, testpeer.MustDig(t, p.through(t, m, 53, tcp), "+tcp", "www."+zone), webAddress)
	if !p.passes(t, p.container.ReadinessProbe) {
		t.Fatal("the pod is not ready")
	}

	p.Signal(syscall.SIGTERM)
	testpeer.Eventually(t, "the pod to turn unready", func() bool { return !p.passes(t, p.container.ReadinessProbe) })
	testpeer.Contains(t, testpeer.MustDig(t, p.through(t, m, 53, udp), "www."+zone), webAddress)
	if code := p.Wait(); code != 0 {
		t.Errorf("exit code %d after SIGTERM", code)
	}
}

func redisGatewayServes(t *testing.T, c *cluster, m manifest) {
	const password = "only-in-the-secret"
	redis := testpeer.Redis(t, "--requirepass", password)
	certificate := testpeer.SelfSigned(t, "gateway."+zone)
	dhcp, pinned := testpeer.NewTSIGKey("dhcp", "hmac-sha256"), testpeer.NewKeyPair(t, "pinned.hosts."+zone, "ED25519")
	c.secrets["gateway-redis"] = entries{"url": "redis://:" + password + "@redis.default.svc.cluster.local:" + redis.Port()}
	c.secrets["gateway-tls"] = entries{"tls.crt": testpeer.ReadFile(t, certificate.File), "tls.key": testpeer.ReadFile(t, certificate.KeyFile)}
	c.secrets["gateway-clients"] = entries{"dhcp.key": dhcp.Statement()}
	c.configMaps["gateway-trusted-keys"] = entries{"pinned.key": pinned.Record}
	c.configMaps["gateway-policy"] = entries{"policy.conf": "grant *.hosts.example.test self . A AAAA; grant dhcp zonesub A;"}

	p := c.install(t, m)
	dns := p.through(t, m, 53, udp)
	c.wantGateway(t, dns)
	c.wantApplied(t, dns, "printer."+zone, "A", newAddress, "-k", dhcp.File(t))
	c.wantApplied(t, dns, "pinned.hosts."+zone, "A", newAddress, "-k", pinned.Private)
	testpeer.Contains(t, testpeer.MustRun(t, "", "redis-cli", "-h", localhost, "-p", redis.Port(), "-a", password, "keys", "*"), "{sig0proxy}:mark:")

	for port, option := range map[int32]string{853: "+tls", 443: "+https"} {
		testpeer.Contains(t, testpeer.MustDig(t, p.through(t, m, port, tcp), option, "+tls-ca="+certificate.File, "+tls-hostname=gateway."+zone, "www."+zone), webAddress)
	}
	testpeer.Contains(t, testpeer.MustKdig(t, p.through(t, m, 853, udp), "+tls-ca="+certificate.File, "+tls-hostname=gateway."+zone, "+quic", "www."+zone), webAddress)
	testpeer.Contains(t, p.scrape(t, m), "sig0proxy_replay_store_up 1")
	if got := only(t, m.prometheusRules).Spec; !reflect.DeepEqual(got, readAlerts(t)) {
		t.Errorf("the PrometheusRule differs from alerts.yaml: %+v", got)
	}
	if got := m.dnsService(t).Spec.ExternalTrafficPolicy; got != corev1.ServiceExternalTrafficPolicyLocal {
		t.Errorf("externalTrafficPolicy is %q, which hides clients' addresses", got)
	}
}

func resolverServes(t *testing.T, c *cluster, m manifest) {
	c.startGateway(t)
	p := c.install(t, m)
	testpeer.Contains(t, testpeer.MustDig(t, p.through(t, m, 53, udp), "www."+zone), webAddress)
	testpeer.Contains(t, testpeer.MustDig(t, p.through(t, m, 53, tcp), "+tcp", "www."+zone), webAddress)
	c.wantRefused(t, p.through(t, m, 53, udp), "app.k8s."+zone, "A", newAddress)

	c.configMaps["gateway-key"] = entries{"gateway.key": testpeer.NewKeyPair(t, "gateway."+zone, "ED25519").Record}
	c.syncVolumes(t, p)
	p.AwaitLog(t, `"message":"reloaded"`)
	testpeer.Contains(t, testpeer.MustDig(t, p.through(t, m, 53, tcp), "+tcp", "+timeout=20", "ns."+zone), "SERVFAIL")
}

func TestUpgradeOfPolicyAndKeysNeedsNoRestart(t *testing.T) {
	c := newCluster(t)
	pinned := testpeer.NewKeyPair(t, "pinned.test", "ED25519")
	before := render(t, chart, gatewayValues, "--set-literal=keys.trusted="+c.sidecarKey.Record)
	after := render(t, chart, gatewayValues, "--set-literal=keys.trusted="+pinned.Record, "--set-literal=policy.rules=grant pinned.test zonesub A;")
	if !reflect.DeepEqual(before.deployments, after.deployments) {
		t.Fatal("the Deployment changed")
	}
	p := c.install(t, before)
	dns := p.through(t, before, 53, udp)
	c.wantRefused(t, dns, "new."+zone, "A", newAddress, "-k", pinned.Private)

	c.apply(t, after)
	c.syncVolumes(t, p)
	p.Await(t, "the new policy and key to apply", func() bool {
		return addRecord(t, dns, "new."+zone, "A", newAddress, []string{"-k", pinned.Private}) == ""
	})
	c.wantRefused(t, dns, laptop, "A", newAddress, "-k", c.laptopKey.Private)
}

func TestValuesReachThePod(t *testing.T) {
	m := render(t, chart, gatewayValues, "--values=testdata/every-values.yaml")
	wantWired(t, m)
	spec := only(t, m.deployments).Spec.Template.Spec
	container := proxyContainer(t, spec)
	for _, want := range []corev1.EnvVar{
		{Name: "SIG0PROXY_CACHE_SIZE", Value: "1000000"},
		{Name: "SIG0PROXY_ALGORITHMS", Value: "13,15"},
		{Name: "SIG0PROXY_REQUIRE_SIGNED", Value: "false"},
		{Name: "SIG0PROXY_TRUSTED_KEYS", Value: "/etc/sig0proxy/trusted,/etc/sig0proxy/more-trusted"},
		{Name: "SIG0PROXY_REPLAY_STORE", Value: "redis://127.0.0.1:6379/1"},
		{Name: "SIG0PROXY_LOG_LEVEL", Value: "debug"},
		{Name: "SIG0PROXY_DNSSEC", Value: "off"},
		{Name: "SIG0PROXY_TRANSFER_DIGEST", Value: "off"},
	} {
		if !slices.Contains(container.Env, want) {
			t.Errorf("no %s=%s in %v", want.Name, want.Value, container.Env)
		}
	}
	testpeer.Contains(t, container.Image, "registry.example.test/sig0proxy@sha256:")
	if spec.PriorityClassName == "" || spec.Affinity == nil || len(spec.NodeSelector)*len(spec.Tolerations)*len(spec.ImagePullSecrets) == 0 {
		t.Errorf("a scheduling value is missing from %+v", spec)
	}

	c := newCluster(t)
	c.secrets["lab-tsig"] = c.secrets["gateway-tsig"]
	p := c.install(t, m)
	testpeer.Contains(t, testpeer.MustDig(t, p.through(t, m, 5353, udp), "www."+zone), webAddress)
}

func TestValuesInTheManualRender(t *testing.T) {
	for _, page := range []string{
		"guides/kubernetes-outside.md", "guides/kubernetes-replicas.md", "guides/kubernetes-volume.md",
		"guides/monitoring.md", "reference/chart.md",
	} {
		t.Run(page, func(t *testing.T) {
			values := only(t, testpeer.Fences(testpeer.ReadFile(t, checkout, "docs", page), "yaml"))
			wantWired(t, render(t, chart, gatewayValues, valuesFlag(t, values)))
		})
	}
}
