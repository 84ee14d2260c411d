package main

import (
	"context"
	"encoding/pem"
	"errors"
	"flag"
	"io"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/miekg/dns"
	"github.com/rogpeppe/go-internal/testscript"

	"github.com/sig0proxy/sig0proxy/internal/command/exit"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/internal/trust/keyfile"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

func TestMain(m *testing.M) { testscript.Main(m, map[string]func(){"sig0proxy": main}) }

func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir: "testdata/script",
		Setup: func(env *testscript.Env) error {
			env.Values[scriptTB{}] = env.T()
			env.Setenv("GORACE", "atexit_sleep_ms=0")
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"exits": scriptExits, "bind": scriptBIND, "signer": scriptSigner, "pair": scriptPair, "expand": scriptExpand,
		},
	})
}

type scriptTB struct{}

func tbOf(ts *testscript.TestScript) testing.TB { return ts.Value(scriptTB{}).(testing.TB) }

// exits CODE ARG... runs sig0proxy and checks its exit code.
func scriptExits(ts *testscript.TestScript, _ bool, args []string) {
	code := 0
	if failed, ok := errors.AsType[*exec.ExitError](ts.Exec("sig0proxy", args[1:]...)); ok {
		code = failed.ExitCode()
	}
	if strconv.Itoa(code) != args[0] {
		ts.Fatalf("exit code %d, want %s", code, args[0])
	}
}

// expand FILE puts the script's variables into a file.
func scriptExpand(ts *testscript.TestScript, _ bool, args []string) {
	ts.Check(os.WriteFile(ts.MkAbs(args[0]), []byte(os.Expand(ts.ReadFile(args[0]), ts.Getenv)), 0o600))
}

// pair NAME... writes NAME.private and NAME.key, for NAME.example.test.
func scriptPair(ts *testscript.TestScript, _ bool, names []string) {
	for _, name := range names {
		key, err := sigzero.GenerateKey(name+".example.test", sigzero.FlagsHost, sigzero.ED25519)
		ts.Check(err)
		path, err := keyfile.WriteKeyPair(ts.MkAbs("."), key)
		ts.Check(err)
		ts.Check(os.Rename(path, ts.MkAbs(name+".private")))
		ts.Check(os.Rename(strings.TrimSuffix(path, "private")+"key", ts.MkAbs(name+".key")))
	}
}

// bind serves example.test at $SERVER and $PORT. The key in tsig.key, or in $TSIG,
// may update and transfer it.
func scriptBIND(ts *testscript.TestScript, _ bool, _ []string) {
	key := testpeer.NewTSIGKey("updater", "hmac-sha256")
	records := "www A 192.0.2.1\n$GENERATE 1-3000 host$ A 192.0.2.2\n$GENERATE 1-100 big A 192.0.2.$"
	server := testpeer.BIND(tbOf(ts), testpeer.Authority{Keys: []testpeer.TSIGKey{key}, Zones: []testpeer.Zone{{Name: "example.test", Records: records}}})
	testpeer.WriteFile(tbOf(ts), ts.MkAbs("."), "tsig.key", key.Statement())
	ts.Setenv("SERVER", server.Addr.String())
	ts.Setenv("PORT", server.Port())
	ts.Setenv("TSIG", key.Algorithm+":"+key.Name+":"+key.Secret)
}

