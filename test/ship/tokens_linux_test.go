package ship

import (
	"cmp"
	"crypto/tls"
	"fmt"
	"maps"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const (
	workloadsValues = "--values=" + chart + "/ci/workloads-values.yaml"
	// apiAudience is that of a token for which a pod names none.
	apiAudience = "https://kubernetes.default.svc"
	// Every pod here has this name and namespace.
	podName, podNamespace = "web-1", "shop"
)

// projected returns the files of a volume with several sources.
func (c *cluster) projected(t *testing.T, spec corev1.PodSpec, sources []corev1.VolumeProjection) entries {
	t.Helper()
	files := entries{}
	for _, source := range sources {
		if request := source.ServiceAccountToken; request != nil {
			claims := testpeer.ServiceAccount(podNamespace, cmp.Or(spec.ServiceAccountName, "default"))
			files[request.Path] = c.apiServer.Token(claims.With("aud", cmp.Or(request.Audience, apiAudience)))
			continue
		}
		data := c.configMaps[source.ConfigMap.Name]
		if data == nil {
			t.Fatalf("there is no ConfigMap %s", source.ConfigMap.Name)
		}
		maps.Copy(files, data)
	}
	return files
}

// startTokenGateway installs the chart's gateway for workloads. Its port for TLS is that of its Service.
func (c *cluster) startTokenGateway(t *testing.T) {
	t.Helper()
	c.install(t, render(t, chart, workloadsValues, "--set=ports.dns=5301,ports.http=8054,ports.tls=853,leases.min=1s"))
}

func workloadsGatewayServes(t *testing.T, c *cluster, m manifest) {
	gateway := c.install(t, m).through(t, m, 853, tcp)
	token := c.apiServer.TokenFile(t, testpeer.ServiceAccount(podNamespace, "web"))
	publish := func(name string) (string, error) {
		out, err := exec.Command(built(t, "bin/sig0proxy"), "publish", name, "@tls://"+gateway.String(), "--once", "--address", newAddress,
			"--token-file", token, "--trust", c.gatewayKey.Public).CombinedOutput()
		return string(out), err
	}
	if out, err := publish("web.shop.prod." + zone); err != nil || c.addressOf(t, "web.shop.prod."+zone) != newAddress {
		t.Errorf("its own name: %v: %s", err, out)
	}
	if out, err := publish("db.shop.prod." + zone); err == nil || c.addressOf(t, "db.shop.prod."+zone) != "" {
		t.Errorf("another's name: %s", out)
	}
	testpeer.Contains(t, *c.apiServer.Authorization.Load(), "Bearer eyJ")
}

func (s *site) addressOf(t *testing.T, name string) string {
	t.Helper()
	return strings.TrimSpace(testpeer.MustDig(t, s.primary.Addr, "+short", name, "A"))
}

func podNamesServes(t *testing.T, c *cluster, dir string) {
	const name = podName + ".web." + podNamespace + ".prod." + zone
	c.startTokenGateway(t)
	documents := documentStart.Split(testpeer.ReadFile(t, dir, "deployment.yaml"), -1)
	account := testpeer.Must(decodeStrict[corev1.ServiceAccount](documents[0]))
	spec := testpeer.Must(decodeStrict[appsv1.Deployment](documents[1])).Spec.Template.Spec
	if wantNativeSidecar(t, spec); spec.ServiceAccountName != account.Name {
		t.Errorf("the pods run as %q", spec.ServiceAccountName)
	}
	publish := func(flags ...string) *testpeer.Process {
		spec := spec.DeepCopy()
		spec.InitContainers[0].Args = append(spec.InitContainers[0].Args, flags...)
		_, cmd := c.prepare(t, *spec)
		p := testpeer.Start(t, cmd)
		p.Await(t, "the pod's name", func() bool { return c.addressOf(t, name) == newAddress })
		return p
	}

	p := publish()
	if p.Signal(syscall.SIGTERM); p.Wait() != 0 || c.addressOf(t, name) != "" {
		t.Error("the name has outlasted a pod that was stopped")
	}
	publish("--lease=5s").Kill()
	testpeer.Eventually(t, "the name of a lost pod to expire", func() bool { return c.addressOf(t, name) == "" })
}

func TestASidecarWithAToken(t *testing.T) {
	c := newCluster(t)
	c.startTokenGateway(t)
	parent := buildParentChart(t)
	m := render(t, parent, "--values", filepath.Join(parent, "token-values.yaml"))
	spec, dns := only(t, m.deployments).Spec.Template.Spec, at(localhost, 5300)
	if slices.ContainsFunc(spec.Volumes, func(v corev1.Volume) bool { return v.Secret != nil }) {
		t.Error("the pod needs a Secret")
	}
	c.apply(t, m)
	c.startSidecar(t, spec, dns)
	c.wantApplied(t, dns, "default.shop.prod."+zone, "A", newAddress)
	c.wantRefused(t, dns, "web.shop.prod."+zone, "A", newAddress)
}

func TestTheGatewayMayReachItsClustersKeys(t *testing.T) {
	values := testpeer.Fences(testpeer.ReadFile(t, checkout, "docs/guides/kubernetes-workloads.md"), "yaml")
	if m := render(t, chart, workloadsValues, "--set=networkPolicy.enabled=true"); len(m.roleBindings)+len(only(t, m.networkPolicies).Spec.Egress) > 0 {
		t.Error("there is a role binding or a limit on egress that nobody asked for")
	}

	m := render(t, chart, workloadsValues, valuesFlag(t, values[0]), valuesFlag(t, values[1]), "--namespace=dns")
	wantWired(t, m)
	binding, egress := only(t, m.roleBindings), only(t, m.networkPolicies).Spec.Egress
	subject := only(t, binding.Subjects)
	got := fmt.Sprintln(binding.Name, binding.RoleRef.Name, subject.Namespace, subject.Name == only(t, m.accounts).Name,
		only(t, egress[0].To).IPBlock.CIDR, only(t, egress[1].To).IPBlock.CIDR, only(t, egress[1].Ports).Port)
	if want := "dns:dns-sig0proxy system:service-account-issuer-discovery dns true 192.0.2.53/32 10.0.0.1/32 6443\n"; got != want {
		t.Errorf("got %swant %s", got, want)
	}
}

func TestChartRefusesTokensThatCannotWork(t *testing.T) {
	for values, why := range map[string]string{
		"trustCluster: {audience: ''}":                                "both identity and audience",
		"trustCluster: {identity: ''}":                                "both identity and audience",
		"trustCluster: {identity: {namespace: null}}":                 "/trustCluster/identity",
		"ports: {tls: 0}":                                             "never sent in the clear",
		"mode: sidecar":                                               "set token.audience",
		"networkPolicy: {enabled: true, egress: [{}]}":                "set trustCluster.apiServerNetworks",
		"trustCluster: {apiServerNetworks: [10.0.0.1]}":               "/trustCluster/apiServerNetworks",
		"settings: {ISSUERS_0_URL: 'https://a.test'}":                 "number your other issuers from 1",
		"token: {audience: a}":                                        "keys.upstreamTSIGSecret are both set",
		"{token: {audience: a}, settings: {UPSTREAM_TOKEN_FILE: /a}}": "UPSTREAM_TOKEN_FILE are both set",
		"token: {expirationSeconds: 60}":                              "/token/expirationSeconds",
	} {
		wantNoRender(t, why, workloadsValues, valuesFlag(t, values))
	}
	// An upgrade may reuse values that have neither.
	render(t, chart, gatewayValues, valuesFlag(t, "{trustCluster: null, token: null, networkPolicy: {enabled: true, egress: [{}]}}"), "--skip-tests=false")
}

// issuerFails takes what goes wrong with the issuer. A token with a new key then has the gateway ask it.
func issuerFails(fail func(*drill, *testpeer.Issuer)) func(*drill) func() {
	return func(d *drill) func() {
		issuer, secure := testpeer.NewIssuer(d), testpeer.FreeAddr(d)
		certificate := issuer.CA.Issue(d, localhost)
		issuer.TrustedBy(d.settings, "{sub}.ci."+zone)
		d.start(testpeer.Settings{"LISTEN": d.dns.String() + ",tls://" + secure.String(), "TLS_CERT": certificate.File, "TLS_KEY": certificate.KeyFile})
		d.awaitValue("sig0proxy_issuer_keys", 1)
		return func() {
			fail(d, issuer)
			issuer.Rotate()
			line := testpeer.NewLine(d, testpeer.Must(tls.Dial("tcp", secure.String(), &tls.Config{RootCAs: issuer.CA.Pool})))
			line.Expect(testpeer.NewCredential("job", wire.SIGZERO).SignWithToken(d.newUpdate(), issuer.Token(testpeer.Claims{"sub": "job"})), "SERVFAIL")
			d.awaitValue("sig0proxy_issuer_up", 0)
		}
	}
}

func issuerIsAway(_ *drill, issuer *testpeer.Issuer) { issuer.Away.Store(true) }

func issuerIsNotTrusted(d *drill, _ *testpeer.Issuer) {
	d.rewrite("ISSUERS_0_CA_FILE", testpeer.ReadFile(d, testpeer.NewCA(d).File))
}
