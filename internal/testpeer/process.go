package testpeer

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

// A Process is a server that a test has started.
type Process struct {
	cmd  *exec.Cmd
	done chan struct{}
	log  syncBuffer
}

// Start runs cmd until the test ends, and prints its output if the test fails. A panic
// that sig0proxy has recovered from fails the test.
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
		if strings.Contains(p.Log(), recovered) {
			t.Errorf("%s has panicked", filepath.Base(cmd.Path))
		}
		log := p.Log()
		if t.Failed() {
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

// TakeLog is Log, and forgets what it returns.
func (p *Process) TakeLog() string {
	p.log.mu.Lock()
	defer p.log.mu.Unlock()
	defer p.log.buf.Reset()
	return p.log.buf.String()
}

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
	case <-time.After(waitLimit):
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
