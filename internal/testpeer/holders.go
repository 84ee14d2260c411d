package testpeer

import (
	"crypto"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"golang.org/x/crypto/ssh"
)

const (
	softHSM = "/usr/lib/softhsm/libsofthsm2.so"
	pin     = "1234"
)

// A Holder is an SSH agent or a TPM, on a socket of its own.
type Holder struct {
	*Process
	Socket string

	dir     string
	command []string
}

// Agent starts OpenSSH's agent, with no keys.
func Agent(t testing.TB) *Holder {
	t.Helper()
	h := newHolder(t)
	WriteFile(t, h.dir, "softhsm2.conf", fmt.Sprintf("directories.tokendir = %s\nlog.level = ERROR\n", t.TempDir()))
	NoError(t, os.Chmod(WriteFile(t, h.dir, "askpass", "#!/bin/sh\necho "+pin+"\n"), 0o700))
	h.command = []string{"ssh-agent", "-D", "-a", h.Socket}
	h.Restart(t)
	return h
}

// TPM starts swtpm, as a TPM 2.0 that is fresh from the factory.
func TPM(t testing.TB) *Holder {
	t.Helper()
	h := newHolder(t)
	h.command = []string{
		"swtpm", "socket", "--tpm2", "--tpmstate", "dir=" + h.dir,
		"--server", "type=unixio,path=" + h.Socket, "--flags", "not-need-init,startup-clear",
	}
	h.Restart(t)
	return h
}

func newHolder(t testing.TB) *Holder {
	t.Helper()
	dir, err := os.MkdirTemp("", "holder") //nolint:usetesting // t.TempDir is too long for a socket.
	NoError(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return &Holder{Socket: filepath.Join(dir, "socket"), dir: dir}
}

// Restart starts it again after Kill. An agent has then lost its keys, and a TPM is reset.
func (h *Holder) Restart(t testing.TB) {
	t.Helper()
	if err := os.Remove(h.Socket); !errors.Is(err, fs.ErrNotExist) {
		NoError(t, err)
	}
	h.Process = Start(t, h.program(t, h.command[0], h.command[1:]...))
	h.Await(t, "its socket to open", func() bool {
		conn, err := net.Dial("unix", h.Socket)
		return err == nil && conn.Close() == nil
	})
}

// Settings lead to this holder, whichever kind is asked for, and so never to the machine's own.
func (h *Holder) Settings() Settings {
	return Settings{"HOST_KEY_AGENT": h.Socket, "HOST_KEY_TPM": h.Socket}
}

// program inherits nothing that could name the user's own agent, keys or tokens.
func (h *Holder) program(t testing.TB, name string, args ...string) *exec.Cmd {
	t.Helper()
	cmd := exec.Command(Path(t, name), args...)
	cmd.Env = []string{
		"HOME=" + h.dir, "SSH_AUTH_SOCK=" + h.Socket, "SOFTHSM2_CONF=" + filepath.Join(h.dir, "softhsm2.conf"),
		"SSH_ASKPASS=" + filepath.Join(h.dir, "askpass"), "SSH_ASKPASS_REQUIRE=force",
	}
	return cmd
}

func (h *Holder) run(t testing.TB, name string, args ...string) {
	t.Helper()
	if out, err := h.program(t, name, args...).CombinedOutput(); err != nil {
		t.Fatalf("%s %v: %v\n%s", name, args, err, out)
	}
}

// SSHAdd runs ssh-add for this agent, and answers if it asks for a password.
func (h *Holder) SSHAdd(t testing.TB, args ...string) {
	t.Helper()
	h.run(t, "ssh-add", args...)
}

// Add gives the agent a key.
func (h *Holder) Add(t testing.TB, key crypto.Signer, comment string) {
	t.Helper()
	h.SSHAdd(t, WriteFile(t, t.TempDir(), "id", string(pem.EncodeToMemory(Must(ssh.MarshalPrivateKey(key, comment))))))
}

// AddToken puts an RSA or ECDSA key in a SoftHSM token, and that behind the agent.
func (h *Holder) AddToken(t testing.TB, key crypto.Signer) {
	t.Helper()
	text := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: Must(x509.MarshalPKCS8PrivateKey(key))})
	file := WriteFile(t, t.TempDir(), "key.pem", string(text))
	h.run(t, "softhsm2-util", "--init-token", "--free", "--label", "dns", "--pin", pin, "--so-pin", pin)
	h.run(t, "softhsm2-util", "--import", file, "--token", "dns", "--label", "host", "--id", "01", "--pin", pin)
	h.SSHAdd(t, "-s", softHSM)
}
