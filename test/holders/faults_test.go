package holders

import (
	"context"
	"encoding/base64"
	"fmt"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/miekg/dns"
	"golang.org/x/crypto/ssh"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

func TestAgentIsKilledAndRestartedUnderLoad(t *testing.T) {
	t.Parallel()
	agent, secret, bind := testpeer.Agent(t), newKey(sigzero.ED25519), startBIND(t)
	agent.Add(t, secret.Signer(), "")
	key := keygen(t, agent, "--agent")
	relay := testpeer.NewRelay(t, startGateway(t, bind, key.public).Addr)
	sidecar := start(t, relay.Addr, key.asHost(), asSidecar)

	var (
		clients                   sync.WaitGroup
		stop                      atomic.Bool
		applied, failed, answered atomic.Int64
	)
	ask := func(network string, request []byte) string {
		reply, err := testpeer.Exchange(network, sidecar.Addr, request)
		if err != nil {
			return err.Error()
		}
		return testpeer.Status(reply)
	}
	for client := range 4 {
		clients.Go(func() { // It sends the very same update until that is applied.
			for n := 0; !stop.Load(); n++ {
				update := adding(fmt.Sprintf("c%d-%d", client, n))
				status := ask("tcp", update)
				for ; status == "SERVFAIL" && !stop.Load(); status = ask("udp", update) {
					failed.Add(1)
					if plain := ask("udp", testpeer.Query("ns."+zone, dns.TypeA)); plain != "NOERROR" {
						t.Errorf("a plain query beside a failed update: %s", plain)
					}
				}
				if status == "NOERROR" {
					applied.Add(1)
				} else if status != "SERVFAIL" {
					t.Errorf("an update: %s", status)
					return
				}
			}
		})
	}
	clients.Go(func() {
		for ; !stop.Load(); answered.Add(1) {
			if status := ask("udp", testpeer.Query("ns."+zone, dns.TypeA)); status != "NOERROR" {
				t.Errorf("a plain query: %s", status)
				return
			}
		}
	})
	finish := func() { stop.Store(true); clients.Wait() }
	defer finish()
	more := func(what string, count *atomic.Int64) {
		t.Helper()
		goal := count.Load() + 20
		testpeer.Eventually(t, what, func() bool { return count.Load() >= goal })
	}
	for range 2 {
		more("updates to be applied", &applied)
		agent.Kill()
		sidecar.awaitSigner(t, false)
		more("updates to fail", &failed)
		more("plain queries to be answered", &answered)
		agent.Restart(t)
		agent.Add(t, secret.Signer(), "")
		sidecar.awaitSigner(t, true)
	}
	more("updates to be applied", &applied)
	finish()

	updates := updatesAt(relay)
	if int64(len(updates)) != applied.Load() {
		t.Errorf("%d updates left, and %d got NOERROR", len(updates), applied.Load())
	}
	wantSignedOnceAndApplied(t, updates, secret, bind)
}

func wantSignedOnceAndApplied(t *testing.T, updates []testpeer.Packet, key *sigzero.PrivateKey, bind *testpeer.Server) {
	t.Helper()
	host, left := testpeer.Credential{Key: key, Scheme: wire.SIG0}, map[string]bool{}
	for _, update := range updates {
		name := testpeer.Unpack(update.Bytes).Ns[0].Header().Name
		if err := host.Check(update.Bytes); err != nil || left[name] || !has(t, bind, strings.TrimSuffix(name, "."+zone)) {
			t.Errorf("the update of %s left twice or badly signed (%v), or is not in the zone", name, err)
		}
		left[name] = true
	}
}

func TestUpdateIsHeldBackIfItsReplyCannotBeSigned(t *testing.T) {
	t.Parallel()
	key, bind := inAgent.hold(t), startBIND(t)
	relay := testpeer.NewRelay(t, bind.Addr)
	d := startGateway(t, bind, "", key.asHost(), testpeer.Trusting(t, alice, alice.In(wire.TSIG)), settings{"UPSTREAM": relay.Addr.String()})
	update := alice.Sign(testpeer.WithEDNS(adding("held"), 1232))

	key.SSHAdd(t, "-x")
	testpeer.Contains(t, testpeer.Why(d.expect(t, update, "SERVFAIL")), "signing failed")
	d.expect(t, alice.In(wire.TSIG).Sign(adding("tsig")), "NOERROR")
	if has(t, bind, "held") {
		t.Error("an update that failed was applied")
	}
	key.SSHAdd(t, "-X")
	d.awaitSigner(t, true)

	// This time the agent goes while the update is at the server.
	locked, goOn := context.WithCancel(t.Context())
	relay.OnRequest(func(p *testpeer.Packet) {
		if wire.Opcode(p.Bytes) == dns.OpcodeUpdate {
			<-locked.Done()
		}
		testpeer.Pass(p)
	})
	line := testpeer.Dial(t, "tcp", d.Addr).Send(update)
	d.Await(t, "the update to leave", func() bool { return len(updatesAt(relay)) == 2 })
	key.SSHAdd(t, "-x")
	goOn()
	testpeer.Contains(t, testpeer.Why(line.Receive()), "may or may not have been applied")
	key.SSHAdd(t, "-X")
	d.awaitSigner(t, true)
	if reply := d.expect(t, update, "NOERROR"); testpeer.SchemeOf(reply) != wire.SIGZERO || len(updatesAt(relay)) != 2 {
		t.Errorf("the repeat's reply has %s, after %d updates", testpeer.SchemeOf(reply), len(updatesAt(relay)))
	}
}

func TestProxyStartsAndReloadsWhileItsHolderIsAway(t *testing.T) {
	t.Parallel()
	key, plain, secure := inTPM.hold(t), testpeer.FreeAddr(t), testpeer.FreeAddr(t)
	key.Kill()
	trusted := testpeer.Trusting(t, alice)
	d := start(t, startBIND(t).Addr, key.asHost(), trusted, settings{"LISTEN": fmt.Sprintf("%s,tls://%s", plain, secure)})
	d.awaitSigner(t, false)
	d.AwaitLog(t, "cannot be reached")
	d.expect(t, testpeer.Query("ns."+zone, dns.TypeA), "NOERROR")
	d.expect(t, alice.Sign(testpeer.Query("ns."+zone, dns.TypeA)), "SERVFAIL")
	testpeer.NoError(t, os.Truncate(trusted["TRUSTED_KEYS"], 0))
	d.AwaitLog(t, `"reloaded"`)

	key.Restart(t)
	d.AwaitLog(t, "the host key signs again")
	out := run(t, key.Settings(), 0, "", "query", "@tls://"+secure.String(), "ns."+zone, "--trust", key.public, "--timeout", waitLimit)
	testpeer.Contains(t, out, "TLS by "+hostName)
}

func TestMessagesGiveCauseAndFix(t *testing.T) {
	t.Parallel()
	key, blob, nowhere := rsaAgent.hold(t), inTPM.hold(t), testpeer.FreeAddr(t).String()
	with := func(holder *testpeer.Holder, value string) settings {
		return testpeer.Merged(holder.Settings(), settings{"HOST_KEY": value, "HOST_KEY_NAME": hostName, "UPSTREAM": nowhere, "LISTEN": testpeer.FreeAddr(t).String()})
	}
	everywhere := func(holder *testpeer.Holder, value string, parts ...string) {
		t.Helper()
		testpeer.Contains(t, run(t, with(holder, value), 1, "", "check"), parts...)
		testpeer.Contains(t, run(t, holder.Settings(), 1, "", "query", "@"+nowhere, zone, "-k", value, "--key-name", hostName), parts...)
	}

	lacking := "agent:" + testpeer.WriteFile(t, t.TempDir(), "other.key", newKey(sigzero.ED25519).Public().String())
	everywhere(key.Holder, lacking, "does not hold the key SHA256:", "ssh-add FILE")

	other := testpeer.TPM(t)
	everywhere(other, blob.value, "made by another TPM", "keygen --tpm")
	testpeer.Contains(t, run(t, with(other, blob.value), 1, "", "serve"), "made by another TPM")

	wireForm := ssh.Marshal(struct{ Type, Key, Application string }{ssh.KeyAlgoSKED25519, strings.Repeat("k", 32), "ssh:"})
	fido := testpeer.WriteFile(t, t.TempDir(), "id_ed25519_sk.pub", ssh.KeyAlgoSKED25519+" "+base64.StdEncoding.EncodeToString(wireForm))
	everywhere(key.Holder, "agent:"+fido, "a FIDO key", "ssh-keygen -t ed25519")
	testpeer.Contains(t, run(t, key.Settings(), 1, "", "keygen", hostName, "--import", fido, "--dir", t.TempDir()), "a FIDO key")

	secure := testpeer.Merged(with(key.Holder, key.value), settings{"LISTEN": "tls://" + testpeer.FreeAddr(t).String()})
	testpeer.Contains(t, run(t, secure, 1, "", "serve"), "RSA-PSS", "set TLS_CERT")

	key.SSHAdd(t, "-x")
	everywhere(key.Holder, key.value, "locked", "ssh-add -X")
}
