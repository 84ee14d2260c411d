package holders

import (
	"crypto/tls"
	"encoding/hex"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

const netDNSVerify = `
use Net::DNS; use Net::DNS::SEC;
my ($key, $wire) = (Net::DNS::RR->new($ARGV[0]), pack('H*', $ARGV[1]));
my $update = Net::DNS::Packet->decode(\$wire);
my $sig = $update->sigrr or die 'unsigned';
print $sig->verify($update, $key) ? 'verified' : 'wrong';`

func netDNS(t *testing.T, key heldKey, msg []byte) string {
	t.Helper()
	if _, err := testpeer.Run(t, "", "perl", "-MNet::DNS::SEC", "-e1"); err != nil {
		testpeer.Missing(t, "Net::DNS::SEC")
	}
	return testpeer.MustRun(t, netDNSVerify, "perl", "-", testpeer.ReadFile(t, key.public), hex.EncodeToString(msg))
}

func TestUpdatesReachBIND(t *testing.T) {
	testpeer.Each(t, []kind{inAgent, rsaAgent, inSoftHSM, inTPM}, func(t *testing.T, k kind) {
		key, bind := k.hold(t), startBIND(t)
		relay := testpeer.NewRelay(t, startGateway(t, bind, key.public).Addr)
		start(t, relay.Addr, key.asHost(), asSidecar).expect(t, adding("proxy"), "NOERROR")
		run(t, key.Settings(), 0, "zone example.test\nadd command.example.test 60 A 192.0.2.1\nsend\n",
			"update", "@tcp://"+relay.Addr.String(), "--key", key.value, "--timeout", waitLimit)
		updates := updatesAt(relay)
		if !has(t, bind, "proxy") || !has(t, bind, "command") || len(updates) != 2 {
			t.Fatalf("%d updates left, and the zone lacks one", len(updates))
		}
		testpeer.Contains(t, netDNS(t, key, updates[0].Bytes), "verified")
		testpeer.Contains(t, netDNS(t, key, testpeer.WithID(updates[0].Bytes, ^testpeer.Unpack(updates[0].Bytes).Id)), "wrong")
	})
}

func TestRegisterSignsThroughAHolder(t *testing.T) {
	testpeer.Each(t, []kind{inAgent, inTPM}, func(t *testing.T, k kind) {
		key := k.hold(t)
		registrar := testpeer.NewMock(t, func(p *testpeer.Packet) { p.Send(testpeer.Answer(p.Bytes)) })
		run(t, key.Settings(), 0, "", "register", "lamp."+zone, "@"+registrar.Addr.String(),
			"--key", key.value, "--address", "192.0.2.7", "--once", "--timeout", waitLimit)
		requests := registrar.Requests()
		signed, err := sigzero.Verifier{}.ParseRequest(requests[len(requests)-1].Bytes)
		testpeer.NoError(t, err)
		held := testpeer.Must(sigzero.ParsePublicKey(testpeer.ReadFile(t, key.public)))
		_, err = signed.VerifyAny(testpeer.Must(sigzero.NewPublicKey("lamp."+zone, 0, held.Algorithm(), held.Key())))
		testpeer.NoError(t, err)
	})
}

func TestRepliesTransfersAndTLS(t *testing.T) {
	testpeer.Each(t, []kind{inAgent, inSoftHSM, inTPM}, func(t *testing.T, k kind) {
		var records strings.Builder
		for i := range 500 {
			fmt.Fprintf(&records, "n%d TXT %s\n", i, strings.Repeat("x", 200))
		}
		bind := testpeer.BIND(t, testpeer.Authority{
			Keys: []testpeer.TSIGKey{gateway.TSIG}, Zones: []testpeer.Zone{{Name: zone, Records: records.String()}},
		})
		key, plain, secure := k.hold(t), testpeer.FreeAddr(t), testpeer.FreeAddr(t)
		d := startGateway(t, bind, key.public, key.asHost(), settings{"LISTEN": fmt.Sprintf("%s,tls://%s", plain, secure)})
		query := func(args ...string) string {
			return run(t, key.Settings(), 0, "", append([]string{"query", "--trust", key.public, "--timeout", waitLimit}, args...)...)
		}
		testpeer.Contains(t, query("@"+plain.String(), "ns."+zone, "-k", key.value, "--scheme", "sigzero"), "SIGZERO by "+hostName, "verified")
		testpeer.Contains(t, query("@"+plain.String(), zone, "AXFR", "-k", key.value), "n499.", "SIG(0) by "+hostName, "verified")
		testpeer.Contains(t, query("@tls://"+secure.String(), "ns."+zone), "TLS by "+hostName)

		old, err := tls.Dial("tcp", secure.String(), &tls.Config{MaxVersion: tls.VersionTLS12, InsecureSkipVerify: true})
		testpeer.NoError(t, err)
		testpeer.NewLine(t, old).Expect(testpeer.Query("ns."+zone, dns.TypeA), "NOERROR")
		d.awaitSigner(t, true)
	})
}

func TestRotation(t *testing.T) {
	t.Parallel()
	old, bind, next := inAgent.hold(t), startBIND(t), newKey(sigzero.ECDSAP256SHA256)
	d := start(t, bind.Addr, old.asHost(), settings{"SIGN_REPLIES": "sigzero"})
	signedBy := func(file string) {
		t.Helper()
		run(t, old.Settings(), 0, "", "query", "@tcp://"+d.Addr.String(), "ns."+zone, "--trust", file, "--timeout", waitLimit)
	}
	oldRecord := testpeer.WriteFile(t, t.TempDir(), "old.key", testpeer.ReadFile(t, old.public))
	testpeer.NoError(t, os.Rename(testpeer.WriteFile(t, filepath.Dir(old.public), "next", next.Public().String()), old.public))
	d.AwaitLog(t, "reload failed")
	testpeer.Contains(t, d.Log(), "does not hold the key")
	signedBy(oldRecord)

	old.Add(t, next.Signer(), "")
	d.AwaitLog(t, `"reloaded"`)
	signedBy(old.public)
}

func TestTPMRotation(t *testing.T) {
	t.Parallel()
	old := inTPM.hold(t)
	d := start(t, startBIND(t).Addr, old.asHost(), settings{"SIGN_REPLIES": "sig0"})
	next := keygen(t, old.Holder, "--tpm", "--algorithm", "ECDSAP384SHA384")
	testpeer.NoError(t, os.Rename(strings.TrimPrefix(next.value, "tpm:"), strings.TrimPrefix(old.value, "tpm:")))
	d.AwaitLog(t, `"reloaded"`)
	run(t, old.Settings(), 0, "", "query", "@tcp://"+d.Addr.String(), "ns."+zone, "--trust", next.public, "--timeout", waitLimit)
}

// The manual's commands run as they stand, but for the port.
func TestExamplesInTheManual(t *testing.T) {
	t.Parallel()
	_, page, _ := strings.Cut(testpeer.ReadFile(t, "../../docs/reference/keys.md"), "## Keys held elsewhere")
	blocks := regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(page, -1)
	dir, agent, tpm, bind, listen := t.TempDir(), testpeer.Agent(t), testpeer.TPM(t), startBIND(t), testpeer.FreeAddr(t)
	shell := func(script string) *exec.Cmd {
		cmd := exec.Command("sh", "-ec", strings.ReplaceAll(script, "127.0.0.1:5300", listen.String()))
		cmd.Env = settings{"HOST_KEY_AGENT": agent.Socket, "HOST_KEY_TPM": tpm.Socket, "UPSTREAM": bind.Addr.String()}.Command(t).Env
		cmd.Env = append(cmd.Env, "HOME="+dir, "SSH_AUTH_SOCK="+agent.Socket, "PATH="+filepath.Dir(testpeer.Binary(t))+":"+os.Getenv("PATH"))
		cmd.Dir = dir
		return cmd
	}
	example := func(with string) string {
		t.Helper()
		for _, block := range blocks {
			if strings.Contains(block[1], with) {
				return block[1]
			}
		}
		t.Fatalf("no example has %q", with)
		return ""
	}
	must := func(script string) string {
		t.Helper()
		out, err := shell(script).CombinedOutput()
		if err != nil {
			t.Fatalf("%s: %v\n%s", script, err, out)
		}
		return string(out)
	}
	for _, with := range []string{"--agent", "--tpm"} {
		testpeer.Contains(t, must(example(with)), "ok    host key's holder")
	}

	must("mkdir .ssh; ssh-keygen -q -t ed25519 -N '' -f .ssh/id_ed25519; ssh-add .ssh/id_ed25519")
	must(example("--import"))
	start(t, bind.Addr, gateway.AsSigner(t), settings{
		"LISTEN": listen.String(), "TRUSTED_KEYS": filepath.Join(dir, "alice.key"), "POLICY": "grant alice.example.test self . A;",
	})
	if must(example("sig0proxy update")); !has(t, bind, "alice") {
		t.Error("the update is not in the zone")
	}
}
