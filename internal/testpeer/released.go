package testpeer

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"
)

// released is the commit of the last release.
const released = "da70f2c"

var buildReleased = sync.OnceValues(func() (string, error) {
	dir := filepath.Join(buildDir, "released")
	// With -trimpath, the build cache serves every run after the first.
	const script = `mkdir "$1" && git -C "$(git rev-parse --show-toplevel)" archive "$2" | tar -x -C "$1" && go build -C "$1" -trimpath ./cmd/sig0proxy`
	if out, err := exec.Command("sh", "-c", script, "sh", dir, released).CombinedOutput(); err != nil {
		return "", fmt.Errorf("building %s: %w\n%s", released, err, out)
	}
	return filepath.Join(dir, "sig0proxy"), nil
})

// ReleasedProxy is [Proxy] for the last release, which it builds from the repository's
// history. Without that history the test is skipped.
func ReleasedProxy(t testing.TB, settings Settings) *Server {
	t.Helper()
	if exec.Command("git", "cat-file", "-e", released).Run() != nil {
		t.Skipf(`commit %s is not at hand; "git fetch --unshallow" brings it`, released)
	}
	cmd := settings.Command(t)
	var err error
	if cmd.Path, err = buildReleased(); err != nil {
		t.Fatal(err)
	}
	return serve(t, cmd, settings)
}
