package cluster

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestAnUpgradeFromTheReleaseFailsNoUpdate(t *testing.T) {
	s := newSite(t)
	s.startValkey()
	s.installRelease(twoReplicas)
	const images = "{.items[*].spec.containers[0].image}"
	s.want("the images", s.get(gatewayPods, images), repository+":"+release+" "+repository+":"+release)
	s.whileUpdating(func() {
		s.upgrade("{}")
		s.awaitPods(2)
	})
	s.want("the images", s.get(gatewayPods, images), repository+":0.1.0 "+repository+":0.1.0")
}

// wantRolledBack checks that an upgrade fails, and that the pods from before it serve throughout.
func (s *site) wantRolledBack(changes string) {
	s.t.Helper()
	before := s.pods()
	s.whileUpdating(func() {
		testpeer.Contains(s.t, s.mustFail(s.upgradeCommand(changes)+" --timeout 60s"), "has been rolled back")
		s.awaitPods(2)
	})
	s.want("the pods", s.pods(), before)
	// The new pod ran, and said that it was not ready.
	testpeer.Contains(s.t, s.MustRun("kubectl events"), "statuscode: 503")
}

func TestAWrongRedisPasswordReplacesNoPod(t *testing.T) {
	s := newSite(t)
	_, valkey := s.startValkey()
	s.installGateway(twoReplicas)
	s.MustRun("kubectl create secret generic wrong --from-literal=url=redis://:wrong@" + valkey.String())
	s.wantRolledBack("replayStore: {existingSecret: wrong}")
}

func TestAWrongTSIGSecretReplacesNoPod(t *testing.T) {
	s := newSite(t)
	s.startValkey()
	s.installGateway(twoReplicas)
	s.MustRun("tsig-keygen gateway-key > wrong.key; kubectl create secret generic wrong --from-file=tsig.key=wrong.key")
	s.wantRolledBack("keys: {upstreamTSIGSecret: wrong}")
}

func TestAnOutageLeavesPodsReadyAndBlocksNoStart(t *testing.T) {
	s := newSite(t)
	valkey, _ := s.startValkey()
	s.installGateway(twoReplicas)
	pod := s.get(gatewayPods, "{.items[0].status.podIP}") + ":8053"
	valkey.Kill()
	s.primary.Kill()
	s.await("the pod to notice", func() bool {
		metrics, err := testpeer.Scrape(pod)
		return err == nil && metrics["sig0proxy_replay_store_up"]+metrics.Sum("sig0proxy_upstream_up") == 0
	})
	if status, body := testpeer.Get(pod, "/readyz"); status != 200 {
		t.Errorf("/readyz: %d %s", status, body)
	}
	s.upgrade("settings: {CACHE_SIZE: 10}")
}

func TestFaultyValuesChangeNothing(t *testing.T) {
	s := newSite(t)
	s.installGateway("{}")
	describe := func() string {
		return s.pods() + s.get("configmap sig0proxy-policy", "{.metadata.resourceVersion} {.data}")
	}
	before := describe()
	for changes, why := range map[string]string{
		"policy: {rules: 'grant *.hosts.example.test slef . A;'}": "is not a rule type",
		"keys: {trusted: not a record}":                           "trusted.keys",
		"settings: {UPSTREAM_TIMEOUT: soon}":                      "is not a length of time",
		"settings: {UPSTREAM_TIMOUT: 1s}":                         "no such setting",
	} {
		testpeer.Contains(t, s.mustFail(s.upgradeCommand(changes)), why)
		s.want("after "+changes, describe(), before)
	}
	s.MustRun("kubectl delete " + gatewayPods + "; kubectl wait --for condition=Ready --timeout 5m " + gatewayPods)
	s.awaitService("sig0proxy")
	s.wantUpdated(s.service("sig0proxy"), "203.0.113.1")

	s.upgrade("policy: {rules: 'grant *.hosts.example.test self . A;'}")
	s.want("what the checks left", s.MustRun("kubectl get pods,configmaps -o name | grep -e -check || true"), "")
}

