package ship

import (
	"cmp"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/util/intstr"
	"k8s.io/utils/ptr"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// placeholders fills in the examples' addresses, as a user would.
var placeholders = strings.NewReplacer("192.0.2.53", primaryHost, "192.0.2.10", gatewayHost, "10.96.0.10", clusterDNSHost)

// entries are the contents of a Secret or ConfigMap.
type entries = map[string]string

// A cluster does for a sig0proxy container what the kubelet would: it lays out the
// volumes, makes the environment, drops to the user and runs the probes.
type cluster struct {
	*site
	secrets, configMaps map[string]entries
	// claims has the folder of each PersistentVolumeClaim.
	claims map[string]string
	// apiServer only issues tokens, and serves their keys.
	apiServer *testpeer.Issuer
}

// newCluster has the Secrets and ConfigMaps that docs/guides/kubernetes.md and docs/guides/kubernetes-sidecar.md make.
func newCluster(t *testing.T) *cluster {
	t.Helper()
	s := newSite(t, primaryHost)
	testpeer.BIND(t, testpeer.Authority{
		Addr: at(clusterDNSHost, 53), Zones: []testpeer.Zone{{Name: "cluster.local", Records: "redis.default.svc A " + localhost + "\nsig0proxy.default.svc A " + podHost}},
	})
	apiServer := testpeer.NewIssuer(t)
	pair := func(k testpeer.KeyPair) entries {
		return entries{"host.private": testpeer.ReadFile(t, k.Private), "host.key": k.Record}
	}
	return &cluster{
		site: s,
		secrets: map[string]entries{
			"gateway-host-key":   pair(s.gatewayKey),
			"gateway-tsig":       {"tsig.key": s.tsig.Statement()},
			"sig0proxy-host-key": pair(s.sidecarKey),
		},
		configMaps: map[string]entries{
			"gateway-key":      {"gateway.key": s.gatewayKey.Record},
			"kube-root-ca.crt": {"ca.crt": testpeer.ReadFile(t, apiServer.CA.File)},
		},
		claims:    map[string]string{},
		apiServer: apiServer,
	}
}

// A pod is a running sig0proxy container.
type pod struct {
	*testpeer.Process
	spec      corev1.PodSpec
	container corev1.Container
	root      string
}

func proxyContainer(t *testing.T, spec corev1.PodSpec) corev1.Container {
	t.Helper()
	all := slices.Concat(spec.InitContainers, spec.Containers)
	return only(t, slices.DeleteFunc(all, func(c corev1.Container) bool { return c.Name != "sig0proxy" }))
}

// install starts one pod of a rendered chart.
func (c *cluster) install(t *testing.T, m manifest) *pod {
	t.Helper()
	c.apply(t, m)
	return c.start(t, only(t, m.deployments).Spec.Template.Spec)
}

func (c *cluster) apply(t *testing.T, m manifest) {
	t.Helper()
	for _, claim := range m.claims {
		if c.claims[claim.Name] == "" {
			c.claims[claim.Name] = t.TempDir()
		}
	}
	for _, configMap := range m.configMaps {
		c.configMaps[configMap.Name] = configMap.Data
	}
}

// start returns once the probes have succeeded.
func (c *cluster) start(t *testing.T, spec corev1.PodSpec) *pod {
	t.Helper()
	p, cmd := c.prepare(t, spec)
	p.Process = testpeer.StartProxy(t, cmd)
	for _, probe := range []*corev1.Probe{p.container.StartupProbe, p.container.LivenessProbe} {
		if !p.passes(t, probe) {
			t.Fatalf("the probe of %s fails at the pod's address", probe.HTTPGet.Path)
		}
	}
	return p
}

// prepare returns a pod that has its files, and the command that starts it.
func (c *cluster) prepare(t *testing.T, spec corev1.PodSpec) (*pod, *exec.Cmd) {
	t.Helper()
	p := &pod{spec: spec, container: proxyContainer(t, spec), root: t.TempDir()}
	wantRestricted(t, p.container)
	security := ptr.Deref(spec.SecurityContext, corev1.PodSecurityContext{})
	setSysctls(t, security.Sysctls)

	resolvConf := "nameserver " + clusterDNSHost + "\nsearch cluster.local\noptions ndots:5\n"
	if spec.DNSPolicy == corev1.DNSNone {
		resolvConf = "nameserver " + only(t, spec.DNSConfig.Nameservers) + "\n"
	}
	writeFile(t, filepath.Join(p.root, "etc/resolv.conf"), resolvConf, 0o644)
	writeFile(t, filepath.Join(p.root, "sig0proxy"), testpeer.ReadFile(t, built(t, "bin/sig0proxy")), 0o755)
	c.syncVolumes(t, p)

	user := syscall.Credential{Uid: uint32(*p.container.SecurityContext.RunAsUser), Gid: uint32(*p.container.SecurityContext.RunAsGroup)}
	if security.FSGroup != nil {
		user.Groups = []uint32{uint32(*security.FSGroup)}
	}
	env, args := c.environment(t, p.container), slices.Clone(p.container.Args)
	for _, variable := range env {
		name, value, _ := strings.Cut(variable, "=")
		for i := range args {
			args[i] = strings.ReplaceAll(args[i], "$("+name+")", value)
		}
	}
	return p, confined(p.root, user, env, "/sig0proxy", args...)
}

func (c *cluster) environment(t *testing.T, container corev1.Container) (env []string) {
	t.Helper()
	apiServer := netip.MustParseAddrPort(strings.TrimPrefix(c.apiServer.URL, "https://"))
	env = append(env, "KUBERNETES_SERVICE_HOST="+apiServer.Addr().String(), "KUBERNETES_SERVICE_PORT="+strconv.Itoa(int(apiServer.Port())))
	for _, v := range container.Env {
		value := placeholders.Replace(v.Value)
		if v.ValueFrom != nil && v.ValueFrom.FieldRef != nil {
			value = entries{"metadata.name": podName, "metadata.namespace": podNamespace, "status.podIP": newAddress}[v.ValueFrom.FieldRef.FieldPath]
		} else if v.ValueFrom != nil {
			ref := v.ValueFrom.SecretKeyRef
			if value = c.secrets[ref.Name][ref.Key]; value == "" {
				t.Fatalf("no Secret %s with the entry %s", ref.Name, ref.Key)
			}
		}
		env = append(env, v.Name+"="+value)
	}
	return env
}

func setSysctls(t *testing.T, sysctls []corev1.Sysctl) {
	t.Helper()
	for _, s := range sysctls {
		// Many other sysctls reach beyond our namespace.
		if s.Name != "net.ipv4.ip_unprivileged_port_start" {
			t.Fatalf("the sysctl %s is not known to be safe", s.Name)
		}
		path := "/proc/sys/" + strings.ReplaceAll(s.Name, ".", "/")
		before := testpeer.ReadFile(t, path)
		writeFile(t, path, s.Value, 0)
		t.Cleanup(func() { writeFile(t, path, before, 0) })
	}
}

func (c *cluster) syncVolumes(t *testing.T, p *pod) {
	t.Helper()
	group := ptr.Deref(ptr.Deref(p.spec.SecurityContext, corev1.PodSecurityContext{}).FSGroup, 0)
	for _, mount := range p.container.VolumeMounts {
		i := slices.IndexFunc(p.spec.Volumes, func(v corev1.Volume) bool { return v.Name == mount.Name })
		if i >= 0 && p.spec.Volumes[i].PersistentVolumeClaim != nil && !mount.ReadOnly {
			c.attach(t, p.spec.Volumes[i].PersistentVolumeClaim.ClaimName, filepath.Join(p.root, mount.MountPath), int(group))
			continue
		}
		if i < 0 || mount.SubPath != "" || !mount.ReadOnly {
			t.Fatalf("%s is not a whole volume of the pod, mounted read-only", mount.MountPath)
		}
		files, mode := c.contents(t, p.spec, p.spec.Volumes[i])
		project(t, filepath.Join(p.root, mount.MountPath), files, mode, int(group))
	}
}

// attach mounts a claim's volume. Like the kubelet, it gives all that is there to the pod's
// fsGroup, and otherwise leaves it to root.
func (c *cluster) attach(t *testing.T, claim, path string, group int) {
	t.Helper()
	volume := c.claims[claim]
	if volume == "" {
		t.Fatalf("there is no claim %s", claim)
	}
	if group != 0 {
		output(t, volume, nil, "chgrp", "-R", strconv.Itoa(group), ".")
		output(t, volume, nil, "chmod", "-R", "g+rwX", ".")
	}
	testpeer.NoError(t, os.MkdirAll(path, 0o755))
	testpeer.NoError(t, syscall.Mount(volume, path, "", syscall.MS_BIND, ""))
	t.Cleanup(func() { testpeer.NoError(t, syscall.Unmount(path, syscall.MNT_DETACH)) })
}

func (c *cluster) contents(t *testing.T, spec corev1.PodSpec, v corev1.Volume) (entries, os.FileMode) {
	t.Helper()
	var (
		files entries
		items []corev1.KeyToPath
		mode  *int32
	)
	switch {
	case v.Secret != nil:
		files, items, mode = c.secrets[v.Secret.SecretName], v.Secret.Items, v.Secret.DefaultMode
	case v.ConfigMap != nil:
		files, items, mode = c.configMaps[v.ConfigMap.Name], v.ConfigMap.Items, v.ConfigMap.DefaultMode
	case v.Projected != nil:
		files, mode = c.projected(t, spec, v.Projected.Sources), v.Projected.DefaultMode
	}
	if files == nil {
		t.Fatalf("the volume %s names no Secret or ConfigMap that exists", v.Name)
	}
	if len(items) > 0 {
		chosen := entries{}
		for _, item := range items {
			chosen[item.Path] = files[item.Key]
		}
		files = chosen
	}
	return files, os.FileMode(ptr.Deref(mode, corev1.SecretVolumeSourceDefaultMode))
}

// project writes a volume as the kubelet does: each name is a link through "..data",
// which is swapped to replace all the files at once.
func project(t *testing.T, dir string, files entries, mode os.FileMode, group int) {
	t.Helper()
	testpeer.NoError(t, os.MkdirAll(dir, 0o755))
	version, err := os.MkdirTemp(dir, "..") //nolint:usetesting // It has to be in dir.
	testpeer.NoError(t, cmp.Or(err, os.Chmod(version, 0o755)))
	for name, text := range files {
		testpeer.NoError(t, os.Chown(writeFile(t, filepath.Join(version, name), text, mode), 0, group))
		if err := os.Symlink("..data/"+name, filepath.Join(dir, name)); !os.IsExist(err) {
			testpeer.NoError(t, err)
		}
	}
	next := filepath.Join(dir, "..data_tmp")
	testpeer.NoError(t, os.Symlink(filepath.Base(version), next))
	testpeer.NoError(t, os.Rename(next, filepath.Join(dir, "..data")))
}

// passes runs a probe as the kubelet does, against the pod's address.
func (p *pod) passes(t *testing.T, probe *corev1.Probe) bool {
	t.Helper()
	if probe == nil {
		t.Fatal("a probe is missing")
	}
	status, _ := testpeer.Get(at(podHost, portNumber(t, p.container, probe.HTTPGet.Port, corev1.ProtocolTCP)).String(), probe.HTTPGet.Path)
	return status == http.StatusOK
}

func portNumber(t *testing.T, container corev1.Container, port intstr.IntOrString, protocol corev1.Protocol) uint16 {
	t.Helper()
	if port.Type == intstr.Int {
		return uint16(port.IntVal)
	}
	for _, p := range container.Ports {
		if p.Name == port.StrVal && p.Protocol == protocol {
			return uint16(p.ContainerPort)
		}
	}
	t.Fatalf("the container has no %s port %q", protocol, port.StrVal)
	return 0
}

// wantRestricted checks for the "restricted" Pod Security Standard, and a read-only root.
func wantRestricted(t *testing.T, container corev1.Container) {
	t.Helper()
	s := ptr.Deref(container.SecurityContext, corev1.SecurityContext{})
	capabilities := ptr.Deref(s.Capabilities, corev1.Capabilities{})
	for want, ok := range map[string]bool{
		"a user other than root":   ptr.Deref(s.RunAsNonRoot, false) && ptr.Deref(s.RunAsUser, 0) > 0 && ptr.Deref(s.RunAsGroup, 0) > 0,
		"no privilege escalation":  !ptr.Deref(s.AllowPrivilegeEscalation, true),
		"a read-only root":         ptr.Deref(s.ReadOnlyRootFilesystem, false),
		"no capabilities":          slices.Contains(capabilities.Drop, "ALL") && len(capabilities.Add) == 0,
		"the default seccomp list": s.SeccompProfile != nil && s.SeccompProfile.Type == corev1.SeccompProfileTypeRuntimeDefault,
	} {
		if !ok {
			t.Fatalf("the container should have %s", want)
		}
	}
}
