package server

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
	"github.com/sig0proxy/sig0proxy/internal/daemon/control"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/state/ledger"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

var keepingNames = []string{"register ::1 iot.test;", "claim ::1 dyn.test;", "grant *.lab.test keyowner;"}

func TestNamesNeedAStoreThatLasts(t *testing.T) {
	const cause = "need a store that survives a restart"
	policies := t.TempDir()
	f := start(t, settings{"POLICY_FILE": testpeer.WriteFile(t, policies, "policy", "# None yet."), "RELOAD_INTERVAL": "0"})
	for _, rule := range keepingNames {
		for _, store := range []settings{nil, {"STATE_DIR": t.TempDir(), "REPLAY_STORE": "memory"}} {
			_, err := Start(parse(t, store, settings{"POLICY": rule}), zerolog.Nop(), "test")
			testpeer.Contains(t, fmt.Sprint(err), "SIG0PROXY_POLICY: ", cause)
		}
		testpeer.WriteFile(t, policies, "policy", rule)
		testpeer.Contains(t, fmt.Sprint(f.Reload()), "SIG0PROXY_POLICY_FILE: ", cause)
	}
}

func TestSystemdsFolderIsOpenedForNames(t *testing.T) {
	fromSystemd := func(dir string) settings { return settings(config.FromEnvironment([]string{"STATE_DIRECTORY=" + dir})) }
	dir, policies := t.TempDir(), t.TempDir()
	reach := func() error { return control.Remote{StateDir: dir}.Reach(t.Context()) }
	f := start(t, fromSystemd(dir), settings{"POLICY_FILE": testpeer.WriteFile(t, policies, "policy", "# None yet."), "RELOAD_INTERVAL": "0"})
	if left := testpeer.Must(os.ReadDir(dir)); len(left) > 0 {
		t.Errorf("an idle proxy made %v", left)
	}
	testpeer.WriteFile(t, policies, "policy", keepingNames[0])
	testpeer.NoError(t, f.Reload())
	testpeer.NoError(t, reach())
	f.Close()
	if len(testpeer.Must(os.ReadDir(dir))) != 1 {
		t.Error("the socket was left behind")
	}
	start(t, fromSystemd(dir)) // The file may hold leases.
	testpeer.NoError(t, reach())

	dir = t.TempDir()
	start(t, fromSystemd(dir), settings{"LEASES": "true"})
	testpeer.NoError(t, reach())
}

func TestAProxyWithoutItsSocketServes(t *testing.T) {
	for on, warnings := range map[string]int{"true": 1, "false": 0} {
		dir := t.TempDir()
		taken := testpeer.WriteFile(t, dir, filepath.Base(filepath.Dir(control.SocketPath(dir))), "another's")
		f := start(t, settings{"STATE_DIR": dir, "LEASES": on})
		if f.logged("there is no socket") != warnings || testpeer.ReadFile(t, taken) != "another's" {
			t.Errorf("with LEASES=%s: %s", on, f.log.String())
		}
	}
}

func TestOnlyLeasesNeedTheWiderAccessList(t *testing.T) {
	redis := testpeer.Redis(t, strings.Fields("--appendonly yes --user proxy on >pw ~{sig0proxy}:mark:* ~{sig0proxy}:update:* "+
		"+eval +evalsha +get +set +del +pttl +pexpire +ping +info")...)
	tell := func(command string) string {
		return testpeer.MustRun(t, command, "redis-cli", "-h", "127.0.0.1", "-p", redis.Port())
	}
	store := settings{"REPLAY_STORE": "redis://proxy:pw@" + redis.Addr.String() + "?dial_timeout=5s&read_timeout=5s", "SIGN_REPLIES": "never"}
	f := start(t, withHTTP(t), store, settings{"POLICY": grantsSigned})
	f.awaitStore(t, 1, 0)
	if denied := strings.TrimSpace(tell("acl log")); denied != "" || f.logged(`"warn"`) > 0 {
		t.Errorf("without leases, Redis denied %q", denied)
	}

	f = start(t, withHTTP(t), store, settings{"LEASES": "true"})
	testpeer.Eventually(t, "a warning", func() bool { return f.logged("access list") > 0 })
	tell("acl setuser proxy +hget +hset +hdel +hscan +zadd +zrem +zrangebyscore\nconfig set maxmemory-policy allkeys-lru")
	f.awaitStore(t, 1, 1)
	if f.logged("and leased records never expire") != 1 {
		t.Error("no warning says that leases can be lost")
	}
}

func TestTheLedgerIsInTheMetrics(t *testing.T) {
	f := start(t, withHTTP(t), settings{"MAX_NAMES": "7"}) // In memory, nothing expires them.
	entries := []ledger.Entry{{Name: "a", Value: make([]byte, 2048), Due: time.Now().Add(-time.Hour)}, {Name: "b", Value: []byte{1}}}
	testpeer.NoError(t, f.store.Ledger().Save(t.Context(), entries, ledger.Limits{}))
	testpeer.Eventually(t, "the metrics", func() bool {
		m := testpeer.Must(testpeer.Scrape(f.settings.HTTPListen))
		return m.Sum("sig0proxy_names_held") == 2 && m.Sum("sig0proxy_names_usage") == 4 && m.Sum("sig0proxy_names_capacity") == 7 &&
			m.Sum("sig0proxy_lease_expiry_lag_seconds") >= time.Hour.Seconds()
	})
}

func TestEveryKnownKeyKeepsItsName(t *testing.T) {
	f := start(t, testpeer.NewCredential("host.test", wire.SIG0).AsHost(t),
		testpeer.Trusting(t, testpeer.NewCredential("pinned.test", wire.SIG0), testpeer.NewCredential("shared.test", wire.TSIG)),
		settings{
			"ROUTES_0_ZONES": "lab.test", "ROUTES_0_UPSTREAM": testpeer.FreeAddr(t).String(), "ROUTES_0_UPSTREAM_SIGNER": "Signer.test",
			"ROUTES_0_UPSTREAM_TSIG_KEY": testpeer.NewTSIGKey("ours.test", "hmac-sha256").File(t),
		})
	got := slices.Sorted(slices.Values(texts(f.upstreams.Rules().Identities)))
	if want := "host.test. ours.test. pinned.test. shared.test. signer.test."; strings.Join(got, " ") != want {
		t.Errorf("got %q", got)
	}
}
