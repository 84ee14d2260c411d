package ship

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// Loopback addresses that stand for other machines.
const (
	localhost      = "127.0.0.1"
	primaryHost    = "127.0.0.2"
	gatewayHost    = "127.0.0.3"
	clusterDNSHost = "127.0.0.4"
	// podHost reaches a container's wildcard listeners, and not those on localhost.
	podHost = "127.0.0.5"
)

// outerNetwork is the variable that names the network namespace that we came from.
const outerNetwork = "SHIP_OUTER_NETWORK"

// checkout is the root of the main module.
var checkout string

func TestMain(m *testing.M) {
	code, err := runIsolated(m)
	if err != nil {
		fmt.Fprintln(os.Stderr, "test/ship:", err)
		code = 1
	}
	os.Exit(code)
}

func runIsolated(m *testing.M) (int, error) {
	network, err := os.Readlink("/proc/self/ns/net")
	if err != nil {
		return 0, err
	}
	if outer := os.Getenv(outerNetwork); outer == "" || outer == network {
		return restartInNamespaces(network)
	}
	// BIND listens only on addresses that an interface has.
	script := "link set lo up\n"
	for _, host := range []string{primaryHost, gatewayHost, clusterDNSHost, podHost} {
		script += "address add " + host + "/8 dev lo\n"
	}
	ip := exec.Command("ip", "-batch", "-")
	ip.Stdin = strings.NewReader(script)
	if out, err := ip.CombinedOutput(); err != nil {
		return 0, fmt.Errorf("ip: %w\n%s", err, out)
	}
	if checkout, err = filepath.Abs("../.."); err != nil {
		return 0, err
	}
	syscall.Umask(0o022) // Other users must be able to read the roots that we make for them.
	return m.Run(), nil
}

func restartInNamespaces(network string) (int, error) {
	runtime.LockOSThread() // Pdeathsig is about the thread.
	cmd := exec.Command("/proc/self/exe", os.Args[1:]...)
	cmd.Env = append(os.Environ(), outerNetwork+"="+network)
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNET | syscall.CLONE_NEWNS, Pdeathsig: syscall.SIGKILL}
	err := cmd.Run()
	if errors.Is(err, os.ErrPermission) {
		return 0, fmt.Errorf("%w; these tests make namespaces, so run them as root", err)
	}
	return 0, err
}

// built returns the path of something that "make check" builds first.
func built(t *testing.T, name string) string {
	t.Helper()
	path := filepath.Join(checkout, name)
	if _, err := os.Stat(path); err != nil {
		t.Fatalf(`%v; run these tests with "make check"`, err)
	}
	return path
}

func at(host string, port uint16) netip.AddrPort {
	return netip.AddrPortFrom(netip.MustParseAddr(host), port)
}

// writeFile also makes the folders above the file.
func writeFile(t *testing.T, path, text string, mode os.FileMode) string {
	t.Helper()
	testpeer.NoError(t, os.MkdirAll(filepath.Dir(path), 0o755))
	testpeer.NoError(t, os.WriteFile(path, []byte(text), mode))
	return path
}

// glob returns at least one path.
func glob(t *testing.T, pattern ...string) []string {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(pattern...))
	if err != nil || len(paths) == 0 {
		t.Fatalf("nothing matches %s: %v", filepath.Join(pattern...), err)
	}
	return paths
}

// confined returns a command that sees only root, as a user with no capabilities.
func confined(root string, user syscall.Credential, env []string, program string, args ...string) *exec.Cmd {
	cmd := exec.Command(program, args...)
	cmd.Env, cmd.Dir = env, "/"
	cmd.SysProcAttr = &syscall.SysProcAttr{Chroot: root, Credential: &user}
	return cmd
}
