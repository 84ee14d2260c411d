package ship

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestEveryObjectHasTheCommonLabels(t *testing.T) {
	out := mustHelm(t, "template", "dns", chart, gatewayValues, "--values=testdata/every-values.yaml", "--is-upgrade",
		"--set=serviceAccount.create=true,commonLabels.owner=ops")
	for _, document := range documentStart.Split(out, -1)[1:] {
		testpeer.Contains(t, document, "\n    owner: ops\n")
	}
}

func TestThePodsServiceAccount(t *testing.T) {
	for values, want := range map[string]string{
		"{}":                                 `0 "" false`,
		"{create: true}":                     `1 "dns-sig0proxy" false`,
		"{create: true, name: a}":            `1 "a" false`,
		"{name: mine, automountToken: true}": `0 "mine" true`,
	} {
		m := render(t, chart, gatewayValues, valuesFlag(t, "serviceAccount: "+values))
		pod := only(t, m.deployments).Spec.Template.Spec
		if got := fmt.Sprintf("%d %q %t", len(m.accounts), pod.ServiceAccountName, *pod.AutomountServiceAccountToken); got != want {
			t.Errorf("%s gives %s, want %s", values, got, want)
		}
	}
}

func TestAPodOnTheNodesNetwork(t *testing.T) {
	d := only(t, render(t, chart, gatewayValues, "--set=hostNetwork=true,ports.dns=53,policy.rules=").deployments).Spec
	pod := d.Template.Spec
	got := fmt.Sprint(pod.HostNetwork, " ", pod.DNSPolicy, " ", pod.SecurityContext.Sysctls, d.Strategy.RollingUpdate.MaxSurge)
	if want := "true ClusterFirstWithHostNet [] 0"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestVariablesComeBeforeThoseThatUseThem(t *testing.T) {
	m := render(t, chart, gatewayValues, valuesFlag(t, `extraEnv: [{name: POD, value: a}, {name: B, value: "$(SIG0PROXY_UPSTREAM)"}, {name: C, value: "$(B)"}]`))
	env := proxyContainer(t, only(t, m.deployments).Spec.Template.Spec).Env
	env = slices.DeleteFunc(env, func(v corev1.EnvVar) bool {
		return strings.HasPrefix(v.Name, "SIG0PROXY_") && v.Name != "SIG0PROXY_UPSTREAM"
	})
	var names []string
	for _, v := range env {
		names = append(names, v.Name)
	}
	if got := strings.Join(names, " "); got != "POD SIG0PROXY_UPSTREAM B C" {
		t.Errorf("the order is %s", got)
	}
}

func TestExtraEnvWinsOverASetting(t *testing.T) {
	m := render(t, chart, gatewayValues, valuesFlag(t, "settings: {DNSSEC: validate}\nextraEnv: [{name: SIG0PROXY_DNSSEC_INSECURE_ZONES, value: corp.test}]"))
	env := proxyContainer(t, only(t, m.deployments).Spec.Template.Spec).Env
	env = slices.DeleteFunc(env, func(v corev1.EnvVar) bool { return v.Name != "SIG0PROXY_DNSSEC_INSECURE_ZONES" })
	if len(env) != 1 || env[0].Value != "corp.test" {
		t.Errorf("got %v", env)
	}
}

func TestChecksCanRunBesideThePods(t *testing.T) {
	const apart = "affinity: {podAntiAffinity: {requiredDuringSchedulingIgnoredDuringExecution: [{topologyKey: a}]}}"
	m := render(t, chart, gatewayValues, persistent, valuesFlag(t, apart), "--is-upgrade", "--skip-tests=false", "--set=serviceAccount.create=true")
	if len(m.hooks) != 3 {
		t.Fatalf("%d hooks, want the upgrade's check and two tests", len(m.hooks))
	}
	for _, hook := range m.hooks {
		wantRestricted(t, only(t, hook.Spec.Containers))
		for fault, found := range map[string]bool{
			"is one of the Deployment's pods":    selects(t, only(t, m.deployments).Spec.Selector, hook.Labels),
			"keeps away from other pods":         hook.Spec.Affinity != nil,
			"needs the state volume":             slices.ContainsFunc(hook.Spec.Volumes, func(v corev1.Volume) bool { return v.PersistentVolumeClaim != nil }),
			"needs an account before it is made": hook.Annotations["helm.sh/hook"] == "pre-upgrade" && hook.Spec.ServiceAccountName != "",
		} {
			if found {
				t.Errorf("%s %s", hook.Name, fault)
			}
		}
	}
	for _, flags := range [][]string{{gatewayValues}, {gatewayValues, "--is-upgrade", "--set=checks.beforeUpgrade=false"}} {
		if hooks := render(t, chart, flags...).hooks; len(hooks) > 0 {
			t.Errorf("%v renders %s", flags, hooks[0].Name)
		}
	}
}
