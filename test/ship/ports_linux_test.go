package ship

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/strategicpatch"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestEachPortMayBeBelow1024(t *testing.T) {
	for _, ports := range []string{"{dns: 54}", "{tls: 853}", "{https: 443}", "{http: 80}", "{dns: 1023, tls: 853, https: 443}"} {
		t.Run(ports, func(t *testing.T) {
			m := render(t, chart, gatewayValues, valuesFlag(t, "ports: "+ports))
			testpeer.Contains(t, testpeer.MustDig(t, newCluster(t).install(t, m).through(t, m, 53, udp), "www."+zone), webAddress)
		})
	}
}

func TestTheOperatorsSysctlsAreKept(t *testing.T) {
	const start = "net.ipv4.ip_unprivileged_port_start"
	for values, want := range map[string]string{
		"ports: {dns: 1024}":                           "[]",
		"{ports: {dns: 53}, podSecurityContext: null}": "[{" + start + " 53}]",
		"{ports: {dns: 53}, podSecurityContext: {sysctls: [{name: a.b, value: '1'}]}}":           "[{a.b 1} {" + start + " 53}]",
		"{ports: {dns: 53}, podSecurityContext: {sysctls: [{name: " + start + ", value: '0'}]}}": "[{" + start + " 0}]",
	} {
		pod := only(t, render(t, chart, gatewayValues, valuesFlag(t, values)).deployments).Spec.Template.Spec
		if got := fmt.Sprint(pod.SecurityContext.Sysctls); got != want {
			t.Errorf("%s: the sysctls are %s, want %s", values, got, want)
		}
	}
}

func marshal[T any](t *testing.T, value T) []byte {
	t.Helper()
	text, err := json.Marshal(value)
	testpeer.NoError(t, err)
	return text
}

// patched returns what an object becomes under the patch that Helm works out on the client.
func patched[T any](t *testing.T, installed, live, wanted T) (result T) {
	t.Helper()
	schema, err := strategicpatch.NewPatchMetaFromStruct(live)
	testpeer.NoError(t, err)
	patch, err := strategicpatch.CreateThreeWayMergePatch(marshal(t, installed), marshal(t, wanted), marshal(t, live), schema, true)
	testpeer.NoError(t, err)
	text, err := strategicpatch.StrategicMergePatch(marshal(t, live), patch, live)
	testpeer.NoError(t, err)
	testpeer.NoError(t, json.Unmarshal(text, &result))
	return result
}

// against starts an API server that holds just these two objects, and returns the flags
// that have "helm template" render an upgrade of them.
func against(t *testing.T, deployment *appsv1.Deployment, service corev1.Service) []string {
	t.Helper()
	resources := func(version string, kinds ...string) []byte {
		list := metav1.APIResourceList{GroupVersion: version}
		for _, kind := range kinds {
			list.APIResources = append(list.APIResources, metav1.APIResource{Name: strings.ToLower(kind) + "s", Kind: kind, Namespaced: true})
		}
		return marshal(t, list)
	}
	replies := map[string][]byte{
		"/version":      []byte(`{"major": "1", "minor": "33", "gitVersion": "v1.33.0"}`),
		"/api":          []byte(`{"versions": ["v1"]}`),
		"/apis":         []byte(`{"groups": [{"name": "apps", "versions": [{"groupVersion": "apps/v1", "version": "v1"}]}]}`),
		"/api/v1":       resources("v1", "Service", "PersistentVolumeClaim"),
		"/apis/apps/v1": resources("apps/v1", "Deployment"),
		"/api/v1/namespaces/default/services/" + service.Name: marshal(t, service),
	}
	if deployment != nil {
		replies["/apis/apps/v1/namespaces/default/deployments/"+deployment.Name] = marshal(t, deployment)
	}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if replies[r.URL.Path] == nil {
			http.NotFound(w, r)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		_, _ = w.Write(replies[r.URL.Path])
	}))
	t.Cleanup(server.Close)
	config := fmt.Sprintf("{current-context: test, contexts: [{name: test, context: {cluster: test}}], clusters: [{name: test, cluster: {server: %q}}]}", server.URL)
	return []string{
		"--kubeconfig", writeFile(t, filepath.Join(t.TempDir(), "config"), config, 0o600),
		"--dry-run=server", "--is-upgrade", "--disable-openapi-validation",
		// So that the release has no other kinds of object.
		gatewayValues, "--set=policy.rules=,podDisruptionBudget.enabled=false",
	}
}

