package ship

import (
	"cmp"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/utils/ptr"
	"sigs.k8s.io/yaml"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestSidecarExamplesServe(t *testing.T) {
	scenarios := map[string]func(t *testing.T, c *cluster, dir string){
		"external-dns": externalDNSServes,
		"cert-manager": certManagerServes,
		"pod-resolver": podResolverServes,
		"parent-chart": parentChartServes,
		"pod-names":    podNamesServes,
	}
	for _, dir := range glob(t, checkout, "examples", "*") {
		t.Run(filepath.Base(dir), func(t *testing.T) {
			scenario := scenarios[filepath.Base(dir)]
			if scenario == nil {
				t.Fatal("this example has no scenario")
			}
			c := newCluster(t)
			c.startGateway(t)
			scenario(t, c, dir)
		})
	}
}

// startSidecar also checks that DNS is served at dns, and not at the pod's address.
func (c *cluster) startSidecar(t *testing.T, spec corev1.PodSpec, dns netip.AddrPort) {
	t.Helper()
	wantTimeToStop(t, spec)
	c.start(t, spec)
	testpeer.Contains(t, testpeer.MustDig(t, dns, "www."+zone), webAddress)
	if conn, err := net.Dial("tcp", at(podHost, dns.Port()).String()); err == nil {
		conn.Close()
		t.Error("other pods can reach the sidecar's DNS")
	}
}

func wantNativeSidecar(t *testing.T, spec corev1.PodSpec) {
	t.Helper()
	if first := spec.InitContainers[0]; first.Name != "sig0proxy" || ptr.Deref(first.RestartPolicy, "") != corev1.ContainerRestartPolicyAlways {
		t.Error("the first init container is not a native sig0proxy sidecar")
	}
}

func externalDNSServes(t *testing.T, c *cluster, dir string) {
	values := decodeFile[struct {
		Provider       map[string]string  `json:"provider"`
		DomainFilters  []string           `json:"domainFilters"`
		TXTOwnerID     string             `json:"txtOwnerId"`
		TXTPrefix      string             `json:"txtPrefix"`
		Policy         string             `json:"policy"`
		ExtraArgs      []string           `json:"extraArgs"`
		InitContainers []corev1.Container `json:"initContainers"`
		ExtraVolumes   []corev1.Volume    `json:"extraVolumes"`
	}](t, filepath.Join(dir, "values.yaml"))
	flags := map[string]string{}
	for _, arg := range values.ExtraArgs {
		name, value, _ := strings.Cut(arg, "=")
		flags[name] = value
	}
	dns, err := netip.ParseAddrPort(net.JoinHostPort(flags["--rfc2136-host"], flags["--rfc2136-port"]))
	testpeer.NoError(t, err)
	spec := corev1.PodSpec{InitContainers: values.InitContainers, Volumes: values.ExtraVolumes}
	wantNativeSidecar(t, spec)
	c.startSidecar(t, spec, dns)

	// What external-dns does: a record and its ownership TXT over TCP, and a transfer to read them back.
	domain := only(t, values.DomainFilters)
	prefix := cmp.Or(strings.ReplaceAll(values.TXTPrefix, "%{record_type}", "a"), "a-")
	for _, name := range []string{"app." + domain, domain} {
		c.wantApplied(t, dns, name, "A", newAddress, "-v")
		c.wantApplied(t, dns, prefix+name, "TXT", "heritage=external-dns", "-v")
	}
	testpeer.Contains(t, testpeer.MustDig(t, dns, flags["--rfc2136-zone"], "AXFR"), "heritage=external-dns")
	c.wantRefused(t, dns, "www."+zone, "A", newAddress, "-v")
}

// An rfc2136Solver is the part of a ClusterIssuer that concerns the sidecar.
type rfc2136Solver struct {
	Nameserver                 netip.AddrPort
	TSIGKeyName, TSIGAlgorithm string
	TSIGSecretSecretRef        struct{ Name, Key string }
}

func certManagerServes(t *testing.T, c *cluster, dir string) {
	values := decodeFile[struct {
		ExtraContainers []corev1.Container `json:"extraContainers"`
		Volumes         []corev1.Volume    `json:"volumes"`
	}](t, filepath.Join(dir, "values.yaml"))
	var issuer struct {
		Spec struct {
			ACME struct {
				Solvers []struct {
					DNS01 struct{ RFC2136 rfc2136Solver }
				}
			}
		}
	}
	testpeer.NoError(t, yaml.Unmarshal([]byte(testpeer.ReadFile(t, dir, "issuer.yaml")), &issuer))
	solver := only(t, issuer.Spec.ACME.Solvers).DNS01.RFC2136
	secret := testpeer.NewTSIGKey("cert-manager", "hmac-sha256").Secret
	c.secrets["sig0proxy-tsig"] = entries{"secret": secret, "tsig.key": "hmac-sha256:cert-manager:" + secret}
	c.startSidecar(t, corev1.PodSpec{Containers: values.ExtraContainers, Volumes: values.Volumes}, solver.Nameserver)

	ref := solver.TSIGSecretSecretRef
	key := "-y" + strings.Replace(solver.TSIGAlgorithm, "HMAC", "hmac-", 1) + ":" + solver.TSIGKeyName + ":" + c.secrets[ref.Name][ref.Key]
	c.wantRefused(t, solver.Nameserver, "_acme-challenge.k8s."+zone, "TXT", "unsigned")
	c.wantRefused(t, solver.Nameserver, "other.k8s."+zone, "TXT", "token", key)
	c.wantApplied(t, solver.Nameserver, "_acme-challenge.k8s."+zone, "TXT", "token", key)
}

func podResolverServes(t *testing.T, c *cluster, dir string) {
	spec := decodeFile[corev1.Pod](t, filepath.Join(dir, "pod.yaml")).Spec
	wantNativeSidecar(t, spec)
	dns := at(only(t, spec.DNSConfig.Nameservers), 53)
	c.startSidecar(t, spec, dns)
	testpeer.Contains(t, testpeer.MustDig(t, dns, "+short", "redis.default.svc.cluster.local"), localhost)
	c.wantRefused(t, dns, "app.k8s."+zone, "A", newAddress)
}

// buildParentChart returns a copy, since helm writes the dependency into the chart.
func buildParentChart(t *testing.T) string {
	t.Helper()
	top := t.TempDir()
	parent := filepath.Join(top, "examples/parent-chart")
	testpeer.NoError(t, os.CopyFS(parent, os.DirFS(filepath.Join(checkout, "examples/parent-chart"))))
	testpeer.NoError(t, os.CopyFS(filepath.Join(top, "helm/sig0proxy"), os.DirFS(chart)))
	mustHelm(t, "dependency", "update", "--skip-refresh", parent)
	return parent
}

func parentChartServes(t *testing.T, c *cluster, _ string) {
	parent := buildParentChart(t)
	mustHelm(t, "lint", "--strict", parent)

	m := render(t, parent)
	if len(m.services)+len(m.budgets) > 0 {
		t.Error("a sidecar has no use for a Service or a disruption budget")
	}
	only(t, render(t, parent, "--is-upgrade").hooks)
	if len(render(t, parent, "--is-upgrade", "--set=sig0proxy.checks.beforeUpgrade=auto").hooks) > 0 {
		t.Error("a dependency checks upgrades without being asked to")
	}
	spec, dns := only(t, m.deployments).Spec.Template.Spec, at(localhost, 5300)
	wantNativeSidecar(t, spec)
	c.apply(t, m)
	c.startSidecar(t, spec, dns)
	c.wantApplied(t, dns, "app.k8s."+zone, "A", newAddress)

	spec = only(t, render(t, parent, "--set=sig0proxy.ports.dns=53,sig0proxy.ports.http=8054").deployments).Spec.Template.Spec
	c.startSidecar(t, spec, at(localhost, 53))
}
