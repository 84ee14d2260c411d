package ship

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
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
	return only(t, regexp.MustCompile(`(?m)^`+key+`=(.*)$`).FindAllStringSubmatch(testpeer.ReadFile(t, root, unitFile), -1))[1]
}

func serviceUser(t *testing.T, root string) syscall.Credential {
	t.Helper()
	entry := regexp.MustCompile(`(?m)^` + unitValue(t, root, "User") + `:x:(\d+):(\d+):`)
	ids := only(t, entry.FindAllStringSubmatch(testpeer.ReadFile(t, root, "etc/passwd"), -1))
	uid, _ := strconv.Atoi(ids[1])
	gid, _ := strconv.Atoi(ids[2])
	return syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
}

// service does what systemd, which does not run here, would do to start the unit.
func service(t *testing.T, root string, settings ...string) *exec.Cmd {
	t.Helper()
	user, state := serviceUser(t, root), "/var/lib/"+unitValue(t, root, "StateDirectory")
	mode, err := strconv.ParseUint(unitValue(t, root, "StateDirectoryMode"), 8, 32)
	testpeer.NoError(t, err)
	testpeer.NoError(t, os.MkdirAll(root+state, os.FileMode(mode)))
	testpeer.NoError(t, os.Chown(root+state, int(user.Uid), int(user.Gid)))
	env := append(strings.Fields(unitValue(t, root, "Environment")), "STATE_DIRECTORY="+state)
	command := strings.Fields(unitValue(t, root, "ExecStart"))
	return confined(root, user, append(env, settings...), command[0], command[1:]...)
}

// An ordinary user runs it, on a system that has only the package and /tmp.
func TestDebRunsTheDemo(t *testing.T) {
	root := installDeb(t)
	testpeer.NoError(t, os.Mkdir(root+"/tmp", 0))
	testpeer.NoError(t, os.Chmod(root+"/tmp", os.ModeSticky|0o777))
	demo := testpeer.Start(t, confined(root, syscall.Credential{Uid: 1000, Gid: 1000}, []string{}, "/usr/bin/sig0proxy", "demo", "--once"))
	if code := demo.Wait(); code != 0 {
		t.Errorf("exit code %d", code)
	}
	wantWholeDemo(t, demo.Log())
}

func TestDebRunsAGateway(t *testing.T) {
	root, s := installDeb(t), newSite(t, localhost)
	for name, text := range map[string]string{
		"tsig.key": s.tsig.Statement(), "host.private": testpeer.ReadFile(t, s.gatewayKey.Private), "host.key": s.gatewayKey.Record,
	} {
		writeFile(t, filepath.Join(root, "etc/sig0proxy/keys", name), text, 0o640)
	}
	// The operator takes up every suggestion in the two files.
	policy := filepath.Join(root, "etc/sig0proxy/policy.conf")
	writeFile(t, policy, strings.ReplaceAll(testpeer.ReadFile(t, policy), "#grant", "grant"), 0o644)
	env := regexp.MustCompile(`SIG0PROXY_\w+=.*`).FindAllString(testpeer.ReadFile(t, root, unitValue(t, root, "EnvironmentFile")), -1)

	p, dns := testpeer.StartProxy(t, service(t, root, env...)), at(localhost, 5300)
	s.wantGateway(t, dns)
	s.wantRemembered(t, dns, func() {
		p.Stop()
		dpkg(t, root, "--install", debFile(t, runtime.GOARCH))
		p = testpeer.StartProxy(t, service(t, root, env...))
	})
	p.Stop()
	testpeer.Contains(t, testpeer.ReadFile(t, policy), "\ngrant")

	state := filepath.Join(root, "var/lib", unitValue(t, root, "StateDirectory"))
	dpkg(t, root, "--remove", "sig0proxy")
	glob(t, state, "*")
	dpkg(t, root, "--purge", "sig0proxy")
	if _, err := os.Stat(state); !os.IsNotExist(err) {
		t.Errorf("a purge left %s: %v", state, err)
	}
	if left := glob(t, root, "etc/sig0proxy/*"); len(left) != 1 || testpeer.ReadFile(t, left[0], "host.key") != s.gatewayKey.Record {
		t.Errorf("a purge left %v, want just the keys", left)
	}
}