// signer KEY TYPE CLIENT... serves at $SERVER, $TLS and $HTTPS, with a certificate
// for dns.test that it writes to ca.pem. It answers with a TXT of who signed the
// request, and signs in the request's scheme. It refuses strangers.
func scriptSigner(ts *testscript.TestScript, _ bool, args []string) {
	key, err := keyfile.ReadPrivateKey(ts.MkAbs(args[0]), "")
	ts.Check(err)
	rrtype, err := strconv.ParseUint(args[1], 10, 16)
	ts.Check(err)
	var clients []*sigzero.PublicKey
	for _, file := range args[2:] {
		keys, err := keyfile.ReadPublicKeys(ts.MkAbs(file))
		ts.Check(err)
		clients = append(clients, keys...)
	}
	handler := signingHandler(sigzero.Signer{Key: key, Type: uint16(rrtype)}, clients)
	t, certificate := tbOf(ts), testpeer.CertificateOf(key.Signer(), "dns.test")
	testpeer.WriteFile(t, ts.MkAbs("."), "ca.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate.Leaf.Raw})))
	ts.Setenv("SERVER", testpeer.Serve(t, handler).String())
	ts.Setenv("TLS", "tls://"+testpeer.ServeTLS(t, certificate, handler).String())
	ts.Setenv("HTTPS", "https://"+testpeer.ServeHTTPS(t, certificate, handler).String())
}

func signingHandler(signer sigzero.Signer, clients []*sigzero.PublicKey) testpeer.Handler {
	return func(request []byte, _ bool) [][]byte {
		var scanned wire.Message
		m, err := sigzero.Verifier{Type: signer.Type}.ParseRequest(request)
		if err != nil || scanned.Scan(request, signer.Type) != nil {
			return nil
		}
		proofs, err := m.Verify(clients...)
		if errors.Is(err, sigzero.ErrUnsigned) {
			return [][]byte{testpeer.Reply(request, dns.RcodeSuccess, `. TXT "nobody"`)}
		} else if err != nil {
			why := wire.ExtendedError{Code: dns.ExtendedErrorCodeProhibited, Text: "unknown key"}
			return [][]byte{m.Reject(scanned.Reply(nil, dns.RcodeNotAuth, 0, why), dns.RcodeBadKey)}
		}
		mirror, record := signer, ". TXT"
		for _, proof := range proofs {
			mirror.Scheme, record = proof.Signature.Scheme, record+" "+proof.Key.Name()
		}
		return testpeer.SignReplies(mirror, request, testpeer.Reply(request, dns.RcodeSuccess, record))
	}
}

func TestSplitCommand(t *testing.T) {
	for line, want := range map[string]string{
		"": "serve", "--listen x": "serve --listen x", "-h": "help", "help": "help", "help query": "query --help",
		"--version": "version", "query a": "query a",
	} {
		name, rest := splitCommand(strings.Fields(line))
		if got := strings.Join(append([]string{name}, rest...), " "); got != want {
			t.Errorf("%q: got %q, want %q", line, got, want)
		}
	}
}

func TestParseFlags(t *testing.T) {
	fs := newFlagSet(stdio{out: io.Discard}, "x", "")
	on, text := fs.Bool("on", false, ""), fs.String("text", "", "")
	addShort(fs, "o", "on")
	got, err := parseFlags(fs, strings.Fields("a -o - --text=x b -text -- -- --on=false"))
	if !slices.Equal(got, []string{"a", "-", "b", "--on=false"}) || !*on || *text != "--" || err != nil {
		t.Errorf("got %q, %v, %q, %v", got, *on, *text, err)
	}
	if _, err := parseFlags(fs, []string{"a", "--help"}); !errors.Is(err, flag.ErrHelp) {
		t.Errorf("got %v", err)
	}
}

func TestServerOfAQuery(t *testing.T) {
	for line, want := range map[string]string{
		"":                   "udp://127.0.0.1:5300",
		"-p 54 +tcp":         "tcp://127.0.0.1:54",
		"@::1":               "udp://[::1]:53",
		"@::1 +tls +tcp":     "tls://[::1]:853",
		"@::1 +tcp +notcp":   "udp://[::1]:53",
		"@tls://::1 -v -p 1": "tls://[::1]:1",
		"@[::1]:2 -p 1":      "udp://[::1]:2",
	} {
		q, err := parseQuery(stdio{}, strings.Fields("a.test "+line))
		if err != nil {
			t.Fatal(err)
		}
		if c, err := q.NewClient(); err != nil || c.Server.String() != want {
			t.Errorf("%q: got %v, %v", line, c, err)
		}
	}
}

func TestSignalEndsTheWaitForAScript(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	in, keyboard := io.Pipe()
	defer keyboard.Close()
	if code := run(ctx, stdio{in, io.Discard, io.Discard}, []string{"update"}); code != exit.Failure {
		t.Errorf("exit code %d", code)
	}
}
