package cluster

import (
	"fmt"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const sidecarGuide = "guides/kubernetes-sidecar.md"

// newSidecarSite follows the guide up to its examples. In the shell and the examples,
// 192.0.2.10 then stands for a gateway in the cluster.
func newSidecarSite(t *testing.T) *site {
	t.Helper()
	s := newSite(t)
	s.MustRun(recipes(t, "guides/sidecar.md", "")[0])
	s.publish(testpeer.ReadFile(t, s.Dir, "k8s.key"))
	s.installGateway(fmt.Sprintf("policy: {rules: %q}", testpeer.Fences(guide(t, "guides/sidecar.md", ""), "policy")[0]))
	s.MustRun("cp host/Kgateway.*.key .\n" + recipes(t, sidecarGuide, "")[0])

	s.Local = append(s.Local, "192.0.2.10", s.service("sig0proxy").Addr().String(), "default.svc", s.namespace+".svc")
	s.copyFromCheckout("examples")
	return s
}

// wantChecked runs the guide's command that tests the whole path.
func (s *site) wantChecked(pod string) {
	s.t.Helper()
	s.MustRun("kubectl exec " + pod + " -c sig0proxy -- sig0proxy check")
}

func TestExternalDNSAddsAndRemovesRecords(t *testing.T) {
	const name = "web.k8s." + zone
	s := newSidecarSite(t)
	chart := built(t, "external-dns/chart")
	s.Local = append(s.Local, "external-dns/external-dns --wait", chart+" --wait")
	testpeer.MustRun(t, "FROM scratch\nCOPY --from=build /external-dns /\nENTRYPOINT [\"/external-dns\"]\n", "sh", "-c",
		`./load-image.sh "registry.k8s.io/external-dns/external-dns:v$(sed -n 's/^appVersion: //p' "$0/Chart.yaml")" "$0/.."`, chart)

	// The last command does what a load balancer would.
	s.MustRun(`
		kubectl create service loadbalancer web --tcp 80
		kubectl annotate service web external-dns.alpha.kubernetes.io/hostname=` + name + `
		kubectl patch service web --subresource status -p '{"status": {"loadBalancer": {"ingress": [{"ip": "203.0.113.7"}]}}}'`)
	t.Cleanup(func() { s.MustRun("helm uninstall external-dns --ignore-not-found") }) // Its roles are outside the namespace.
	s.MustRun(recipes(t, sidecarGuide, "### external-dns")[0])
	s.await("the Service's address", func() bool { return s.inZone(name, "A") == "203.0.113.7" })
	testpeer.Contains(t, s.inZone("a."+name, "TXT"), "external-dns/owner=k8s")
	testpeer.Contains(t, testpeer.MustDig(t, s.primary.Addr, name), "\t60\t")
	s.wantChecked("deploy/external-dns")

	s.MustRun("kubectl delete service web")
	s.await("its records to go", func() bool { return s.inZone(name, "A")+s.inZone("a."+name, "TXT") == "" })
	s.want("a record that is not its own", s.inZone("www."+zone, "A"), webAddress)
}

func TestAPodResolvesThroughItsSidecar(t *testing.T) {
	s := newSidecarSite(t)
	s.MustRun(recipes(t, sidecarGuide, "### Any pod's resolver")[0] + "kubectl wait --for condition=Ready --timeout 5m pod/signed-dns")
	gateway := s.service("sig0proxy").Addr().String()
	for question, answer := range map[string]string{
		"-type=a www." + zone + ".":                                webAddress,
		"-type=a sig0proxy." + s.namespace + ".svc.cluster.local.": gateway,
		gateway: "sig0proxy." + s.namespace + ".svc.cluster.local",
	} {
		testpeer.Contains(t, s.MustRun("kubectl exec signed-dns -c app -- /bin/busybox nslookup "+question), answer)
	}
	s.wantChecked("signed-dns")
}

func TestAParentChartsSidecar(t *testing.T) {
	s := newSidecarSite(t)
	s.MustRun(recipes(t, sidecarGuide, "### In your own chart")[0])
	s.wantChecked("deploy/app")
	const update = `printf 'zone example.test\nadd app.k8s.example.test 60 %s\nsend\n' | kubectl exec -i deploy/app -c sig0proxy -- sig0proxy update`
	s.MustRun(fmt.Sprintf(update, "A 203.0.113.7"))
	s.want("the zone", s.inZone("app.k8s."+zone, "A"), "203.0.113.7")

	testpeer.Contains(t, s.mustFail("helm upgrade app examples/parent-chart --set-literal sig0proxy.policy.rules='grant 127.0.0.1 slef;'"), "is not a rule type")

	// The sidecar grants this, and the gateway then does not.
	s.upgrade("policy: {rules: ''}")
	s.awaitPods(1) // While it stops, the old pod still serves the sidecar's connection.
	s.awaitService("sig0proxy")
	testpeer.Contains(t, s.mustFail(fmt.Sprintf(update, "A 203.0.113.8")), "REFUSED")
	metrics, err := testpeer.Scrape(s.get("pods -l app.kubernetes.io/instance=app,pod-template-hash", "{.items[0].status.podIP}:8053"))
	testpeer.NoError(t, err)
	s.want("the refusals that it counts", fmt.Sprint(metrics[`sig0proxy_forwarded_total{kind="privileged",rcode="REFUSED"}`]), "1")
}

func TestTheResolverTakesTheGatewaysAnswers(t *testing.T) {
	s := newSidecarSite(t)
	s.MustRun("helm install resolver helm/sig0proxy --wait -f helm/sig0proxy/ci/resolver-values.yaml --set image.repository=" + repository + ",settings.UPSTREAM=192.0.2.10")
	s.awaitService("resolver-sig0proxy")
	resolver := s.service("resolver-sig0proxy")
	for _, transport := range []string{"+notcp", "+tcp"} {
		testpeer.Contains(t, testpeer.MustDig(t, resolver, transport, "www."+zone), webAddress)
	}
	s.wantChecked("deploy/resolver-sig0proxy")
	s.MustRun("helm test resolver")
}
