package ship

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	monitoringv1 "github.com/prometheus-operator/prometheus-operator/pkg/apis/monitoring/v1"
	appsv1 "k8s.io/api/apps/v1"
	autoscalingv2 "k8s.io/api/autoscaling/v2"
	corev1 "k8s.io/api/core/v1"
	networkingv1 "k8s.io/api/networking/v1"
	policyv1 "k8s.io/api/policy/v1"
	rbacv1 "k8s.io/api/rbac/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/json"
	"sigs.k8s.io/yaml"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const chart = "../../helm/sig0proxy"

func helm(t *testing.T, args ...string) (string, error) {
	t.Helper()
	cmd := exec.Command(built(t, "bin/helm"), args...)
	cmd.Env = []string{"HOME=" + t.TempDir(), "KUBECONFIG=" + os.DevNull}
	out, err := cmd.CombinedOutput()
	return string(out), err
}

func mustHelm(t *testing.T, args ...string) string {
	t.Helper()
	out, err := helm(t, args...)
	if err != nil {
		t.Fatalf("helm %s: %v\n%s", strings.Join(args, " "), err, out)
	}
	return out
}

// valuesFlag passes values, as YAML, to helm.
func valuesFlag(t *testing.T, values string) string {
	t.Helper()
	// The quotes keep helm from splitting the path at a comma in the test's name.
	return `--values="` + writeFile(t, filepath.Join(t.TempDir(), "values.yaml"), values, 0o600) + `"`
}

// A manifest is what a chart renders.
type manifest struct {
	deployments     []appsv1.Deployment
	hooks           []corev1.Pod
	accounts        []corev1.ServiceAccount
	roleBindings    []rbacv1.ClusterRoleBinding
	services        []corev1.Service
	configMaps      []corev1.ConfigMap
	claims          []corev1.PersistentVolumeClaim
	autoscalers     []autoscalingv2.HorizontalPodAutoscaler
	budgets         []policyv1.PodDisruptionBudget
	networkPolicies []networkingv1.NetworkPolicy
	serviceMonitors []monitoringv1.ServiceMonitor
	prometheusRules []monitoringv1.PrometheusRule
}

var documentStart = regexp.MustCompile(`(?m)^---$`)

func render(t *testing.T, chart string, flags ...string) manifest {
	t.Helper()
	var m manifest
	out := mustHelm(t, append([]string{"template", "dns", chart, "--skip-tests"}, flags...)...)
	for _, document := range documentStart.Split(out, -1) {
		if err := m.add(document); err != nil {
			t.Fatalf("%v\n%s", err, document)
		}
	}
	return m
}

func (m *manifest) add(document string) error {
	var kind *metav1.TypeMeta
	if err := yaml.Unmarshal([]byte(document), &kind); err != nil || kind == nil {
		return err
	}
	switch name := kind.APIVersion + " " + kind.Kind; name {
	case "apps/v1 Deployment":
		return appendStrict(&m.deployments, document)
	case "v1 Pod":
		return appendStrict(&m.hooks, document)
	case "v1 ServiceAccount":
		return appendStrict(&m.accounts, document)
	case "rbac.authorization.k8s.io/v1 ClusterRoleBinding":
		return appendStrict(&m.roleBindings, document)
	case "v1 Service":
		return appendStrict(&m.services, document)
	case "v1 ConfigMap":
		return appendStrict(&m.configMaps, document)
	case "v1 PersistentVolumeClaim":
		return appendStrict(&m.claims, document)
	case "autoscaling/v2 HorizontalPodAutoscaler":
		return appendStrict(&m.autoscalers, document)
	case "policy/v1 PodDisruptionBudget":
		return appendStrict(&m.budgets, document)
	case "networking.k8s.io/v1 NetworkPolicy":
		return appendStrict(&m.networkPolicies, document)
	case "monitoring.coreos.com/v1 ServiceMonitor":
		return appendStrict(&m.serviceMonitors, document)
	case "monitoring.coreos.com/v1 PrometheusRule":
		return appendStrict(&m.prometheusRules, document)
	default:
		return fmt.Errorf("unknown kind %q", name)
	}
}

// dnsService returns the Service that is not for metrics.
func (m manifest) dnsService(t *testing.T) corev1.Service {
	t.Helper()
	return only(t, slices.DeleteFunc(slices.Clone(m.services), func(s corev1.Service) bool { return strings.HasSuffix(s.Name, "-metrics") }))
}

func appendStrict[T any](list *[]T, document string) error {
	value, err := decodeStrict[T](document)
	*list = append(*list, value)
	return err
}

// decodeStrict refuses what the API server's strict validation does: fields that are
// unknown, repeated, in the wrong letter case or of the wrong type.
func decodeStrict[T any](document string) (value T, err error) {
	text, err := yaml.YAMLToJSONStrict([]byte(document))
	if err != nil {
		return value, err
	}
	faults, err := json.UnmarshalStrict(text, &value)
	return value, errors.Join(append(faults, err)...)
}

func decodeFile[T any](t *testing.T, path string) T {
	t.Helper()
	value, err := decodeStrict[T](testpeer.ReadFile(t, path))
	if err != nil {
		t.Fatalf("%s: %v", path, err)
	}
	return value
}

func only[T any](t *testing.T, list []T) T {
	t.Helper()
	if len(list) != 1 {
		t.Fatalf("%d of %T, want one", len(list), list)
	}
	return list[0]
}

func TestDecodingIsStrict(t *testing.T) {
	const service = "apiVersion: v1\nkind: Service\nspec: "
	testpeer.NoError(t, new(manifest).add(service+"{type: NodePort}"))
	for _, spec := range []string{"{kind: NodePort}", "{Type: NodePort}", "{type: 1}", "{type: NodePort, type: NodePort}"} {
		if new(manifest).add(service+spec) == nil {
			t.Errorf("%s was accepted", spec)
		}
	}
}
