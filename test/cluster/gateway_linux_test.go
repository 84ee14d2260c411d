package cluster

import (
	"net"
	"net/netip"
	"os/exec"
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const (
	gatewayPods = "pods -l app.kubernetes.io/name=sig0proxy,app.kubernetes.io/instance=sig0proxy"
	twoReplicas = "{replicaCount: 2, replayStore: {existingSecret: gateway-redis}}"
)

// installGateway follows docs/guides/kubernetes.md as far as "helm test", with more values.
func (s *site) installGateway(values string) {
	s.t.Helper()
	s.write("more.yaml", values)
	install, _, _ := strings.Cut(recipes(s.t, "guides/kubernetes.md", "")[0], "\nhelm test")
	s.MustRun(install + " -f more.yaml")
	s.awaitService("sig0proxy")
}

// installRelease is installGateway with the chart and the image of the last release.
func (s *site) installRelease(values string) {
	s.t.Helper()
	s.MustRun("mv helm current; git -C " + built(s.t, "..") + " archive " + release + " helm | tar -x; " +
		`sed -i 's/^appVersion:.*/appVersion: "` + release + `"/' helm/sig0proxy/Chart.yaml`)
	s.installGateway(values)
	s.MustRun("rm -r helm; mv current helm")
}

// upgradeCommand returns the recipe for an upgrade with these changes.
func (s *site) upgradeCommand(changes string) string {
	s.t.Helper()
	s.write("changes.yaml", changes)
	return strings.TrimSpace(recipes(s.t, "guides/kubernetes-upgrade.md", "")[0])
}

func (s *site) upgrade(changes string) {
	s.t.Helper()
	s.MustRun(s.upgradeCommand(changes))
}

// pods describes the gateway's pods, such that a replacement or a restart changes the text.
func (s *site) pods() string {
	s.t.Helper()
	return s.get(gatewayPods, `{range .items[*]}{.metadata.name} {.status.containerStatuses[0].restartCount}{"\n"}{end}`)
}

// awaitPods waits until old pods have gone, and just n are left.
func (s *site) awaitPods(n int) {
	s.t.Helper()
	s.await("the old pods to go", func() bool { return strings.Count(s.pods(), "\n") == n })
}

func (s *site) service(name string) netip.AddrPort {
	s.t.Helper()
	return netip.MustParseAddrPort(s.get("service "+name, "{.spec.clusterIP}:{.spec.ports[0].port}"))
}

// awaitService waits for the node's rules, which follow a moment after a pod is ready.
func (s *site) awaitService(name string) {
	s.t.Helper()
	address := s.service(name)
	s.await("the Service "+name, func() bool {
		return strings.Contains(testpeer.Dig(s.t, address, "+tcp", "+timeout=2", zone, "SOA"), "status:")
	})
}

// startValkey starts one beside the primary, and puts its URL in the Secret gateway-redis.
func (s *site) startValkey() (*testpeer.Process, netip.AddrPort) {
	s.t.Helper()
	address := netip.AddrPortFrom(s.primary.Addr.Addr(), 6379)
	valkey := testpeer.Start(s.t, exec.Command("valkey-server", "--bind", address.Addr().String(),
		"--requirepass", "right", "--dir", s.t.TempDir(), "--appendonly", "yes"))
	valkey.AwaitLog(s.t, "Ready to accept connections")
	s.MustRun("kubectl create secret generic gateway-redis --from-literal=url=redis://:right@" + address.String())
	return valkey, address
}

// wantUpdated has the client of docs/guides/gateway.md set its address through a gateway.
func (s *site) wantUpdated(gateway netip.AddrPort, address string, flags ...string) {
	s.t.Helper()
	const name = "a.hosts." + zone
	key := strings.TrimSpace(s.MustRun(`echo "$PWD"/Ka.*.private`))
	script := "zone " + zone + "\ndelete " + name + " A\nadd " + name + " 60 A " + address
	s.want("nsupdate", testpeer.Nsupdate(s.t, gateway, script, append(flags, "-k", key)...), "")
	s.want("the zone", s.inZone(name, "A"), address)
}

func TestTheGuideInstallsAGateway(t *testing.T) {
	s := newSite(t)
	s.MustRun(recipes(t, "guides/kubernetes.md", "")[0])
	s.MustRun("kubectl exec deploy/sig0proxy -- sig0proxy check")
	s.wantUpdated(s.service("sig0proxy"), "203.0.113.1")
	s.wantUpdated(s.service("sig0proxy"), "203.0.113.2", "-v")

	pod := testpeer.MustDig(t, netip.MustParseAddrPort("10.96.0.10:53"), "+short", "sig0proxy-metrics."+s.namespace+".svc.cluster.local")
	metrics, err := testpeer.Scrape(net.JoinHostPort(strings.TrimSpace(pod), "8053"))
	testpeer.NoError(t, err)
	if metrics["sig0proxy_replay_store_up"] != 1 {
		t.Errorf("the metrics are %v", metrics)
	}
}

func TestHelmTestFindsFaults(t *testing.T) {
	s := newSite(t)
	// A gateway that refuses the test's query has no fault.
	s.installGateway("settings: {REQUIRE_SIGNED: true, ALLOW_FROM: none}")
	testpeer.Contains(t, s.MustRun("helm test sig0proxy --logs"), "reachable")

	s.MustRun(`kubectl patch service sig0proxy -p '{"spec": {"selector": {"no": "pod"}}}'`)
	testpeer.Contains(t, s.mustFail("helm test sig0proxy"), "sig0proxy-test-service-", "sig0proxy."+s.namespace+".svc")

	s.MustRun(`tsig-keygen gateway-key > wrong.key
		kubectl create secret generic gateway-tsig --from-file=tsig.key=wrong.key --dry-run=client -o yaml | kubectl replace -f -`)
	testpeer.Contains(t, s.mustFail("helm test sig0proxy"), "BADSIG")
}

func TestTheChartsReadmeInstallsAForwarder(t *testing.T) {
	s := newSite(t)
	s.MustRun(testpeer.Fences(testpeer.ReadFile(t, s.Dir, "helm/sig0proxy/README.md"), "sh")[0])
	testpeer.Contains(t, testpeer.MustDig(t, s.service("sig0proxy"), "www."+zone), webAddress)
}
