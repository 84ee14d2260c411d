package testpeer

import (
	"net"
	"os"
	"testing"
)

// blankPinentry answers each of gpg-agent's questions with yes, and with no passphrase.
const blankPinentry = "#!/bin/sh\necho OK\nwhile read -r _; do echo OK; done\n"

// GPGAgent starts GnuPG's agent as an SSH agent, with no keys. It cannot be restarted.
func GPGAgent(t testing.TB) *Holder {
	t.Helper()
	h := newHolder(t)
	pinentry := WriteFile(t, h.dir, "pinentry", blankPinentry)
	NoError(t, os.Chmod(pinentry, 0o700))
	// Only with sockets that it is given, as by systemd, does it stay in the foreground.
	cmd := h.program(t, "gpg-agent", "--supervised", "--homedir", h.dir, "--disable-scdaemon", "--pinentry-program", pinentry)
	cmd.Env = append(cmd.Env, "LISTEN_FDS=2", "LISTEN_FDNAMES=std:ssh")
	cmd.ExtraFiles = []*os.File{listeningFile(t, h.Socket+".gpg"), listeningFile(t, h.Socket)}
	h.Process = Start(t, cmd)
	return h
}

func listeningFile(t testing.TB, path string) *os.File {
	t.Helper()
	l := Must(net.ListenUnix("unix", &net.UnixAddr{Name: path}))
	file := Must(l.File())
	t.Cleanup(func() { _, _ = file.Close(), l.Close() })
	return file
}
