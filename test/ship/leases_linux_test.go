package ship

import (
	"slices"
	"syscall"
	"testing"

	corev1 "k8s.io/api/core/v1"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const registrarValues = "--values=" + chart + "/ci/registrar-values.yaml"

func TestValuesReachTheLeases(t *testing.T) {
	m := render(t, chart, registrarValues, valuesFlag(t, "leases: {min: 1m, keyMax: 24h, maxNames: 1000000, maxNamesPerKey: 5}"))
	env := proxyContainer(t, only(t, m.deployments).Spec.Template.Spec).Env
	for name, value := range map[string]string{
		"LEASES": "true", "LEASE_MIN": "1m", "LEASE_MAX": "1h", "KEY_LEASE_MAX": "24h", "RESERVED_NAMES": "default,www,mail",
		"MAX_NAMES": "1000000", "MAX_NAMES_PER_SOURCE": "2000", "MAX_NAMES_PER_KEY": "5",
	} {
		if !slices.Contains(env, corev1.EnvVar{Name: "SIG0PROXY_" + name, Value: value}) {
			t.Errorf("no %s=%s in %v", name, value, env)
		}
	}
	wantNoRender(t, "keep one of them", registrarValues, "--set=settings.LEASE_MAX=2h")
	wantNoRender(t, "/leases/max", registrarValues, "--set=leases.max=2d")
}

func TestLeasesNeedAStoreThatLasts(t *testing.T) {
	for flag, why := range map[string]string{
		"--set=leases.enabled=true":                                "leases are on",
		"--set=settings.LEASES=true":                               "leases are on",
		"--set-literal=policy.rules=REGISTER fd00::/8 a.test;":     "a register rule",
		"--set-literal=policy.rules=deny * zonesub;claim ::1 test": "a claim rule",
		"--set-literal=policy.rules=grant *.a.test keyowner;":      "a keyowner rule",
	} {
		t.Run(flag, func(t *testing.T) {
			wantNoRender(t, why, gatewayValues, flag)
			wantNoRender(t, "settings.STATE_DIR", gatewayValues, flag, "--set=mode=sidecar")
			render(t, chart, gatewayValues, flag, persistent)
			render(t, chart, gatewayValues, flag, "--set=replicaCount=2,replayStore.existingSecret=redis")
			render(t, chart, gatewayValues, flag, "--set=mode=sidecar,settings.STATE_DIR=/state")
		})
	}
	render(t, chart, gatewayValues, "--set-literal=policy.rules=grant claim name register; # claim ::1 a.test;")
}

// registrarServes runs "sig0proxy leases" as "kubectl exec" does: as the pod's user, with its
// environment, and without a shell.
func registrarServes(t *testing.T, c *cluster, m manifest) {
	c.install(t, m).Kill() // Its socket stays, and the kubelet gives that to the pod's group.
	p := c.install(t, m)
	c.wantGateway(t, p.through(t, m, 53, udp))
	run := func(uid int64) (string, error) {
		user := syscall.Credential{Uid: uint32(uid), Gid: uint32(*p.spec.SecurityContext.FSGroup)}
		out, err := confined(p.root, user, c.environment(t, p.container), "/sig0proxy", "leases").CombinedOutput()
		return string(out), err
	}
	out, err := run(*p.container.SecurityContext.RunAsUser)
	testpeer.Contains(t, out, "HELD UNTIL")
	testpeer.NoError(t, err)
	out, _ = run(1234)
	testpeer.Contains(t, out, "run this as root or as the proxy's user")
}
