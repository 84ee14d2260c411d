package ship

import (
	"archive/zip"
	"debug/buildinfo"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// output runs a program that has to succeed, in dir, with more variables.
func output(t *testing.T, dir string, env []string, program string, args ...string) string {
	t.Helper()
	cmd := exec.Command(testpeer.Path(t, program), args...)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), env...)
	var log strings.Builder
	cmd.Stderr = &log
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s %s: %v\n%s%s", program, strings.Join(args, " "), err, out, &log)
	}
	return strings.TrimSpace(string(out))
}

// unpack returns the folder that a platform's archive holds, and the version in its name.
func unpack(t *testing.T, goos, goarch string) (folder, version string) {
	t.Helper()
	archive, dir := only(t, glob(t, built(t, "dist"), "sig0proxy_*_"+goos+"_"+goarch+".*")), t.TempDir()
	if goos == "windows" {
		files, err := zip.OpenReader(archive)
		testpeer.NoError(t, err)
		defer files.Close()
		testpeer.NoError(t, os.CopyFS(dir, files))
	} else {
		output(t, dir, nil, "tar", "-xzf", archive)
	}
	return only(t, glob(t, dir, "*")), strings.Split(filepath.Base(archive), "_")[1]
}

// wantStaticBinary checks what a binary was built for, which needs no way to run it.
func wantStaticBinary(t *testing.T, path, goos, goarch, version string) {
	t.Helper()
	info, err := buildinfo.ReadFile(path)
	testpeer.NoError(t, err)
	for key, value := range map[string]string{"GOOS": goos, "GOARCH": goarch, "CGO_ENABLED": "0"} {
		if !slices.Contains(info.Settings, debug.BuildSetting{Key: key, Value: value}) {
			t.Errorf("%s was not built with %s=%s", path, key, value)
		}
	}
	if !strings.Contains(testpeer.ReadFile(t, path), version) {
		t.Errorf("%s is not stamped with %s", path, version)
	}
}

func TestChecksumsCoverEveryFile(t *testing.T) {
	dist := built(t, "dist")
	verified := output(t, dist, nil, "sha256sum", "--check", "--strict", "SHA256SUMS")
	for _, path := range glob(t, dist, "sig0proxy*") {
		testpeer.Contains(t, verified, filepath.Base(path))
	}
}

func TestArchivesHoldTheirPlatform(t *testing.T) {
	for goos, program := range map[string]string{"linux": "sig0proxy", "darwin": "sig0proxy", "windows": "sig0proxy.exe"} {
		for _, goarch := range []string{"amd64", "arm64"} {
			t.Run(goos+"/"+goarch, func(t *testing.T) {
				folder, version := unpack(t, goos, goarch)
				wantStaticBinary(t, filepath.Join(folder, program), goos, goarch, version)
				testpeer.Contains(t, testpeer.ReadFile(t, folder, "README.md"), "sig0proxy")
				testpeer.Contains(t, testpeer.ReadFile(t, folder, "docs/guides/install.md"), "sig0proxy")
				wantMonitoring(t, filepath.Join(folder, "helm/sig0proxy"))
			})
		}
	}
}

// wantMonitoring checks that a folder has the alert rules and the dashboard.
func wantMonitoring(t *testing.T, folder string) {
	t.Helper()
	for _, file := range []string{alertsFile, dashboardFile} {
		if name := filepath.Base(file); testpeer.ReadFile(t, folder, name) != testpeer.ReadFile(t, file) {
			t.Errorf("%s is not the one that was tested", name)
		}
	}
}

func TestInstallFromArchive(t *testing.T) {
	folder, version := unpack(t, "linux", runtime.GOARCH)
	program := filepath.Join(folder, "sig0proxy")
	testpeer.Contains(t, output(t, folder, nil, program, "version"), "sig0proxy "+version+" (")
	wantDemoAndGateway(t, program)
}

// It sees only what has been committed.
func TestInstallFromClone(t *testing.T) {
	clone, bin := filepath.Join(t.TempDir(), "sig0proxy"), t.TempDir()
	output(t, bin, nil, "git", "clone", "--quiet", "file://"+checkout, clone)
	output(t, clone, []string{"GOBIN=" + bin, "GOPROXY=off"}, "go", "install", "./cmd/sig0proxy")
	testpeer.NoError(t, os.RemoveAll(clone))
	wantDemoAndGateway(t, filepath.Join(bin, "sig0proxy"))
}

// wantWholeDemo checks that the demo got through its update, its forgery and its lease.
func wantWholeDemo(t *testing.T, out string) {
	t.Helper()
	testpeer.Contains(t, out, "SIG(0) by laptop.example.test. verified", "gets NOTAUTH", "the lease of lamp.example.test. has ended",
		"registered lamp.example.test. [203.0.113.66]")
}

// wantDemoAndGateway takes a new user's first steps with an installed program.
func wantDemoAndGateway(t *testing.T, program string) {
	t.Helper()
	home := t.TempDir()
	wantWholeDemo(t, output(t, home, nil, program, "demo", "--once"))

	s, dns := newSite(t, primaryHost), at(localhost, 5300)
	settings := []string{
		"SIG0PROXY_UPSTREAM=" + primaryHost,
		"SIG0PROXY_UPSTREAM_TSIG_KEY=" + s.tsig.File(t),
		"SIG0PROXY_HOST_KEY=" + s.gatewayKey.Private,
		"SIG0PROXY_KEY_ZONES=" + zone,
		"SIG0PROXY_POLICY=grant *.hosts.example.test self . A AAAA;",
	}
	output(t, home, settings, program, "check")
	cmd := exec.Command(program)
	cmd.Dir, cmd.Env = home, settings
	p := testpeer.StartProxy(t, cmd)
	s.wantGateway(t, dns)
	if code := p.Stop(); code != 0 {
		t.Errorf("exit code %d after SIGTERM", code)
	}
}

func TestVersionFollowsTags(t *testing.T) {
	dir := t.TempDir()
	script := writeFile(t, filepath.Join(dir, "packaging/version.sh"), testpeer.ReadFile(t, checkout, "packaging/version.sh"), 0o755)
	env := []string{"GIT_CONFIG_GLOBAL=" + os.DevNull, "GIT_CEILING_DIRECTORIES=" + filepath.Dir(dir)}
	git := func(args ...string) string {
		return output(t, dir, env, "git", append([]string{"-c", "user.name=test", "-c", "user.email=test@example.test"}, args...)...)
	}
	commit := func() string {
		git("commit", "--allow-empty", "--message", "test")
		return git("rev-parse", "--short", "HEAD")
	}
	want := func(version string) {
		t.Helper()
		if got := output(t, dir, env, script); got != version {
			t.Errorf("the version is %s, want %s", got, version)
		}
	}
	want("0.0.0+unknown")
	git("init")
	want("0.0.0+1.g" + commit())
	git("tag", "v1.2.3-rc.1")
	want("1.2.3-rc.1")
	head := commit()
	want("1.2.3-rc.1+1.g" + head)
	git("tag", "v1.2.3")
	git("add", ".")
	want("1.2.3+0.g" + head + ".dirty")
}
