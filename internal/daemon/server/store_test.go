package server

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/rs/zerolog"

	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
	"github.com/sig0proxy/sig0proxy/internal/state/statefile"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const grantsSigned = "grant alice.test zonesub A;"

func (f *fixture) awaitStore(t *testing.T, up, forgets int) {
	t.Helper()
	testpeer.Eventually(t, fmt.Sprintf("up %d, forgets %d", up, forgets), func() bool {
		_, text := f.get("/metrics")
		return strings.Contains(text, fmt.Sprintf("\nsig0proxy_replay_store_up %d\n", up)) &&
			strings.Contains(text, fmt.Sprintf("\nsig0proxy_replay_store_forgets %d\n", forgets))
	})
}

func TestAStoreThatForgetsIsAnnounced(t *testing.T) {
	for _, c := range []struct {
		settings settings
		forgets  int
	}{
		{settings{"POLICY": grantsSigned}, 1},
		{settings{"POLICY": grantsSigned, "STATE_DIR": t.TempDir(), "REPLAY_STORE": "memory"}, 1},
		{settings{"POLICY": grantsSigned, "STATE_DIR": t.TempDir()}, 0},
		{settings{"POLICY": "grant 127.0.0.1 zonesub A; grant alice.test transfer *; deny bob.test zonesub A;"}, 0},
	} {
		f := start(t, withHTTP(t), c.settings)
		f.awaitStore(t, 1, c.forgets)
		if n := f.logged("only in memory"); n != c.forgets {
			t.Errorf("%v: %d warnings", c.settings, n)
		}
	}
}

func TestRedisIsExaminedWhileRunning(t *testing.T) {
	redis := testpeer.Redis(t, "--appendonly", "yes")
	tell := func(command string) {
		testpeer.MustRun(t, command, "redis-cli", "-h", "127.0.0.1", "-p", redis.Port())
	}
	f := start(t, withHTTP(t), settings{"POLICY": grantsSigned, "REPLAY_STORE": "redis://" + redis.Addr.String() + "?dial_timeout=5s&read_timeout=5s"})
	f.awaitStore(t, 1, 0)
	tell("config set maxmemory-policy allkeys-lru")
	f.awaitStore(t, 1, 1)
	tell(fmt.Sprint("replicaof 127.0.0.1 ", testpeer.FreeAddr(t).Port()))
	f.awaitStore(t, 0, 1)
	tell("replicaof no one\nconfig set maxmemory-policy noeviction")
	f.awaitStore(t, 1, 0)
	for _, text := range []string{"allkeys-lru", "this is a replica", "takes writes again"} {
		if n := f.logged(text); n != 1 {
			t.Errorf("%q is logged %d times", text, n)
		}
	}
}

func TestRedisCertificatesAreReloaded(t *testing.T) {
	ca, client, addr := testpeer.NewCA(t), testpeer.SelfSignedClient(t), testpeer.FreeAddr(t)
	own, stranger := ca.Issue(t, "127.0.0.1"), testpeer.SelfSignedClient(t)
	testpeer.Redis(t, "--tls-port", fmt.Sprint(addr.Port()), "--tls-cert-file", own.File, "--tls-key-file", own.KeyFile, "--tls-ca-cert-file", client.File)
	f := start(t, withHTTP(t), settings{
		"REPLAY_STORE": "rediss://" + addr.String(), "RELOAD_INTERVAL": "10ms",
		"REPLAY_STORE_CA_FILE": ca.File, "REPLAY_STORE_CERT": stranger.File, "REPLAY_STORE_KEY": stranger.KeyFile,
	})
	testpeer.Eventually(t, "a refusal", func() bool { return f.logged("updates will fail") > 0 })
	testpeer.Must(0, errors.Join(os.Rename(client.File, stranger.File), os.Rename(client.KeyFile, stranger.KeyFile)))
	f.awaitStore(t, 1, 0)
}

func TestSystemdsFolderIsUsedOnlyWhenNeeded(t *testing.T) {
	dir := t.TempDir()
	fromSystemd := settings(config.FromEnvironment([]string{"STATE_DIRECTORY=" + dir + string(os.PathListSeparator) + t.TempDir()}))
	damaged := testpeer.WriteFile(t, dir, statefile.Name, "damaged")
	start(t, fromSystemd, settings{"POLICY": grantsSigned, "REPLAY_STORE": "redis://" + testpeer.FreeAddr(t).String()})
	for _, s := range []settings{fromSystemd, {"STATE_DIR": dir}} {
		if _, err := Start(parse(t, s), zerolog.Nop(), "test"); !errors.Is(err, statefile.ErrDamaged) {
			t.Errorf("%v: got %v", s, err)
		}
	}

	testpeer.Must(0, os.Remove(damaged))
	policies := t.TempDir()
	f := start(t, fromSystemd, settings{"POLICY_FILE": testpeer.WriteFile(t, policies, "policy", "# None yet."), "RELOAD_INTERVAL": "0"})
	testpeer.WriteFile(t, dir, statefile.Name, "damaged")
	testpeer.WriteFile(t, policies, "policy", grantsSigned)
	if f.Reload() == nil || f.logged("it is damaged") != 1 || f.files().Policy.Len() != 0 {
		t.Error("a policy that grants came into force without its file")
	}
	testpeer.Must(0, os.Remove(damaged))
	if err := f.Reload(); err != nil {
		t.Fatal(err)
	}
	if locked, err := statefile.Inspect(dir); !locked || err != nil || f.files().Policy.Len() != 1 {
		t.Errorf("after the reload: %v, %v", locked, err)
	}
}
