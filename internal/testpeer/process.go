// Package testpeer runs real DNS programs for tests: on loopback only, with
// recursion and update checks off, and stopped when the test ends.
//
// A test that needs a program that is not installed is skipped, unless CI or
// REQUIRE_PEERS is set in the environment; then it fails.
package testpeer

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

// patience bounds every wait. It is long because it only matters on failure.
const patience = 60 * time.Second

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

// Missing skips or fails a test that cannot run without what.
func Missing(t testing.TB, what string) {
	t.Helper()
	if os.Getenv("CI") != "" || os.Getenv("REQUIRE_PEERS") != "" {
		t.Fatalf(`%s is not installed; "make peers" installs it`, what)
	}
	// "go test ./..." hides the output of packages that pass, so tell the terminal too.
	if _, told := announced.LoadOrStore(what, true); !told {
		if tty, err := os.OpenFile("/dev/tty", os.O_WRONLY, 0); err == nil {
			_, _ = fmt.Fprintf(tty, "skipping tests that need %s; \"make test\" installs it\n", what)
			_ = tty.Close()
		}
	}
	t.Skipf(`%s is not installed; "make test" installs it`, what)
}

// Run runs a program to its end, and returns all that it printed.
func Run(t testing.TB, stdin, program string, args ...string) (string, error) {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), 3*patience)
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

// A Process is a server that a test has started.
type Process struct {
	cmd  *exec.Cmd
	done chan struct{}
	log  syncBuffer
}

// Start runs cmd until the test ends, and prints its output if the test fails.
func Start(t testing.TB, cmd *exec.Cmd) *Process {
	t.Helper()
	p := &Process{cmd: cmd, done: make(chan struct{})}
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = &p.log, &p.log, time.Second
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	go func() {
		_ = cmd.Wait() // Its result stays in cmd.ProcessState.
		close(p.done)
	}()
	t.Cleanup(func() {
		p.Kill()
		if log := p.Log(); t.Failed() {
			const tail = 6000
			t.Logf("output of %s:\n%s", filepath.Base(cmd.Path), log[max(0, len(log)-tail):])
		}
	})
	return p
}

// PID returns the process ID.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Log returns all that the process has printed.
func (p *Process) Log() string { return p.log.String() }

// Signal sends a signal, unless the process has ended.
func (p *Process) Signal(s os.Signal) { _ = p.cmd.Process.Signal(s) }

// Kill ends the process without warning.
func (p *Process) Kill() {
	p.Signal(os.Kill)
	<-p.done
}

// Stop sends SIGTERM and returns the exit code.
func (p *Process) Stop() int {
	p.Signal(syscall.SIGTERM)
	return p.Wait()
}

// Wait returns the exit code, or -1 if the process had to be killed.
func (p *Process) Wait() int {
	select {
	case <-p.done:
	case <-time.After(patience):
		p.Kill()
	}
	return p.cmd.ProcessState.ExitCode()
}

// Await waits until ready is true, and fails the test if the process ends first.
func (p *Process) Await(t testing.TB, what string, ready func() bool) {
	t.Helper()
	Eventually(t, what, func() bool {
		select {
		case <-p.done:
			if !ready() {
				t.Fatalf("%s ended before %s", filepath.Base(p.cmd.Path), what)
			}
			return true
		default:
			return ready()
		}
	})
}

// AwaitLog waits until the process has printed text.
func (p *Process) AwaitLog(t testing.TB, text string) {
	t.Helper()
	p.Await(t, fmt.Sprintf("%q in the log", text), func() bool { return strings.Contains(p.Log(), text) })
}

// Eventually polls until done is true, for things that happen in other processes.
func Eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

// FreeAddr reserves a loopback port, for UDP and TCP, until the test ends. It
// lies below the ephemeral range, so no outgoing socket takes it meanwhile.
func FreeAddr(t testing.TB) netip.AddrPort {
	t.Helper()
	const first, count = 21000, 10000
	at := func(port int) netip.AddrPort {
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), uint16(port))
	}
	for range 1000 {
		port := first + rand.IntN(count)
		// A listener on a partner port is the lock that other test processes see.
		lock, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(at(port-count)))
		if err != nil {
			continue
		}
		t.Cleanup(func() { _ = lock.Close() })
		if canListen(at(port)) {
			return at(port)
		}
	}
	t.Fatal("no free port on loopback")
	return netip.AddrPort{}
}

func canListen(addr netip.AddrPort) bool {
	if runtime.GOOS == "linux" { // A child forked meanwhile would hold the port until it execs.
		syscall.ForkLock.RLock()
		defer syscall.ForkLock.RUnlock()
	}
	probe, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(addr))
	return err == nil && probe.Close() == nil
}

// WriteFile writes a private file in dir and returns its path.
func WriteFile(t testing.TB, dir, name, text string) string {
	t.Helper()
	path := filepath.Join(dir, name)
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

type syncBuffer struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (b *syncBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.Write(p)
}

func (b *syncBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.String()
}
