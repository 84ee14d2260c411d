package cluster

import (
	"fmt"
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const (
	withVolume = "{persistence: {enabled: true}, leases: {enabled: true}}"
	leased     = "a.hosts." + zone
)

// provideVolume does what a storage driver would for the gateway's claim.
func (s *site) provideVolume() {
	s.t.Helper()
	s.write("volume.yaml", fmt.Sprintf(`
apiVersion: v1
kind: PersistentVolume
metadata: {name: %[1]s}
spec:
  storageClassName: local
  capacity: {storage: 1Gi}
  accessModes: [ReadWriteOnce]
  claimRef: {namespace: %[1]s, name: sig0proxy-state}
  local: {path: /var/lib/%[1]s}
  nodeAffinity: {required: {nodeSelectorTerms: [{matchExpressions: [{key: kubernetes.io/hostname, operator: Exists}]}]}}
`, s.namespace))
	s.MustRun("mkdir /var/lib/" + s.namespace + "; kubectl create -f volume.yaml")
}

// lease adds an address under a lease of that many seconds.
func (s *site) lease(seconds int) {
	s.t.Helper()
	s.awaitService("sig0proxy")
	s.write("update.txt", fmt.Sprintf("zone %s\nlease %d\nadd %s 60 A 203.0.113.1\nsend\n", zone, seconds, leased))
	s.MustRun(fmt.Sprintf("sig0proxy update @%s -k Ka.*.private update.txt", s.service("sig0proxy")))
	s.want("the zone", s.inZone(leased, "A"), "203.0.113.1")
}

func (s *site) wantLease() {
	s.t.Helper()
	s.awaitPods(1)
	testpeer.Contains(s.t, s.MustRun("kubectl exec deploy/sig0proxy -- sig0proxy leases"), leased)
}

// claim describes the gateway's claim, such that the text changes if it is deleted, or about to be.
func (s *site) claim() string {
	s.t.Helper()
	return s.get("pvc sig0proxy-state", "{.metadata.uid}{.metadata.deletionTimestamp}")
}

func TestTheClaimOutlivesARollbackAndAnUninstall(t *testing.T) {
	s := newSite(t)
	s.provideVolume()
	s.installGateway("{}")
	s.upgrade(withVolume)
	s.lease(3600)
	claim := s.claim()

	s.MustRun("helm rollback sig0proxy 1 --wait")
	s.want("the claim after a rollback", s.claim(), claim)
	s.upgrade(withVolume)
	s.wantLease()

	s.MustRun("helm uninstall sig0proxy --wait; kubectl delete secret gateway-host-key gateway-tsig")
	s.want("the claim after an uninstall", s.claim(), claim)
	s.installGateway(withVolume)
	s.wantLease()
	s.MustRun("helm test sig0proxy")
}

// The release made its claim without the annotation that keeps it.
func TestTheClaimOfTheReleaseOutlivesItsFirstUpgrade(t *testing.T) {
	const toRedis = "{persistence: {enabled: false, storageClassName: ''}, replayStore: {existingSecret: gateway-redis}}"
	for name, c := range map[string]struct{ installFlags, changes string }{
		"to its own name":               {"", "persistence: {existingClaim: sig0proxy-state}"},
		"to Redis":                      {"--set persistence.storageClassName=local", toRedis},
		"to Redis by client-side patch": {"--server-side=false", toRedis},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			s.provideVolume()
			s.startValkey()
			s.Local = append(s.Local, "helm install", "helm install "+c.installFlags)
			s.installRelease(withVolume)
			s.lease(3600)
			claim := s.claim()

			s.upgrade(c.changes)
			s.want("the claim", s.claim(), claim)
			s.MustRun("helm rollback sig0proxy 1 --wait")
			s.wantLease()
			s.upgrade(c.changes)
			s.MustRun("helm uninstall sig0proxy --wait")
			s.want("the claim after an uninstall", s.claim(), claim)
		})
	}
}

func TestMovingToRedis(t *testing.T) {
	s := newSite(t)
	s.provideVolume()
	s.startValkey()
	s.installGateway("{persistence: {enabled: true}, leases: {enabled: true, max: 2m}}") // An import grants the longest lease.
	s.lease(120)
	claim := s.claim()

	s.MustRun(recipes(t, "guides/kubernetes-move-state.md", "")[0])
	s.wantLease()
	s.want("the claim", s.claim(), claim)
	s.MustRun("kubectl delete pvc sig0proxy-state")
	s.upgrade("replicaCount: 2")
	s.want("the claims", s.get("pvc", "{.items}"), "[]")
	s.await("the lease to end", func() bool { return s.inZone(leased, "A") == "" })
	s.wantUpdated(s.service("sig0proxy"), "203.0.113.2")
}

func TestANewPodWaitsForTheStateFile(t *testing.T) {
	s := newSite(t)
	s.provideVolume()
	// The old pod keeps the file for long enough that the new one finds it locked.
	s.installGateway("{persistence: {enabled: true}, leases: {enabled: true}, shutdown: {delaySeconds: 30}}")
	s.lease(3600)

	s.MustRun("kubectl delete " + gatewayPods + "; kubectl wait --for condition=Ready --timeout 5m " + gatewayPods)
	if pods := s.pods(); !strings.HasSuffix(pods, " 0\n") {
		t.Errorf("the new pod has restarted: %s", pods)
	}
	testpeer.Contains(t, s.MustRun("kubectl logs deploy/sig0proxy"), "waiting for another process")
	s.wantLease()
}
