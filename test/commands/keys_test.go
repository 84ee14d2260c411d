package commands

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/daemon/control"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

func eachStore(t *testing.T, test func(*testing.T, settings)) {
	testpeer.Each(t, []string{"file", "redis"}, func(t *testing.T, kind string) {
		if kind == "file" {
			test(t, settings{"STATE_DIR": t.TempDir()})
		} else {
			test(t, settings{"REPLAY_STORE": "redis://" + testpeer.Redis(t).Addr.String() + "?dial_timeout=30s&read_timeout=30s"})
		}
	})
}

// A thief may have added a KEY that has not signed yet, so only the zone knows it.
func TestRevokingANameFailsUntilTheZoneIsAsked(t *testing.T) {
	t.Parallel()
	used, spare := testpeer.NewCredential(laptop, wire.SIG0), testpeer.NewCredential(laptop, wire.SIG0)
	_, toBIND := primary(t, testpeer.Zone{Name: "example.test", Records: keyOf(used) + "\n" + keyOf(spare)})
	store := settings{"REPLAY_STORE": "redis://" + testpeer.Redis(t).Addr.String() + "?dial_timeout=30s&read_timeout=30s"}
	proxy := testpeer.Proxy(t, testpeer.Merged(toBIND, store, settings{"KEY_ZONES": "example.test", "UPSTREAM_TIMEOUT": "30s"}))
	expect(t, proxy.Addr, used.Sign(testpeer.Query("example.test", dns.TypeSOA)), "NOERROR")
	testpeer.Eventually(t, "the key's use", func() bool { return strings.Contains(wantReport(t, store.Command(t, "keys"), 0), fingerprintOf(used)) })

	wantReport(t, store.Command(t, "keys", "revoke", laptop), 1, "revoked "+fingerprintOf(used), "those still work")
	flags := []string{"--upstream", toBIND["UPSTREAM"], "--upstream-tsig-key", toBIND["UPSTREAM_TSIG_KEY"], "--key-zones", "example.test", "--upstream-timeout", "30s"}
	wantReport(t, store.Command(t, append([]string{"keys", "revoke", laptop}, flags...)...), 0, "revoked "+fingerprintOf(spare))
	wantReport(t, store.Command(t, append([]string{"leases"}, flags...)...), 0)
}

func TestKeysWhileTheProxyIsStopped(t *testing.T) {
	eachStore(t, func(t *testing.T, store settings) {
		pinned, host := testpeer.NewCredential("pinned.example.test", wire.SIG0), testpeer.NewCredential("gateway.example.test", wire.SIG0)
		first, second := testpeer.NewCredential(laptop, wire.SIG0), testpeer.NewCredential(laptop, wire.SIG0)
		_, toBIND := primary(t, testpeer.Zone{Name: "example.test", Records: keyOf(first) + "\n" + keyOf(second)})
		web := testpeer.FreeAddr(t).String()
		gateway := testpeer.Merged(toBIND, store, host.AsHost(t), testpeer.Trusting(t, pinned), settings{"KEY_ZONES": "example.test", "HTTP_LISTEN": web})
		run := func(s settings, code int, args string, want ...string) string {
			t.Helper()
			return wantReport(t, s.Command(t, strings.Fields("keys "+args)...), code, want...)
		}
		proxy := testpeer.Proxy(t, gateway)
		testpeer.Eventually(t, "the configured keys", func() bool { return strings.Contains(run(store, 0, ""), " own ") })
		proxy.Kill()

		dir := t.TempDir()
		for args, want := range map[string]string{
			"revoke " + laptop:                                  "the zone cannot be asked",
			"revoke gateway.example.test":                       "the proxy's own key",
			"revoke " + fingerprintOf(first):                    "--force",
			"restore " + fingerprintOf(pinned):                  "no such key is revoked",
			"revoke " + dir:                                     "is a folder",
			"revoke missing.key":                                "missing.key",
			"revoke " + testpeer.WriteFile(t, dir, "empty", ""): "no KEY record",
		} {
			run(store, 1, args, want)
		}
		if listed := run(store, 0, "--json"); strings.Count(listed, "\n") != 2 || strings.Contains(listed, "revoked") {
			t.Errorf("the errors have changed something:\n%s", listed)
		}

		run(gateway, 0, "revoke "+laptop, "revoked "+fingerprintOf(first), "revoked "+fingerprintOf(second))
		run(store, 1, "restore "+laptop, "2 revoked keys")
		run(store, 0, "restore --json "+fingerprintOf(second), `"result":"restored"`)
		run(store, 0, "revoke "+testpeer.WriteFile(t, dir, "both", keyOf(first)+"\r\n"+keyOf(pinned)), "already revoked "+fingerprintOf(first))
		run(store, 0, "revoke --force "+exampleFingerprint)
		var entry control.KeyEntry
		testpeer.NoError(t, json.Unmarshal([]byte(run(store, 0, "--json PINNED.example.test")), &entry))
		if entry.Fingerprint.String() != fingerprintOf(pinned) || entry.Tag != pinned.Key.Public().Tag() || entry.Origin != "pinned" || entry.Revoked.IsZero() {
			t.Errorf("got %+v", entry)
		}

		// The last release opens the store, ignores the revocations, and leaves them as they are.
		query := testpeer.Query("example.test", dns.TypeSOA)
		old := testpeer.SecondRelease.Proxy(t, testpeer.Merged(gateway, settings{"POLICY": "claim 127.0.0.0/8 dyn.example.test;"}))
		claimer := renamed(first, "old.dyn.example.test", 0)
		expect(t, old.Addr, update(claimer, "add "+keyOf(claimer)), "NOERROR")
		old.Stop()
		proxy = testpeer.Proxy(t, gateway)
		expect(t, proxy.Addr, pinned.Sign(query), "NOTAUTH")
		expect(t, proxy.Addr, first.Sign(query), "NOTAUTH")
		expect(t, proxy.Addr, second.Sign(query), "NOERROR")
		_, metrics := testpeer.Get(web, "/metrics")
		testpeer.Contains(t, metrics, "sig0proxy_revoked_keys 3\n", `host_key_info{fingerprint="`+fingerprintOf(host))
		testpeer.Contains(t, proxy.Log(), `"host_key_fingerprint":"`+fingerprintOf(host))
	})
}

