package commands

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/state/statefile"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestCheckTheStore(t *testing.T) {
	t.Parallel()
	key := testpeer.NewTSIGKey("gateway", "hmac-sha256")
	bind := testpeer.BIND(t, testpeer.Authority{Zones: []testpeer.Zone{{Name: "example.test"}}, Keys: []testpeer.TSIGKey{key}})
	base := settings{
		"UPSTREAM": bind.Addr.String(), "UPSTREAM_TSIG_KEY": key.File(t), "KEY_ZONES": "example.test", "POLICY": "grant *.example.test self . A;",
	}
	with := func(name, value string) settings { return testpeer.Merged(base, settings{name: value}) }
	wantCheck(t, base, 0, "warn  replay store: signed updates are remembered only in memory")

	dir := t.TempDir()
	wantCheck(t, with("STATE_DIR", dir), 0, "ok    replay store: "+statefile.Path(dir)+", which does not exist yet; no running proxy could be asked")
	if left, _ := os.ReadDir(dir); len(left) > 0 {
		t.Errorf("check left %v", left)
	}
	proxy := testpeer.Proxy(t, with("STATE_DIR", dir))
	wantCheck(t, with("STATE_DIR", dir), 0, "which a running proxy has open")
	if proxy.Stop(); strings.Contains(proxy.Log(), "only in memory") {
		t.Error("a proxy with a state file says that it forgets")
	}
	wantCheck(t, with("STATE_DIR", filepath.Join(statefile.Path(dir), "below")), 1, "not a directory")
	testpeer.WriteFile(t, dir, statefile.Name, "")
	wantCheck(t, with("STATE_DIR", dir), 1, "it is damaged (it is empty)")

	replica := testpeer.Redis(t, "--replicaof", "127.0.0.1", fmt.Sprint(testpeer.FreeAddr(t).Port()))
	wantCheck(t, with("REPLAY_STORE", "redis://"+replica.Addr.String()), 1, "this is a replica")
}