func TestAnUpgradeIsRefusedJustWhenItWouldLoseAPort(t *testing.T) {
	installed := render(t, chart, gatewayValues)
	deployment, service := only(t, installed.deployments), installed.dnsService(t)
	podPorts := func(d appsv1.Deployment) []corev1.ContainerPort { return proxyContainer(t, d.Spec.Template.Spec).Ports }
	for change, loser := range map[string]string{
		"ports.dns=1053":                                        "Deployment",
		"service.ports.dns=5353":                                "Service",
		"ports.http=9153":                                       "",
		"ports.tls=8853,ports.https=8443":                       "",
		"ports.tls=1853,service.ports.tls=20":                   "",
		"service.type=NodePort,replicaCount=0":                  "",
		"service.type=NodePort,service.nodePorts.dns=30053":     "Service",
		"service.nodePorts.dns=30053":                           "",
		"ports.quic=8853":                                       "",
		"ports.tls=8853,ports.quic=8853,service.ports.quic=443": "Deployment",
		"ports.tls=8853,ports.quic=8443":                        "Service",
	} {
		t.Run(change, func(t *testing.T) {
			wanted, lost := render(t, chart, gatewayValues, "--set="+change), ""
			if want := only(t, wanted.deployments); !reflect.DeepEqual(podPorts(patched(t, deployment, deployment, want)), podPorts(want)) {
				lost += "Deployment"
			}
			if want := wanted.dnsService(t); !reflect.DeepEqual(patched(t, service, service, want).Spec.Ports, want.Spec.Ports) {
				lost += "Service"
			}
			if lost != loser {
				t.Fatalf("the patch spoils the ports of %q, want %q", lost, loser)
			}
			flags := append(against(t, &deployment, service), "--set="+change)
			if loser == "" {
				render(t, chart, flags...)
			} else {
				wantNoRender(t, "leave the "+loser+" with only one of UDP and TCP", flags...)
			}
		})
	}
}

func TestTheWaysToChangeAPortWork(t *testing.T) {
	const change = "--set=ports.dns=1053,service.ports.dns=5353"
	installed, wanted := render(t, chart, gatewayValues), render(t, chart, gatewayValues, change).dnsService(t)
	deployment, service := only(t, installed.deployments), installed.dnsService(t)

	t.Run("the commands in the refusals", func(t *testing.T) {
		wantNoRender(t, "delete deployment "+deployment.Name+" --cascade=orphan", append(against(t, &deployment, service), change)...)
		out := wantNoRender(t, "patch service "+service.Name+" --type=merge", append(against(t, nil, service), change)...)
		live := service.DeepCopy() // Like a merge patch, decoding replaces a list whole.
		testpeer.NoError(t, json.Unmarshal([]byte(regexp.MustCompile(`-p '(.*)'`).FindStringSubmatch(out)[1]), live))
		render(t, chart, append(against(t, nil, *live), change)...)
		if got := patched(t, service, *live, wanted).Spec.Ports; !reflect.DeepEqual(got, wanted.Spec.Ports) {
			t.Errorf("the Service ends up with %v", got)
		}
	})
	t.Run("a port that is lost already", func(t *testing.T) {
		wantNoRender(t, "patch service", append(against(t, nil, patched(t, service, service, wanted)), change)...)
	})
	t.Run("turning QUIC off beside TLS", func(t *testing.T) {
		both := render(t, chart, gatewayValues, "--set=ports.tls=8853,ports.quic=8853").dnsService(t)
		wantNoRender(t, "patch service", append(against(t, nil, both), "--set=ports.tls=8853")...)
	})
	t.Run("server-side apply", func(t *testing.T) {
		deployment.ManagedFields = []metav1.ManagedFieldsEntry{{Manager: "helm", Operation: metav1.ManagedFieldsOperationApply}}
		service.ManagedFields = deployment.ManagedFields
		render(t, chart, append(against(t, &deployment, service), change)...)
	})
}