func TestKeysOfEveryKindHaveOneFingerprint(t *testing.T) {
	t.Parallel()
	_, gateway := claimSite(t)
	gateway["STATE_DIR"] = t.TempDir()
	proxy := testpeer.Proxy(t, gateway)
	// An RSA key comes back under another algorithm number.
	for first, then := range map[sigzero.Algorithm]sigzero.Algorithm{sigzero.RSASHA512: sigzero.RSASHA256, sigzero.MLDSA44: sigzero.MLDSA44} {
		name := fmt.Sprintf("a%d.dyn.example.test", first)
		stolen := testpeer.Credential{Scheme: wire.SIG0, Key: testpeer.Must(sigzero.GenerateKey(name, sigzero.FlagsHost, first))}
		expect(t, proxy.Addr, update(stolen, "add "+keyOf(stolen)), "NOERROR")
		proxy.AwaitLog(t, `"fingerprints":["`+fingerprintOf(stolen))
		wantReport(t, gateway.Command(t, "leases", name), 0, fingerprintOf(stolen))
		wantReport(t, gateway.Command(t, "keys", "revoke", name), 0, "revoked "+fingerprintOf(stolen))

		public := testpeer.Must(sigzero.NewPublicKey("b"+name, 0, then, stolen.Key.Signer().Public()))
		stolen.Key = testpeer.Must(sigzero.NewPrivateKey(public, stolen.Key.Signer()))
		expect(t, proxy.Addr, update(stolen, "add "+keyOf(stolen)), "NOTAUTH")
	}
}

func TestKeysSaysWhatIsWrong(t *testing.T) {
	t.Parallel()
	store := "--state-dir " + t.TempDir()
	for args, want := range map[string]string{
		"revoke a.test":              "SIG0PROXY_STATE_DIR",
		store + " revoke":            "one file, fingerprint or name",
		store + " remove a.test":     "list, revoke or restore",
		store + " revoke a..b":       "a..b",
		store + " restore --force a": "only revoke",
	} {
		wantReport(t, settings{}.Command(t, strings.Fields("keys "+args)...), 2, want)
	}
	for _, verb := range []string{"list", "revoke", "restore"} {
		wantReport(t, settings{"REPLAY_STORE": "redis://" + testpeer.FreeAddr(t).String()}.Command(t, "keys", verb, exampleFingerprint), 1, "unavailable")
	}
}
