package testpeer

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"
)

var announced sync.Map

// Path returns where a program is installed.
func Path(t testing.TB, program string) string {
	t.Helper()
	for _, candidate := range []string{program, "/usr/sbin/" + program} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	Missing(t, program)
	return ""
}

func peersRequired() bool { return os.Getenv("CI") != "" || os.Getenv("REQUIRE_PEERS") != "" }

const installedBy = `"make test", "make check" and "make bench" each install what they need`

// Missing skips or fails a test that cannot run without what.
func Missing(t testing.TB, what string) {
	t.Helper()
	if peersRequired() {
		t.Fatalf("%s is not installed; %s", what, installedBy)
	}
	// "go test ./..." hides the output of packages that pass, so tell the terminal too.
	if _, told := announced.LoadOrStore(what, true); !told {
		if tty, err := os.OpenFile("/dev/tty", os.O_WRONLY, 0); err == nil {
			_, _ = fmt.Fprintf(tty, "skipping tests that need %s; %s\n", what, installedBy)
			_ = tty.Close()
		}
	}
	t.Skipf("%s is not installed; %s", what, installedBy)
}

// Run runs a program to its end, and returns all that it printed.
func Run(t testing.TB, stdin, program string, args ...string) (string, error) {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), 3*waitLimit)
	defer cancel()
	cmd := exec.CommandContext(ctx, Path(t, program), args...)
	cmd.Stdin = strings.NewReader(stdin)
	out, err := cmd.CombinedOutput()
	return string(out), err
}

// MustRun is Run for a program that has to succeed.
func MustRun(t testing.TB, stdin, program string, args ...string) string {
	t.Helper()
	out, err := Run(t, stdin, program, args...)
	if err != nil {
		t.Fatalf("%s %s: %v\n%s", program, strings.Join(args, " "), err, out)
	}
	return out
}
