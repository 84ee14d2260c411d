package ship

import (
	"strings"
	"testing"

	appsv1 "k8s.io/api/apps/v1"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const replayWarning = "Without a shared replay store"

func wantNoRender(t *testing.T, why string, flags ...string) string {
	t.Helper()
	out, err := helm(t, append([]string{"template", "dns", chart}, flags...)...)
	if err == nil {
		t.Fatalf("the chart rendered, with %v", flags)
	}
	testpeer.Contains(t, out, why)
	return out
}

func TestChartRefusesToLetUpdatesBeReplayed(t *testing.T) {
	const fromConfigMap = `policy: {rules: "", existingConfigMap: rules}` + "\n"
	for _, c := range []struct{ name, values, why string }{
		{"replicas", "replicaCount: 2", "policy.rules grants signed updates, and replicaCount"},
		{"autoscaler", "autoscaling: {enabled: true, minReplicas: 1}", "autoscaling.maxReplicas"},
		{"surge", "strategy: {type: RollingUpdate}", "other than Recreate"},
		{"surge with no type", "strategy: {rollingUpdate: {maxSurge: 1}}", "other than Recreate"},
		{"overlap without surge", "strategy: {type: RollingUpdate, rollingUpdate: {maxSurge: 0, maxUnavailable: 1}}", "other than Recreate"},
		{"surge of one scaled pod", "{autoscaling: {enabled: true, minReplicas: 1, maxReplicas: 1}, strategy: {type: RollingUpdate}}", "other than Recreate"},
		{"unseen policy", fromConfigMap + "replicaCount: 2", "policy.existingConfigMap may grant"},
		{"unseen policy and autoscaler", fromConfigMap + "autoscaling: {enabled: true}", "policy.existingConfigMap may grant"},
	} {
		t.Run(c.name, func(t *testing.T) {
			values := valuesFlag(t, c.values)
			testpeer.Contains(t, wantNoRender(t, c.why, gatewayValues, values), replayWarning)
			render(t, chart, gatewayValues, values, "--set=replayStore.url=redis://redis")
			render(t, chart, gatewayValues, values, "--set=replayStore.existingSecret=redis")
		})
	}
}

func TestOnlyGrantsOfSignedUpdatesNeedASinglePod(t *testing.T) {
	for rules, signed := range map[string]bool{
		"":                                  false,
		"deny * zonesub ANY;":               false,
		"pass 10.0.0.0/8 .;":                false,
		"grant 10.0.0.0/8 zonesub;":         false,
		"grant 2001:DB8::/32 zonesub;":      false,
		`grant "::1" zonesub;`:              false,
		"grant key transfer *;":             false,
		"grant key NOTIFY a.test;":          false,
		"# grant key zonesub;":              false,
		"// grant key zonesub;":             false,
		"/* off:\ngrant key zonesub;\n*/":   false,
		"grant * zonesub":                   true,
		"GRANT\r\n\tkey\vzonesub;":          true,
		`"grant""key"zonesub;`:              true,
		"grant *.a.test keyscope;":          true,
		"grant 10.0.0.1. zonesub;":          true,
		"grant a:b. zonesub;":               true,
		"grant beef zonesub;":               true,
		"grant transfer name a.test;":       true,
		"grant key /* transfer */ zonesub;": true,
		"/* # */ grant key zonesub;":        true,
		"# /*\ngrant key zonesub; # */":     true,
		"grant ::1 zonesub;grant k zonesub": true,
		`zone "a.test" { file "#//\""; update-policy{grant key zonesub;}; };`: true,
	} {
		t.Run(rules, func(t *testing.T) {
			policy := "--set-literal=policy.rules=" + rules
			strategy := only(t, render(t, chart, gatewayValues, policy).deployments).Spec.Strategy.Type
			if (strategy == appsv1.RecreateDeploymentStrategyType) != signed {
				t.Errorf("the strategy is %s", strategy)
			}
			if signed {
				wantNoRender(t, replayWarning, gatewayValues, policy, "--set=replicaCount=2")
			} else {
				render(t, chart, gatewayValues, policy, "--set=replicaCount=2")
			}
		})
	}
}

// A setting that reached the pod unseen would get round the other checks.
func TestChartKeepsItsOwnSettings(t *testing.T) {
	own := []string{"POLICY", "STATE_DIR", "REPLAY_STORE_CA_FILE", "REPLAY_STORE_CERT", "REPLAY_STORE_KEY"}
	m := render(t, chart, "--values="+chart+"/ci/gateway-redis-values.yaml", valuesFlag(t, "settings: {KEY_ZONES: null, ALLOW_FROM: null}"))
	for _, v := range proxyContainer(t, only(t, m.deployments).Spec.Template.Spec).Env {
		if name := strings.TrimPrefix(v.Name, "SIG0PROXY_"); name != "UPSTREAM" {
			own = append(own, name)
		}
	}
	for _, name := range own {
		why := "SIG0PROXY_" + name + " cannot be given"
		wantNoRender(t, why, gatewayValues, "--set=settings."+name+"=x")
		wantNoRender(t, why, gatewayValues, "--set=extraEnv[0].name=SIG0PROXY_"+name)
	}
}

func TestChartExplainsBadValues(t *testing.T) {
	wantNoRender(t, "settings.UPSTREAM is required")
	wantNoRender(t, "1.29 or later", gatewayValues, "--set=mode=sidecar", "--kube-version=1.28.0")
	for _, url := range []string{"redis://:swordfish@redis", "redis+sentinel://redis/main?sentinel_password=swordfish"} {
		if out := wantNoRender(t, "put the URL in a Secret", gatewayValues, "--set-literal=replayStore.url="+url); strings.Contains(out, "swordfish") {
			t.Errorf("the password is in the error: %s", out)
		}
	}
	for values, why := range map[string]string{
		"settings: {UPSTREAM: ''}":                           "settings.UPSTREAM is required",
		"replicas: 2":                                        "'replicas' not allowed",
		"extraEnvFrom: []":                                   "'extraEnvFrom' not allowed",
		"ports: {dns: 0}":                                    "/ports/dns",
		"settings: {ALLOW_FROM: []}":                         "/settings/ALLOW_FROM",
		"settings: {upstream: a}":                            "upstream",
		"settings: {UPSTREAM_TIMOUT: 3s}":                    "no such setting",
		"settings: {ROUTES_0_CACHE_SIZE: 1}":                 "no such setting",
		"settings: {SIG0PROXY_POLICY: a}":                    "leave out the prefix",
		"policy: {existingConfigMap: rules}":                 "keep one of them",
		"replayStore: {url: 'redis+ring://a'}":               "must begin with redis://",
		"replayStore: {url: 'redis://a', caSecret: b}":       "begins with rediss",
		"replayStore: {tlsSecret: b}":                        "begins with rediss",
		"replayStore: {url: memory}":                         "must begin with redis://",
		"replayStore: {url: 'redis://a', existingSecret: b}": "keep one of them",
		"{ports: {tls: 8853}, keys: {hostSecret: ''}}":       "need a certificate",
		"autoscaling: {enabled: true, maxReplicas: 1}":       "minReplicas is more",
		"extraVolumeMounts: [{name: a, mountPath: /etc//sig0proxy/policy/policy.conf}]": "outside /etc/sig0proxy",
	} {
		t.Run(values, func(t *testing.T) { wantNoRender(t, why, gatewayValues, valuesFlag(t, values)) })
	}
}
