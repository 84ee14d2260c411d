package testpeer

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
)

// A Release is an earlier version of sig0proxy, which is built from the repository's history into bin/.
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

// buildRelease builds the commit $1 in the folder $2, and prints the program's path. A commit never
// changes, so the program is kept. The last step is a rename, because other packages' tests may be running.
const buildRelease = `
cd "$(git rev-parse --show-toplevel)"
program=$PWD/bin/sig0proxy-$1
if [ ! -x "$program" ]; then
	mkdir -p "$2" bin
	git archive "$1" | tar -x -C "$2"
	go build -C "$2" -ldflags=-w -o "$program.$$" ./cmd/sig0proxy
	mv "$program.$$" "$program"
fi
printf %s "$program"`

func newRelease(commit string) Release {
	return Release{commit, sync.OnceValues(func() (string, error) {
		var errs strings.Builder
		cmd := exec.Command("sh", "-ec", buildRelease, "sh", commit, filepath.Join(buildDir, commit))
		cmd.Stderr = &errs
		program, err := cmd.Output()
		if err != nil {
			return "", fmt.Errorf("building %s: %w\n%s", commit, err, &errs)
		}
		return string(program), nil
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