func TestRotatingKeysFailsNoUpdate(t *testing.T) {
	s := newSite(t)
	s.startValkey()
	s.installGateway(twoReplicas)
	steps := recipes(t, "guides/kubernetes-rotate-keys.md", "")
	s.MustRun(steps[0])
	s.publish(s.MustRun("cat host-2/K*.key"))
	next := s.readTSIGKey("gateway-2.key")
	s.acceptKeys(s.tsig, next)
	s.whileUpdating(func() {
		s.MustRun(steps[1])
		s.awaitPods(2)
	})

	s.acceptKeys(next)
	s.MustRun("kubectl delete secret gateway-host-key gateway-tsig")
	s.MustRun(fmt.Sprintf("printf 'add a.hosts.example.test 60 A 203.0.113.1\\nsend\\n' | sig0proxy update @%s -k Ka.*.private --trust host-2/K*.key", s.service("sig0proxy")))
	s.want("the zone", s.inZone("a.hosts."+zone, "A"), "203.0.113.1")
}

// acceptKeys replaces the primary with one that has the same records, and just these keys.
func (s *site) acceptKeys(keys ...testpeer.TSIGKey) {
	s.t.Helper()
	records := testpeer.MustDig(s.t, s.primary.Addr, "-k", s.tsig.File(s.t), "+noall", "+answer", "+onesoa", zone, "AXFR")
	s.primary.Stop()
	s.tsig = keys[0]
	s.primary = testpeer.BIND(s.t, testpeer.Authority{
		Addr: s.primary.Addr, Keys: keys, Quiet: true,
		Zones: []testpeer.Zone{{Name: zone, File: testpeer.WriteFile(s.t, s.t.TempDir(), "zone", records)}},
	})
}

func TestChangingToANodePort(t *testing.T) {
	values := testpeer.Fences(guide(t, "guides/kubernetes-outside.md", ""), "yaml")[0]
	wantServed := func(s *site, port uint16) {
		s.t.Helper()
		s.want("the ports", s.get("service sig0proxy", "{.spec.ports[*].nodePort}"), fmt.Sprint(port, port))
		node := netip.AddrPortFrom(netip.MustParseAddr(nodeAddress), port)
		for _, transport := range []string{"+tcp", "+notcp"} {
			s.await("an answer", func() bool {
				return strings.Contains(testpeer.Dig(s.t, node, transport, "+timeout=2", "www."+zone), webAddress)
			})
		}
	}
	t.Run("server-side apply", func(t *testing.T) {
		s := newSite(t)
		s.installGateway("{}")
		s.upgrade(values)
		wantServed(s, 30053)
	})
	t.Run("client-side patch", func(t *testing.T) {
		s := newSite(t)
		s.Local = append(s.Local, "helm install", "helm install --server-side=false", "30053", "30054")
		s.installGateway("{}")
		_, advice, _ := strings.Cut(s.mustFail(s.upgradeCommand(values)), "upgrade again:")
		s.MustRun(advice)
		s.upgrade(values)
		wantServed(s, 30054)
	})
}

func TestTheUsualValuesReachThePod(t *testing.T) {
	s := newSite(t)
	s.startValkey()
	s.installGateway("{}")
	s.upgrade(`
commonLabels: {team: dns}
serviceAccount: {create: true}
minReadySeconds: 2
dnsPolicy: Default
extraEnv: [{name: POD, valueFrom: {fieldRef: {fieldPath: metadata.name}}}]
replayStore: {existingSecret: gateway-redis}
settings:
  DNSSEC: off
  TRANSFER_DIGEST: off
  LOG_LEVEL: off
  # This takes no "$", so the pod starts only if that is replaced.
  REPLAY_STORE_NAMESPACE: $(POD)
`)
	s.awaitPods(1)
	s.want("the pod", s.get(gatewayPods, "{.items[0].metadata.labels.team} {.items[0].spec.serviceAccountName} {.items[0].spec.dnsPolicy}"), "dns sig0proxy Default")
	s.want("minReadySeconds", s.get("deployment sig0proxy", "{.spec.minReadySeconds}"), "2")
	s.want("the log", s.MustRun("kubectl logs deploy/sig0proxy"), "")
	s.awaitService("sig0proxy")
	s.wantUpdated(s.service("sig0proxy"), "203.0.113.1")
}

func TestServingOnTheNodesNetwork(t *testing.T) {
	s := newSite(t)
	s.startValkey()
	s.MustRun("kubectl label namespace " + s.namespace + " pod-security.kubernetes.io/enforce-")
	s.installGateway("{hostNetwork: true, replayStore: {existingSecret: gateway-redis}}")
	// The only node's ports are taken until the old pod has stopped.
	s.upgrade("settings: {CACHE_SIZE: 10}")
	s.wantUpdated(netip.MustParseAddrPort(nodeAddress+":5300"), "203.0.113.1")
}
