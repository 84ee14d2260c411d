package ship

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

var noGroup = flag.Bool("rlimit", false, "cap memory by an rlimit, even where a control group can be made")

// A memoryCap ends a process that takes more. It is a child of our own control group or,
// where there can be none, an rlimit. Version 2 gives a group that holds processes no
// children with limits, and no group but ours is the test's to change.
type memoryCap struct {
	bytes int
	group string
}

func newMemoryCap(t *testing.T, bytes int) memoryCap {
	t.Helper()
	group, err := childGroup(t, bytes)
	if err != nil {
		t.Logf("capping with an rlimit, which leaves out the kernel's memory: %v", err)
	}
	return memoryCap{bytes, group}
}

func childGroup(t *testing.T, bytes int) (string, error) {
	_, rest, found := strings.Cut(testpeer.ReadFile(t, "/proc/self/cgroup"), ":memory:")
	if !found || *noGroup {
		return "", errors.New("no memory controller of version 1 is to be used")
	}
	own, _, _ := strings.Cut(rest, "\n")
	group, err := os.MkdirTemp(filepath.Join("/sys/fs/cgroup/memory", own), "sig0proxy-test-") //nolint:usetesting // A control group is a folder in that file system.
	if err != nil {
		return "", err
	}
	t.Cleanup(func() { testpeer.NoError(t, os.Remove(group)) })
	// Version 1 counts sockets apart, and only once they have a limit.
	for _, file := range []string{"memory.limit_in_bytes", "memory.kmem.tcp.limit_in_bytes"} {
		if err := os.WriteFile(filepath.Join(group, file), []byte(strconv.Itoa(bytes)), 0); err != nil {
			return "", err
		}
	}
	if err := os.WriteFile(filepath.Join(group, "memory.swappiness"), []byte("0"), 0); err != nil {
		return "", err
	}
	return group, nil
}

// command returns a program that is under the cap from its first instruction.
func (c memoryCap) command(env []string, program ...string) *exec.Cmd {
	// An rlimit counts what is mapped, and Go maps about this much that it never touches.
	const untouched = 40 << 20
	script := fmt.Sprintf("ulimit -d %d && export GOMEMLIMIT=%d", (c.bytes+untouched)>>10, c.collectorTarget())
	if c.group != "" {
		script = `echo $$ >"$0/cgroup.procs"`
	}
	cmd := exec.Command("/bin/sh", append([]string{"-c", script + ` && exec "$@"`, c.group}, program...)...)
	cmd.Env = env
	return cmd
}

// collectorTarget is what the daemon makes of a container's limit.
func (c memoryCap) collectorTarget() int { return c.bytes / 8 * 5 }

// used returns what version 2 would count against the cap and could not take back.
func (c memoryCap) used(pid int) (total int) {
	if c.group == "" {
		total, _ = testpeer.Memory(pid, "RssAnon") // One that has died has none.
		return total
	}
	return c.read("memory.stat", "\nrss ") + c.read("memory.kmem.usage_in_bytes", "") + c.read("memory.kmem.tcp.usage_in_bytes", "")
}

func (c memoryCap) read(file, field string) (n int) {
	_, rest, _ := strings.Cut(string(testpeer.Must(os.ReadFile(filepath.Join(c.group, file)))), field)
	testpeer.Must(fmt.Sscan(rest, &n))
	return n
}

// prove fails the test unless the cap spares a process within it, and ends one that passes it.
func (c memoryCap) prove(t *testing.T) {
	t.Helper()
	take := func(bytes int) ([]byte, error) {
		return c.command(nil, testpeer.Path(t, "dd"), "if=/dev/zero", "of=/dev/null", "count=1", "iflag=fullblock", "bs="+strconv.Itoa(bytes)).CombinedOutput()
	}
	if out, err := take(c.bytes / 2); err != nil {
		t.Fatalf("half of the cap cannot be had: %v\n%s", err, out)
	}
	out, err := take(c.bytes * 3 / 2)
	if err == nil || c.group != "" && c.read("memory.oom_control", "oom_kill ") != 1 {
		t.Fatalf("the cap is not enforced: %v\n%s", err, out)
	}
}
