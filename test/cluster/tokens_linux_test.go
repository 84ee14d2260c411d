package cluster

import (
	"fmt"
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const workloadsGuide = "guides/kubernetes-workloads.md"

// installTokenGateway follows the top of the guide.
func (s *site) installTokenGateway() {
	s.t.Helper()
	s.provideVolume()
	s.MustRun(strings.Join(recipes(s.t, workloadsGuide, "")[:2], ""))
	s.awaitService("sig0proxy")
}

func TestPodsGetNamesByTheirTokens(t *testing.T) {
	s := newSite(t)
	s.installTokenGateway()
	s.Local = append(s.Local, "default.svc", s.namespace+".svc")
	s.copyFromCheckout("examples")
	domain := s.namespace + ".prod." + zone

	s.MustRun(recipes(t, workloadsGuide, "## A name for each pod")[0])
	var first, second struct{ pod, address string }
	_, err := fmt.Sscan(s.get("pods -l app=web", "{range .items[*]}{.metadata.name} {.status.podIP} {end}"), &first.pod, &first.address, &second.pod, &second.address)
	testpeer.NoError(t, err)
	addressOf := func(pod string) string { return s.inZone(pod+".web."+domain, "A") }
	s.await("the pods' names", func() bool { return addressOf(first.pod) == first.address && addressOf(second.pod) == second.address })
	testpeer.Contains(t, s.MustRun("kubectl exec deploy/sig0proxy -- sig0proxy leases"), first.pod, second.pod)
	s.MustRun("kubectl delete pod " + first.pod)
	s.want("the name of the pod that has gone", addressOf(first.pod), "")
	s.want("that of the other", addressOf(second.pod), second.address)

	s.MustRun(recipes(t, workloadsGuide, "## A sidecar with a token")[0])
	s.wantChecked("deploy/app")
	const update = `printf 'zone example.test\nadd %s 60 A 203.0.113.7\nsend\n' | kubectl exec -i deploy/app -c sig0proxy -- sig0proxy update`
	s.MustRun(fmt.Sprintf(update, "default."+domain))
	s.want("its own name", s.inZone("default."+domain, "A"), "203.0.113.7")
	testpeer.Contains(t, s.mustFail(fmt.Sprintf(update, "web."+domain)), "REFUSED")
	s.want("another's name", s.inZone("web."+domain, "A"), "")

	// The pod that checks an upgrade needs the gateway's token too.
	s.upgrade("{serviceAccount: {create: true}, trustCluster: {createRoleBinding: true}}")
	t.Cleanup(func() { s.MustRun("helm uninstall sig0proxy") }) // The binding is outside the namespace.
	s.awaitService("sig0proxy")
	s.MustRun("helm test sig0proxy")
}
