package testpeer

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"
)

// A Release is an earlier version of sig0proxy, which is built from the repository's history.
// Without that history a test that needs it is skipped, or in CI fails.
type Release struct {
	commit string
	build  func() (binary string, err error)
}

// The releases so far.
var (
	FirstRelease  = newRelease("da70f2c")
	SecondRelease = newRelease("67990ca")
)

func newRelease(commit string) Release {
	return Release{commit, sync.OnceValues(func() (string, error) {
		dir := filepath.Join(buildDir, commit)
		// With -trimpath, the build cache serves every run after the first.
		const script = `mkdir "$1" && git -C "$(git rev-parse --show-toplevel)" archive "$2" | tar -x -C "$1" && go build -C "$1" -trimpath ./cmd/sig0proxy`
		if out, err := exec.Command("sh", "-c", script, "sh", dir, commit).CombinedOutput(); err != nil {
			return "", fmt.Errorf("building %s: %w\n%s", commit, err, out)
		}
		return filepath.Join(dir, "sig0proxy"), nil
	})}
}

// Command is [Settings.Command] for the release.
func (r Release) Command(t testing.TB, settings Settings, args ...string) *exec.Cmd {
	t.Helper()
	if exec.Command("git", "cat-file", "-e", r.commit).Run() != nil {
		end := t.Skipf
		if peersRequired() {
			end = t.Fatalf
		}
		end(`commit %s is not at hand; "git fetch --unshallow" brings it`, r.commit)
	}
	binary, err := r.build()
	NoError(t, err)
	cmd := exec.Command(binary, args...)
	cmd.Env = settings.environment()
	return cmd
}

// Proxy is [Proxy] for the release.
func (r Release) Proxy(t testing.TB, settings Settings) *Server {
	t.Helper()
	return serve(t, r.Command(t, settings), settings)
}

// ReleasedProxy is [Proxy] for the first release.
func ReleasedProxy(t testing.TB, settings Settings) *Server {
	t.Helper()
	return FirstRelease.Proxy(t, settings)
}
