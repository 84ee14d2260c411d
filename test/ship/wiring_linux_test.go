package ship

import (
	"net/http"
	"net/netip"
	"slices"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	networkingv1 "k8s.io/api/networking/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/util/validation"
	"k8s.io/utils/ptr"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// wantWired checks that the objects of a release refer to each other, which decoding cannot.
func wantWired(t *testing.T, m manifest) {
	t.Helper()
	deployment := only(t, m.deployments)
	template := deployment.Spec.Template
	selectors := []*metav1.LabelSelector{deployment.Spec.Selector}
	for _, s := range m.services {
		selectors = append(selectors, &metav1.LabelSelector{MatchLabels: s.Spec.Selector})
		if faults := validation.IsDNS1035Label(s.Name); len(faults) > 0 {
			t.Errorf("the Service %s: %v", s.Name, faults)
		}
	}
	for _, b := range m.budgets {
		selectors = append(selectors, b.Spec.Selector)
	}
	for _, p := range m.networkPolicies {
		selectors = append(selectors, &p.Spec.PodSelector)
		wantPortsAdmitted(t, p, proxyContainer(t, template.Spec))
	}
	for _, selector := range selectors {
		if !selects(t, selector, template.Labels) {
			t.Errorf("%v does not pick out the pods, which have %v", selector, template.Labels)
		}
	}
	for _, a := range m.autoscalers {
		if a.Spec.ScaleTargetRef.Name != deployment.Name || deployment.Spec.Replicas != nil {
			t.Error("the autoscaler does not have the Deployment's replicas to itself")
		}
	}
	wantTimeToStop(t, template.Spec)
}

func selects(t *testing.T, selector *metav1.LabelSelector, set labels.Set) bool {
	t.Helper()
	s, err := metav1.LabelSelectorAsSelector(selector)
	testpeer.NoError(t, err)
	return !s.Empty() && s.Matches(set)
}

func wantPortsAdmitted(t *testing.T, policy networkingv1.NetworkPolicy, container corev1.Container) {
	t.Helper()
	var admitted []networkingv1.NetworkPolicyPort
	for _, rule := range policy.Spec.Ingress {
		admitted = append(admitted, rule.Ports...)
	}
	for _, port := range container.Ports {
		if !slices.ContainsFunc(admitted, func(p networkingv1.NetworkPolicyPort) bool {
			return *p.Protocol == port.Protocol && p.Port.IntVal == port.ContainerPort
		}) {
			t.Errorf("the NetworkPolicy shuts the port %s", port.Name)
		}
	}
}

// wantTimeToStop checks that SIGKILL cannot come while the proxy is still stopping.
func wantTimeToStop(t *testing.T, spec corev1.PodSpec) {
	t.Helper()
	times := map[string]time.Duration{"SIG0PROXY_SHUTDOWN_DELAY": 0, "SIG0PROXY_SHUTDOWN_TIMEOUT": 15 * time.Second}
	for _, v := range proxyContainer(t, spec).Env {
		if _, ok := times[v.Name]; ok {
			var err error
			times[v.Name], err = time.ParseDuration(v.Value)
			testpeer.NoError(t, err)
		}
	}
	grace := time.Duration(ptr.Deref(spec.TerminationGracePeriodSeconds, corev1.DefaultTerminationGracePeriodSeconds)) * time.Second
	if grace <= times["SIG0PROXY_SHUTDOWN_DELAY"]+times["SIG0PROXY_SHUTDOWN_TIMEOUT"] {
		t.Errorf("the grace period of %v is too short for %v", grace, times)
	}
}

// through returns where a port of the release's Services leads.
func (p *pod) through(t *testing.T, m manifest, port int32, protocol corev1.Protocol) netip.AddrPort {
	t.Helper()
	for _, service := range m.services {
		for _, s := range service.Spec.Ports {
			if s.Port == port && s.Protocol == protocol {
				return at(podHost, portNumber(t, p.container, s.TargetPort, protocol))
			}
		}
	}
	t.Fatalf("no Service has the %s port %d", protocol, port)
	return netip.AddrPort{}
}

// scrape follows the ServiceMonitor to the pod's metrics.
func (p *pod) scrape(t *testing.T, m manifest) string {
	t.Helper()
	monitor := only(t, m.serviceMonitors).Spec
	endpoint := only(t, monitor.Endpoints)
	service := only(t, slices.DeleteFunc(slices.Clone(m.services), func(s corev1.Service) bool {
		return !selects(t, &monitor.Selector, s.Labels)
	}))
	port := only(t, service.Spec.Ports)
	if port.Name != endpoint.Port || service.Spec.ClusterIP != corev1.ClusterIPNone {
		t.Fatalf("%s is not a headless Service with the port %s", service.Name, endpoint.Port)
	}
	status, body := testpeer.Get(p.through(t, m, port.Port, port.Protocol).String(), endpoint.Path)
	if status != http.StatusOK {
		t.Fatalf("scraping: %d %s", status, body)
	}
	return body
}
