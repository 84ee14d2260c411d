package ship

import (
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestChartLeadsToTheKeysHolder(t *testing.T) {
	pod := func(values string) (corev1.PodSpec, corev1.Container, map[string]string) {
		spec := only(t, render(t, chart, gatewayValues, valuesFlag(t, values)).deployments).Spec.Template.Spec
		container, env := proxyContainer(t, spec), map[string]string{}
		for _, v := range container.Env {
			env[strings.TrimPrefix(v.Name, "SIG0PROXY_")] = v.Value
		}
		return spec, container, env
	}

	spec, container, env := pod("keyHolder: {kind: agent, socket: /run/dns-agent/socket}")
	volume := only(t, slices.DeleteFunc(spec.Volumes, func(v corev1.Volume) bool { return v.HostPath == nil }))
	mount := only(t, slices.DeleteFunc(container.VolumeMounts, func(m corev1.VolumeMount) bool { return m.Name != volume.Name }))
	if env["HOST_KEY"] != "agent:/etc/sig0proxy/host/host.key" || env["HOST_KEY_AGENT"] != mount.MountPath+"/socket" || volume.HostPath.Path != "/run/dns-agent" {
		t.Errorf("an agent: %v, with %s at %s", env, volume.HostPath.Path, mount.MountPath)
	}

	_, container, env = pod("keyHolder: {kind: tpm, device: example.test/tpm}")
	limits := container.Resources.Limits
	if tpm := limits["example.test/tpm"]; env["HOST_KEY"] != "tpm:/etc/sig0proxy/host/host.tpm" || tpm.Value() != 1 || limits.Memory().IsZero() {
		t.Errorf("a TPM: %v, with the limits %v", env, limits)
	}

	if _, _, env = pod("keyHolder: null"); env["HOST_KEY"] != "/etc/sig0proxy/host/host.private" {
		t.Errorf("no holder: %v", env)
	}
	for values, why := range map[string]string{
		"keyHolder: {kind: tpm}":                                        "could not reach",
		"keyHolder: {socket: /run/a/s}":                                 "need keyHolder.kind",
		"keyHolder: {kind: agent, device: example.test/tpm}":            "is for a TPM",
		"keyHolder: {kind: agent, socket: /run/agent.sock}":             "keyHolder/socket",
		`{keyHolder: {kind: tpm, device: a/b}, keys: {hostSecret: ""}}`: "the entry host.tpm",
	} {
		wantNoRender(t, why, gatewayValues, valuesFlag(t, values))
	}
}

func TestDropInsOpenTheSandboxForAHolder(t *testing.T) {
	root := installDeb(t)
	local := strings.NewReplacer("=/usr/bin/sig0proxy", "="+root+"/usr/bin/sig0proxy")
	for name, opened := range map[string]string{
		"agent.conf": `RestrictAddressFamilies=~AF_UNIX +Service may`,
		"tpm.conf":   `DeviceAllow= +Service has a device ACL with.*/dev/tpmrm0:rw`,
	} {
		dir := t.TempDir()
		unit := writeFile(t, filepath.Join(dir, "sig0proxy.service"), local.Replace(testpeer.ReadFile(t, root, unitFile)), 0o644)
		agent := writeFile(t, filepath.Join(dir, "sig0proxy-agent.service"), testpeer.ReadFile(t, root, filepath.Dir(unitFile), "sig0proxy-agent.service"), 0o644)
		writeFile(t, filepath.Join(unit+".d", name), testpeer.ReadFile(t, root, "usr/share/sig0proxy", name), 0o644)
		if out := testpeer.MustRun(t, "", "systemd-analyze", "verify", unit, agent); strings.Contains(out, "sig0proxy") {
			t.Errorf("systemd-analyze verify, with %s:\n%s", name, out)
		}
		report := testpeer.MustRun(t, "", "systemd-analyze", "security", "--offline=true", "--threshold=25", unit)
		if !regexp.MustCompile(opened).MatchString(report) {
			t.Errorf("%s has no effect:\n%s", name, report)
		}
		// Only its debug output shows the dependencies that systemd has worked out.
		awaited := map[string]string{"agent.conf": "sig0proxy-agent.service", "tpm.conf": "dev-tpmrm0.device"}[name]
		dump := testpeer.MustRun(t, "", "env", "SYSTEMD_LOG_LEVEL=debug", "systemd-analyze", "verify", unit)
		if !strings.Contains(dump, "Wants: "+awaited) || !strings.Contains(dump, "After: "+awaited) {
			t.Errorf("with %s, the service does not wait for %s", name, awaited)
		}
	}
}
