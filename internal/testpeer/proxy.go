package testpeer

import (
	"fmt"
	"io"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"
)

// buildDir is where Main lets the binary be built.
var buildDir string

// Main is the TestMain of a package that uses [Binary] or [Proxy].
func Main(m *testing.M) int {
	dir, err := os.MkdirTemp("", "sig0proxy")
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		return 1
	}
	defer os.RemoveAll(dir)
	buildDir = dir
	return m.Run()
}

var build = sync.OnceValues(func() (string, error) {
	path := filepath.Join(buildDir, "sig0proxy")
	args := []string{"build", "-o", path, "-ldflags=-w"} // Debugging data would double the time to link.
	if RaceEnabled() {
		args = append(args, "-race")
	}
	if out, err := exec.Command("go", append(args, "github.com/sig0proxy/sig0proxy/cmd/sig0proxy")...).CombinedOutput(); err != nil {
		return "", fmt.Errorf("go build: %w\n%s", err, out)
	}
	return path, nil
})

// RaceEnabled reports whether the test runs under the race detector.
func RaceEnabled() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

// Binary builds sig0proxy, once, with the race detector if the test has it.
func Binary(t testing.TB) string {
	t.Helper()
	if buildDir == "" {
		t.Fatal("the package's TestMain must call testpeer.Main")
	}
	path, err := build()
	if err != nil {
		t.Fatal(err)
	}
	return path
}

// Settings are the proxy's, by their names without the prefix.
type Settings map[string]string

// Command returns the binary with just these settings in its environment.
func (s Settings) Command(t testing.TB, args ...string) *exec.Cmd {
	t.Helper()
	cmd := exec.Command(Binary(t), args...)
	cmd.Env = s.environment()
	return cmd
}

func (s Settings) environment() []string {
	env := slices.DeleteFunc(os.Environ(), func(v string) bool {
		return strings.HasPrefix(v, "SIG0PROXY_") || strings.HasPrefix(v, "SSH_AUTH_SOCK=") || strings.HasPrefix(v, "KUBERNETES_")
	})
	env = append(env, "GORACE=atexit_sleep_ms=0")
	for name, value := range s {
		env = append(env, "SIG0PROXY_"+name+"="+value)
	}
	return env
}

// Proxy starts the built binary, logging JSON, and waits until it serves. It listens
// on a free address unless LISTEN is set; Addr is then the first plain one in it.
func Proxy(t testing.TB, settings Settings) *Server {
	t.Helper()
	return serve(t, settings.Command(t), settings)
}

func serve(t testing.TB, cmd *exec.Cmd, settings Settings) *Server {
	t.Helper()
	s := &Server{}
	if settings["LISTEN"] == "" {
		s.Addr = FreeAddr(t)
		cmd.Env = append(cmd.Env, "SIG0PROXY_LISTEN="+s.Addr.String())
	}
	for endpoint := range strings.SplitSeq(settings["LISTEN"], ",") {
		if addr, err := netip.ParseAddrPort(endpoint); err == nil && !s.Addr.IsValid() {
			s.Addr = addr
		}
	}
	s.Process = StartProxy(t, cmd)
	return s
}

// StartProxy is Proxy for a command that the test has put together, whose log level
// must include info. A data race or a panic in it fails the test.
func StartProxy(t testing.TB, cmd *exec.Cmd) *Process {
	t.Helper()
	p := Start(t, cmd)
	t.Cleanup(func() {
		if log := p.Log(); Crashed(log) {
			t.Errorf("sig0proxy raced or crashed:\n%s", log)
		}
	})
	p.AwaitLog(t, `"message":"serving"`)
	return p
}

// recovered is in the line that sig0proxy logs for a panic.
const recovered = "recovered from a panic"

// Crashed reports whether a Go program's output shows a data race or a panic, even one
// that sig0proxy has recovered from.
func Crashed(log string) bool {
	return strings.Contains(log, "WARNING: DATA RACE") || strings.Contains(log, "\ngoroutine ") || strings.Contains(log, recovered)
}

// FailOnPanic returns a log for a proxy in the test's own process. It passes lines on to
// out, and fails the test if one tells of a panic.
func FailOnPanic(t testing.TB, out io.Writer) io.Writer { return panicWatch{t, out} }

type panicWatch struct {
	t   testing.TB
	out io.Writer
}

func (w panicWatch) Write(line []byte) (int, error) {
	if Crashed(string(line)) {
		w.t.Errorf("sig0proxy panicked: %s", line)
	}
	return w.out.Write(line)
}
