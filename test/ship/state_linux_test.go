package ship

import (
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const persistent = "--set=persistence.enabled=true"

func TestANewPodRemembersUpdates(t *testing.T) {
	for flag, ownClaims := range map[string]int{persistent: 1, "--set=persistence.existingClaim=mine": 0} {
		t.Run(flag, func(t *testing.T) {
			c, m := newCluster(t), render(t, chart, gatewayValues, flag)
			if len(m.claims) != ownClaims {
				t.Fatalf("the chart makes %d claims", len(m.claims))
			}
			c.claims["mine"] = t.TempDir()
			p := c.install(t, m)
			c.wantRemembered(t, p.through(t, m, 53, tcp), func() {
				p.Kill()
				c.install(t, m)
			})
		})
	}
}

func TestValuesReachTheClaim(t *testing.T) {
	claim := only(t, render(t, chart, gatewayValues, persistent, "--set=persistence.size=5Gi,persistence.storageClassName=fast").claims).Spec
	if got := fmt.Sprint(claim.AccessModes, claim.Resources.Requests.Storage(), " ", *claim.StorageClassName); got != "[ReadWriteOnce] 5Gi fast" {
		t.Errorf("the claim has %s", got)
	}
	annotations := only(t, render(t, chart, gatewayValues, persistent, "--set=persistence.annotations.backup=daily").claims).Annotations
	if got := fmt.Sprint(annotations); got != "map[backup:daily helm.sh/resource-policy:keep]" {
		t.Errorf("the claim's annotations are %s", got)
	}
	// An empty name would turn the default class off.
	if class := only(t, render(t, chart, gatewayValues, persistent).claims).Spec.StorageClassName; class != nil {
		t.Errorf("the default class is %q", *class)
	}
}

// The file is locked whatever the policy grants.
func TestOnlyOnePodGetsTheStateFile(t *testing.T) {
	const noGrants = "--set=policy.rules="
	if got := only(t, render(t, chart, gatewayValues, noGrants, persistent).deployments).Spec.Strategy.Type; got != appsv1.RecreateDeploymentStrategyType {
		t.Errorf("the strategy is %s", got)
	}
	for values, why := range map[string]string{
		"replicaCount: 2":                                                "Only one pod at a time",
		"autoscaling: {enabled: true}":                                   "Only one pod at a time",
		"strategy: {type: RollingUpdate}":                                "Only one pod at a time",
		"replayStore: {url: 'redis://a'}":                                "keep one of them",
		"replayStore: {existingSecret: a}":                               "keep one of them",
		"mode: sidecar":                                                  "settings.STATE_DIR",
		"persistence: {size: much}":                                      "/persistence/size",
		"extraVolumeMounts: [{name: a, mountPath: /var/lib/sig0proxy/}]": "would hide the state file",
	} {
		t.Run(values, func(t *testing.T) { wantNoRender(t, why, gatewayValues, noGrants, persistent, valuesFlag(t, values)) })
	}
	render(t, chart, gatewayValues, "--set=mode=sidecar,settings.STATE_DIR=/state")
}

// "helm upgrade --reuse-values" renders a chart with the defaults of the one that was installed.
func TestTheDefaultsOfEachReleaseSuffice(t *testing.T) {
	const theirMemory = "--set=resources.limits.memory=256Mi" // That default has grown, and reused values keep the old one.
	for _, release := range []string{"da70f2c", "67990ca"} {
		reused := t.TempDir()
		testpeer.NoError(t, os.CopyFS(reused, os.DirFS(chart)))
		writeFile(t, filepath.Join(reused, "values.yaml"), output(t, checkout, nil, "git", "show", release+":helm/sig0proxy/values.yaml"), 0o644)

		for _, change := range []string{"--is-upgrade", persistent, "--set=service.type=NodePort"} {
			if got, want := render(t, reused, gatewayValues, change), render(t, chart, gatewayValues, change, theirMemory); !reflect.DeepEqual(got, want) {
				t.Errorf("with %s, those of %s render\n%+v, not\n%+v", change, release, got, want)
			}
		}
		render(t, reused, gatewayValues, "--skip-tests=false")
	}
}

func TestEachShapeOfRedisReachesThePod(t *testing.T) {
	for _, url := range []string{"redis+sentinel://a:26379,b:26379/main", "rediss+sentinel://a/main", "redis+cluster://a,b", "rediss+cluster://a"} {
		m := render(t, chart, gatewayValues, "--set=replicaCount=2", "--set-literal=replayStore.url="+url)
		if env := proxyContainer(t, only(t, m.deployments).Spec.Template.Spec).Env; !slices.Contains(env, corev1.EnvVar{Name: "SIG0PROXY_REPLAY_STORE", Value: url}) {
			t.Errorf("no %s in %v", url, env)
		}
	}
}

func TestAPodShowsRedisItsCertificate(t *testing.T) {
	const host = "redis.default.svc.cluster.local"
	c, port := newCluster(t), fmt.Sprint(testpeer.FreeAddr(t).Port())
	server, client := testpeer.SelfSigned(t, host), testpeer.SelfSignedClient(t)
	testpeer.Redis(t, "--tls-port", port, "--tls-cert-file", server.File, "--tls-key-file", server.KeyFile, "--tls-ca-cert-file", client.File, "--tls-auth-clients", "yes")
	c.secrets["redis-ca"] = entries{"ca.crt": testpeer.ReadFile(t, server.File)}
	c.secrets["redis-client"] = entries{"tls.crt": testpeer.ReadFile(t, client.File), "tls.key": testpeer.ReadFile(t, client.KeyFile)}

	m := render(t, chart, gatewayValues, "--set=replayStore.caSecret=redis-ca,replayStore.tlsSecret=redis-client,replayStore.url=rediss://"+host+":"+port)
	p := c.install(t, m)
	c.wantRemembered(t, p.through(t, m, 53, tcp), func() {
		p.Kill()
		c.install(t, m)
	})
}
