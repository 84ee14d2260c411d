package holder

import (
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"errors"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-tpm/tpm2/transport"
	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/internal/trust/keyfile"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

const name = "host.example.test."

func TestMain(m *testing.M) {
	if err := os.Unsetenv("SSH_AUTH_SOCK"); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}

func pathsOf(h *testpeer.Holder) Paths { return Paths{Agent: h.Socket, TPM: h.Socket} }

// A holderKind is a kind of holder, and the algorithm of its key.
type holderKind struct {
	kind      string
	algorithm sigzero.Algorithm
}

func (h holderKind) String() string { return h.kind + "-" + h.algorithm.String() }

var holderKinds = []holderKind{
	{"agent", sigzero.ED25519}, {"agent", sigzero.ECDSAP256SHA256}, {"agent", sigzero.ECDSAP384SHA384},
	{"agent", sigzero.RSASHA256}, {"agent", sigzero.RSASHA512},
	{"softhsm", sigzero.ECDSAP256SHA256}, {"softhsm", sigzero.RSASHA256},
	{"swtpm", sigzero.ECDSAP256SHA256}, {"swtpm", sigzero.ECDSAP384SHA384},
}

// start returns the holder, and the value of HOST_KEY for a key in it.
func (h holderKind) start(t testing.TB) (*testpeer.Holder, string) {
	t.Helper()
	if h.kind == "swtpm" {
		tpm := testpeer.TPM(t)
		blob, err := pathsOf(tpm).NewTPMKey(t.Context(), name, sigzero.FlagsHost, h.algorithm)
		testpeer.NoError(t, err)
		return tpm, TPMPrefix + testpeer.Must(keyfile.WriteTPMKey(t.TempDir(), blob))
	}
	agent, key := testpeer.Agent(t), testpeer.Must(sigzero.GenerateKey(name, sigzero.FlagsHost, h.algorithm))
	if h.kind == "softhsm" {
		agent.AddToken(t, key.Signer())
	} else {
		agent.Add(t, key.Signer(), "")
	}
	return agent, AgentPrefix + testpeer.Must(keyfile.WritePublicKey(t.TempDir(), key.Public()))
}

func (h holderKind) read(t testing.TB) (*testpeer.Holder, *sigzero.PrivateKey) {
	t.Helper()
	holder, value := h.start(t)
	key, err := pathsOf(holder).Read(value, "")
	testpeer.NoError(t, err)
	return holder, key
}

func signs(key *sigzero.PrivateKey) error {
	_, err := sigzero.Signer{Key: key}.SignRequest(testpeer.Query(name, dns.TypeA))
	return err
}

func fails(t *testing.T, err error, parts ...string) {
	t.Helper()
	if err == nil {
		t.Fatalf("no error, want one with %q", parts)
	}
	testpeer.Contains(t, err.Error(), parts...)
}

func TestEachHolderSignsTheLongestExchange(t *testing.T) {
	testpeer.Each(t, holderKinds, func(t *testing.T, h holderKind) {
		_, key := h.read(t)
		request := testpeer.WithSize(testpeer.Query(name, dns.TypeA), wire.Additional, 65000)
		reply := testpeer.WithSize(testpeer.Answer(request), wire.Answer, 65000)
		signed, err := sigzero.Signer{Key: key}.SignReply(reply, request)
		testpeer.NoError(t, err)
		parsed, err := new(sigzero.Verifier).ParseReply(signed, request)
		testpeer.NoError(t, err)
		_, err = parsed.VerifyAny(key.Public())
		testpeer.NoError(t, err)

		_, err = crypto.SignMessage(key.Signer(), rand.Reader, request, &rsa.PSSOptions{Hash: crypto.SHA256})
		fails(t, err, "only as "+h.algorithm.String())
	})
}

func TestAgentSaysWhyItDoesNotSign(t *testing.T) {
	t.Parallel()
	agent, key := holderKinds[0].read(t)
	agent.SSHAdd(t, "-x")
	fails(t, signs(key), agent.Socket, "locked", "ssh-add -X")
	agent.SSHAdd(t, "-X")
	testpeer.NoError(t, signs(key))

	agent.Kill()
	fails(t, signs(key), "cannot be reached", "HOST_KEY_AGENT")
	agent.Restart(t)
	agent.Add(t, testpeer.Must(sigzero.GenerateKey(name, 0, sigzero.ED25519)).Signer(), "another")
	fails(t, signs(key), "does not hold the key SHA256:", "ssh-add FILE")
}

func TestAgentKeyIsChosen(t *testing.T) {
	t.Parallel()
	agent := testpeer.Agent(t)
	keys := map[string]*sigzero.PrivateKey{}
	for _, comment := range []string{"work", "home"} {
		keys[comment] = testpeer.Must(sigzero.GenerateKey(name, sigzero.FlagsHost, sigzero.ED25519))
		agent.Add(t, keys[comment].Signer(), comment)
	}
	_, err := pathsOf(agent).AgentKey(t.Context(), "", name)
	fails(t, err, "2 of its keys", `"work"`, `"home"`)
	firstFingerprint := strings.Fields(strings.Split(err.Error(), "\n")[1])[0]
	for choice, want := range map[string]string{"home": "home", firstFingerprint: "work"} {
		if got, err := pathsOf(agent).AgentKey(t.Context(), choice, name); err != nil || !got.Equal(keys[want].Public()) {
			t.Errorf("%s chose %v, %v", choice, got, err)
		}
	}
	_, err = pathsOf(agent).AgentKey(t.Context(), "play", name)
	fails(t, err, "0 of its keys")
}

func TestTPMKeyOutlivesAResetAndWorksInNoOtherTPM(t *testing.T) {
	t.Parallel()
	tpm, value := holderKind{"swtpm", sigzero.ECDSAP256SHA256}.start(t)
	key := testpeer.Must(pathsOf(tpm).Read(value, ""))
	tpm.Kill()
	fails(t, signs(key), "cannot be reached", "HOST_KEY_TPM")
	tpm.Restart(t)
	testpeer.NoError(t, signs(key))

	if _, err := pathsOf(testpeer.TPM(t)).Read(value, ""); !errors.Is(err, ErrForeign) {
		t.Errorf("another TPM: %v", err)
	}
}

func TestTPMFullOfLeftoversIsCleared(t *testing.T) {
	t.Parallel()
	tpm, key := holderKind{"swtpm", sigzero.ECDSAP256SHA256}.read(t)
	conn, device := testpeer.Must(net.Dial("unix", tpm.Socket)), key.Signer().(*Key).device.(*tpmKey)
	for loads := 0; ; loads++ {
		if _, err := device.load(transport.FromReadWriter(conn)); err != nil {
			break
		} else if loads > 64 {
			t.Fatal("the TPM does not fill up")
		}
	}
	testpeer.NoError(t, conn.Close())
	testpeer.NoError(t, signs(key))
}

func TestWrongPathsAndFiles(t *testing.T) {
	t.Parallel()
	tpm, value := holderKind{"swtpm", sigzero.ECDSAP256SHA256}.start(t)
	dir := t.TempDir()
	notes := testpeer.WriteFile(t, dir, "notes", "precious")
	_, err := Paths{Agent: notes, TPM: notes}.Read(value, "")
	fails(t, err, "neither a character device nor a socket")
	if testpeer.ReadFile(t, notes) != "precious" {
		t.Error("a command was written to a file")
	}

	record := func(algorithm sigzero.Algorithm) string {
		return testpeer.Must(sigzero.GenerateKey(name, sigzero.FlagsHost, algorithm)).Public().String() + "\n"
	}
	_, blob, _ := strings.Cut(testpeer.ReadFile(t, strings.TrimPrefix(value, TPMPrefix)), "\n")
	for value, want := range map[string]string{
		TPMPrefix + testpeer.WriteFile(t, dir, "mixed", record(sigzero.ECDSAP256SHA256)+blob): "not that of the KEY record",
		AgentPrefix + testpeer.WriteFile(t, dir, "ed448", record(sigzero.ED448)):              "cannot sign for ED448",
		AgentPrefix + testpeer.WriteFile(t, dir, "mldsa", record(sigzero.MLDSA44)):            "an SSH agent cannot sign for MLDSA44",
		TPMPrefix + testpeer.WriteFile(t, dir, "mldsa.tpm", record(sigzero.MLDSA44)+blob):     "a TPM cannot sign for MLDSA44",
		AgentPrefix: "needs the path of a file",
	} {
		_, err := pathsOf(tpm).Open(value, "")
		fails(t, err, want)
	}
	_, err = Paths{TPM: tpm.Socket}.Open(AgentPrefix+testpeer.WriteFile(t, dir, "key", record(sigzero.ED25519)), "")
	fails(t, err, "no SSH agent", "SSH_AUTH_SOCK")
}

func TestFileWithAPrefixInItsNameIsStillAFile(t *testing.T) {
	t.Chdir(t.TempDir())
	testpeer.WriteFile(t, ".", "tpm:old.private", "")
	for value, want := range map[string]string{"tpm:old": "tpm:old", "tpm:new": "new", filepath.Join("a", "agent:b"): "a/agent:b"} {
		if file, held := Cut(value); file != want || held != (want != value) {
			t.Errorf("Cut(%q) = %q, %t", value, file, held)
		}
	}
}
