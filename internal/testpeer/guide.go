package testpeer

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

// Fences returns the code blocks of a page that are in the given languages, such as "sh|env".
func Fences(page, languages string) (blocks []string) {
	for _, match := range regexp.MustCompile("(?s)```(?:"+languages+")\n(.*?)```").FindAllStringSubmatch(page, -1) {
		blocks = append(blocks, match[1])
	}
	return blocks
}

// Section returns the text under a heading of a page, such as "## Kea", up to the next of
// that level.
func Section(t testing.TB, page, heading string) string {
	t.Helper()
	_, rest, found := strings.Cut(page, "\n"+heading+"\n")
	if !found {
		t.Fatalf("the page has no heading %q", heading)
	}
	level, _, _ := strings.Cut(heading, " ")
	text, _, _ := strings.Cut(rest, "\n"+level+" ")
	return text
}

// A Shell runs the manual's commands as a reader would: in one folder, with sig0proxy and
// BIND's tools on the PATH.
type Shell struct {
	Dir string
	// Local has pairs: what a page says, such as a port, and what stands for it here.
	Local []string

	t   testing.TB
	bin string
}

// NewShell returns a shell in an empty folder, which finds the given sig0proxy.
func NewShell(t testing.TB, sig0proxy string, local ...string) *Shell {
	t.Helper()
	s := &Shell{Dir: t.TempDir(), Local: local, t: t, bin: t.TempDir()}
	NoError(t, os.Symlink(sig0proxy, filepath.Join(s.bin, "sig0proxy")))
	return s
}

// Wrap makes a program run through a line of shell, in which "$program" is the real one and
// "$@" its arguments. Whatever a page says, that can keep it from the Internet.
func (s *Shell) Wrap(program, line string) {
	s.t.Helper()
	script := fmt.Sprintf("#!/bin/sh\nprogram='%s'\n%s\n", Path(s.t, program), line)
	// A child that is forked while the file is open would make it too busy to run.
	MustRun(s.t, script, "sh", "-c", `cat > "$0" && chmod +x "$0"`, filepath.Join(s.bin, program))
}

// Localize returns a page's text with what stands for it here.
func (s *Shell) Localize(text string) string { return strings.NewReplacer(s.Local...).Replace(text) }

// Command returns a script that stops at its first failure, and exports what it sets.
func (s *Shell) Command(script string, settings Settings) *exec.Cmd {
	cmd := exec.Command("sh", "-eac", s.Localize(script))
	cmd.Dir = s.Dir
	cmd.Env = append(settings.environment(), "HOME="+s.Dir, "PATH="+s.bin+":"+os.Getenv("PATH")+":/usr/sbin")
	return cmd
}

// Run runs a script to its end, and returns all that it printed.
func (s *Shell) Run(script string) (string, error) {
	out, err := s.Command(script, nil).CombinedOutput()
	return string(out), err
}

// MustRun is Run for a script that has to succeed.
func (s *Shell) MustRun(script string) string {
	s.t.Helper()
	out, err := s.Run(script)
	if err != nil {
		s.t.Fatalf("%s: %v\n%s", script, err, out)
	}
	return out
}

// Serve is [StartProxy] for a script whose last command begins a line with "sig0proxy".
func (s *Shell) Serve(script string, settings Settings) *Process {
	s.t.Helper()
	at := strings.LastIndex("\n"+script, "\nsig0proxy")
	if at < 0 {
		s.t.Fatalf("this starts no proxy:\n%s", script)
	}
	return StartProxy(s.t, s.Command(script[:at]+"exec "+script[at:], settings))
}
