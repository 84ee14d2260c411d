package ship

import (
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const unitFile = "lib/systemd/system/sig0proxy.service"

// dpkg works on an otherwise empty system at root.
func dpkg(t *testing.T, root string, args ...string) {
	t.Helper()
	flags := []string{"--root", root, "--log", os.DevNull, "--force-script-chrootless", "--force-depends"}
	output(t, root, []string{"PATH=/usr/sbin:/usr/bin:/sbin:/bin"}, "dpkg", append(flags, args...)...)
}

func debFile(t *testing.T, arch string) string {
	t.Helper()
	return only(t, glob(t, built(t, "dist"), "sig0proxy_*_"+arch+".deb"))
}

func installDeb(t *testing.T) (root string) {
	t.Helper()
	root = t.TempDir()
	writeFile(t, filepath.Join(root, "var/lib/dpkg/status"), "", 0o644)
	dpkg(t, root, "--install", debFile(t, runtime.GOARCH))
	return root
}

func unitValue(t *testing.T, root, key string) string {
	t.Helper()
	return only(t, regexp.MustCompile(`(?m)^`+key+`=(.*)$`).FindAllStringSubmatch(readFile(t, root, unitFile), -1))[1]
}

func serviceUser(t *testing.T, root string) syscall.Credential {
	t.Helper()
	entry := regexp.MustCompile(`(?m)^` + unitValue(t, root, "User") + `:x:(\d+):(\d+):`)
	ids := only(t, entry.FindAllStringSubmatch(readFile(t, root, "etc/passwd"), -1))
	uid, _ := strconv.Atoi(ids[1])
	gid, _ := strconv.Atoi(ids[2])
	return syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
}

// No systemd runs here, so the test starts the unit's command, as its user.
func TestDebRunsAGateway(t *testing.T) {
	root, s := installDeb(t), newSite(t, localhost)
	for name, text := range map[string]string{
		"tsig.key": s.tsig.Statement(), "host.private": readFile(t, s.gatewayKey.Private), "host.key": s.gatewayKey.Record,
	} {
		writeFile(t, filepath.Join(root, "etc/sig0proxy/keys", name), text, 0o640)
	}
	// The operator takes up every suggestion in the two files.
	policy := filepath.Join(root, "etc/sig0proxy/policy.conf")
	writeFile(t, policy, strings.ReplaceAll(readFile(t, policy), "#grant", "grant"), 0o644)
	env := regexp.MustCompile(`SIG0PROXY_\w+=.*`).FindAllString(readFile(t, root, unitValue(t, root, "EnvironmentFile")), -1)

	command := strings.Fields(unitValue(t, root, "ExecStart"))
	p := testpeer.StartProxy(t, confined(root, serviceUser(t, root), env, command[0], command[1:]...))
	s.wantGateway(t, at(localhost, 5300))
	p.Stop()

	dpkg(t, root, "--install", debFile(t, runtime.GOARCH))
	wantText(t, readFile(t, policy), "\ngrant")
	dpkg(t, root, "--purge", "sig0proxy")
	if left := glob(t, root, "etc/sig0proxy/*"); len(left) != 1 || readFile(t, left[0], "host.key") != s.gatewayKey.Record {
		t.Errorf("a purge left %v, want just the keys", left)
	}
}

func TestDebKeepsSecretsFromOtherUsers(t *testing.T) {
	root := installDeb(t)
	for _, name := range []string{"keys", "sig0proxy.env"} {
		info, err := os.Stat(filepath.Join(root, "etc/sig0proxy", name))
		must(t, err)
		if info.Mode()&0o027 != 0 {
			t.Errorf("%s has the mode %v", name, info.Mode())
		}
	}
}

func TestDebsHoldTheirPlatform(t *testing.T) {
	for _, arch := range []string{"amd64", "arm64"} {
		deb, dir := debFile(t, arch), t.TempDir()
		wantText(t, output(t, dir, nil, "dpkg-deb", "--field", deb, "Architecture"), arch)
		version := output(t, dir, nil, "dpkg-deb", "--field", deb, "Version")
		output(t, dir, nil, "dpkg-deb", "--extract", deb, ".")
		wantStaticBinary(t, filepath.Join(dir, "usr/bin/sig0proxy"), "linux", arch, strings.ReplaceAll(version, "~", "-"))
	}
}

func TestUnitIsValidAndHardened(t *testing.T) {
	root := installDeb(t)
	// systemd-analyze wants to find the program.
	text := strings.ReplaceAll(readFile(t, root, unitFile), "=/usr/bin/sig0proxy", "="+root+"/usr/bin/sig0proxy")
	unit := writeFile(t, filepath.Join(t.TempDir(), "sig0proxy.service"), text, 0o644)
	if out := testpeer.MustRun(t, "", "systemd-analyze", "verify", unit); strings.Contains(out, "sig0proxy.service") {
		t.Errorf("systemd-analyze verify:\n%s", out)
	}
	// The threshold is in tenths: an exposure of 2.0, on a scale up to 10.
	report := strings.TrimSpace(testpeer.MustRun(t, "", "systemd-analyze", "security", "--offline=true", "--threshold=20", unit))
	t.Log(report[strings.LastIndex(report, "\n")+1:])
}