// restarts follows the table in systemd.service(5).
func restarts(t *testing.T, root string, end syscall.WaitStatus) bool {
	t.Helper()
	if policy := unitValue(t, root, "Restart"); policy != "on-failure" {
		t.Fatalf("the test does not know Restart=%s", policy)
	}
	if end.Signaled() {
		return !slices.Contains([]syscall.Signal{syscall.SIGHUP, syscall.SIGINT, syscall.SIGTERM, syscall.SIGPIPE}, end.Signal())
	}
	final := append(strings.Fields(unitValue(t, root, "RestartPreventExitStatus")), "0")
	return !slices.Contains(final, strconv.Itoa(end.ExitStatus()))
}

func TestUnitRestartsAfterACrashAndNotAfterABadSetting(t *testing.T) {
	root := installDeb(t)
	limit, err := strconv.ParseUint(unitValue(t, root, "LimitCORE"), 10, 64)
	testpeer.NoError(t, err)
	testpeer.NoError(t, syscall.Setrlimit(syscall.RLIMIT_CORE, &syscall.Rlimit{Cur: limit, Max: limit}))
	const upstream = "SIG0PROXY_UPSTREAM=" + primaryHost

	// The runtime ends after the first three as it does after a panic or a fatal error.
	for signal, want := range map[syscall.Signal]bool{
		syscall.SIGSEGV: true, syscall.SIGABRT: true, syscall.SIGQUIT: true, syscall.SIGKILL: true, syscall.SIGTERM: false,
	} {
		cmd := service(t, root, upstream)
		p := testpeer.Start(t, cmd)
		p.AwaitLog(t, `"message":"serving"`)
		p.Signal(signal)
		p.Wait()
		if end := cmd.ProcessState.Sys().(syscall.WaitStatus); restarts(t, root, end) != want || end.CoreDump() {
			t.Errorf("after %q it ended with %q; want a restart: %t, and no core dump", signal, cmd.ProcessState, want)
		}
	}

	cmd := service(t, root, upstream, "SIG0PROXY_CACHE_SIZE=many")
	if code := testpeer.Start(t, cmd).Wait(); code != 2 || restarts(t, root, cmd.ProcessState.Sys().(syscall.WaitStatus)) {
		t.Errorf("after a bad setting it ended with %q; want 2, and no restart", cmd.ProcessState)
	}
}

func TestDebKeepsSecretsFromOtherUsers(t *testing.T) {
	root := installDeb(t)
	for _, name := range []string{"keys", "sig0proxy.env"} {
		info, err := os.Stat(filepath.Join(root, "etc/sig0proxy", name))
		testpeer.NoError(t, err)
		if info.Mode()&0o027 != 0 {
			t.Errorf("%s has the mode %v", name, info.Mode())
		}
	}
}

func TestDebsHoldTheirPlatform(t *testing.T) {
	for _, arch := range []string{"amd64", "arm64"} {
		deb, dir := debFile(t, arch), t.TempDir()
		testpeer.Contains(t, output(t, dir, nil, "dpkg-deb", "--field", deb, "Architecture"), arch)
		version := output(t, dir, nil, "dpkg-deb", "--field", deb, "Version")
		output(t, dir, nil, "dpkg-deb", "--extract", deb, ".")
		wantStaticBinary(t, filepath.Join(dir, "usr/bin/sig0proxy"), "linux", arch, strings.ReplaceAll(version, "~", "-"))
		wantMonitoring(t, filepath.Join(dir, "usr/share/doc/sig0proxy"))
	}
}

func TestUnitsAreValidAndHardened(t *testing.T) {
	root := installDeb(t)
	for _, name := range []string{"sig0proxy.service", "sig0proxy-publish.service"} {
		text := testpeer.ReadFile(t, root, filepath.Dir(unitFile), name)
		glob(t, root, regexp.MustCompile(`EnvironmentFile=(.*)`).FindStringSubmatch(text)[1])
		// systemd-analyze wants to find the program.
		text = strings.ReplaceAll(text, "=/usr/bin/sig0proxy", "="+root+"/usr/bin/sig0proxy")
		unit := writeFile(t, filepath.Join(t.TempDir(), name), text, 0o644)
		if out := testpeer.MustRun(t, "", "systemd-analyze", "verify", unit); strings.Contains(out, name) {
			t.Errorf("systemd-analyze verify:\n%s", out)
		}
		// The threshold is in tenths: an exposure of 2.0, on a scale up to 10.
		report := strings.TrimSpace(testpeer.MustRun(t, "", "systemd-analyze", "security", "--offline=true", "--threshold=20", unit))
		t.Log(report[strings.LastIndex(report, "\n")+1:])
	}
}
