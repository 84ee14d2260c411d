package commands

import (
	"encoding/json"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/daemon/control"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// claimSite returns a zone's server, and the settings of a gateway to it, but for the store.
func claimSite(t *testing.T) (*testpeer.Server, settings) {
	key := testpeer.NewTSIGKey("gateway", "hmac-sha256")
	zones := []testpeer.Zone{{Name: "example.test"}, {Name: "locked.test", Options: "allow-update { none; };"}}
	bind := testpeer.BIND(t, testpeer.Authority{Zones: zones, Keys: []testpeer.TSIGKey{key}})
	return bind, settings{"UPSTREAM": bind.Addr.String(), "UPSTREAM_TSIG_KEY": key.File(t), "POLICY": "claim 127.0.0.0/8 dyn.example.test;"}
}

func TestLeasesAreListedAndReleased(t *testing.T) {
	t.Parallel()
	t.Run("file", func(t *testing.T) { listAndRelease(t, settings{"STATE_DIR": t.TempDir()}) })
	t.Run("redis", func(t *testing.T) {
		listAndRelease(t, settings{"REPLAY_STORE": "redis://" + testpeer.Redis(t).Addr.String() + "?dial_timeout=30s&read_timeout=30s"})
	})
}

func listAndRelease(t *testing.T, store settings) {
	const plain, odd = "alice.dyn.example.test.", `a\027[2j\010.dyn.example.test.`
	bind, gateway := claimSite(t)
	proxy := testpeer.Proxy(t, testpeer.Merged(gateway, store))
	for _, name := range []string{plain, odd} {
		owner := testpeer.NewCredential(name, wire.SIG0)
		request := owner.Sign(testpeer.Update("example.test", "add "+owner.Key.Public().String(), "add "+name+` TXT "\027[2J"`))
		testpeer.Dial(t, "tcp", proxy.Addr).Send(request).Expect(request, "NOERROR")
	}
	run := func(code int, args ...string) string {
		t.Helper()
		return wantReport(t, store.Command(t, append([]string{"leases"}, args...)...), code)
	}
	awaitGone := func(name string) {
		t.Helper()
		testpeer.Eventually(t, name+" to go", func() bool {
			return strings.Contains(testpeer.MustDig(t, bind.Addr, name), "NXDOMAIN") && run(0, "--json", name) == ""
		})
	}

	table := run(0)
	row := ` +claim +KEY,TXT +never +never +\w+ +127\.0\.0\.\S+\n`
	if !regexp.MustCompile(`^NAME.*SOURCE\n` + regexp.QuoteMeta(odd) + row + plain + row + `$`).MatchString(table) {
		t.Errorf("the table is\n%s", table)
	}
	var held control.Entry
	testpeer.NoError(t, json.Unmarshal([]byte(run(0, "list", "--json", "ALICE.dyn.example.test", "other.test")), &held))
	if held.Name != plain || held.Zone != "example.test." || len(held.Records) != 2 || held.Records[1].Data != `"\027[2J"` {
		t.Errorf("got %+v", held)
	}
	testpeer.Contains(t, run(1, "release", "dyn.example.test", odd), "dyn.example.test.: it has no lease and no owner", "released "+odd)
	awaitGone(odd)

	proxy.Kill()
	testpeer.Contains(t, run(0, "example.test"), plain)
	run(0, "release", plain)
	testpeer.Contains(t, testpeer.MustDig(t, bind.Addr, plain), "NOERROR")
	web := testpeer.FreeAddr(t).String()
	testpeer.Proxy(t, testpeer.Merged(gateway, store, settings{"POLICY": "", "HTTP_LISTEN": web})) // Expiry needs no rule.
	awaitGone(plain)
	testpeer.Eventually(t, "the count", func() bool {
		return testpeer.Must(testpeer.Scrape(web)).Sum("sig0proxy_lease_expired_records_total") == 2
	})
}

func TestLeasesSaysWhatIsWrong(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	for _, c := range []struct {
		args string
		code int
		want string
	}{
		{"", 2, "--state-dir"},
		{"--state-dir DIR --replay-store memory", 2, "there is no store"},
		{"--state-dir DIR release", 2, "at least one NAME"},
		{"--state-dir DIR a..b", 2, "a..b"},
		{"--state-dir DIR", 1, "there is no state file"},
		{"--replay-store redis://" + testpeer.FreeAddr(t).String(), 1, "unavailable"},
	} {
		args := strings.Fields("leases " + c.args)
		for i := range args {
			args[i] = strings.Replace(args[i], "DIR", dir, 1)
		}
		wantReport(t, settings{}.Command(t, args...), c.code, c.want)
	}
	if left, _ := os.ReadDir(dir); len(left) > 0 {
		t.Errorf("it left %v", left)
	}
}

func TestCheckNamesAndLeases(t *testing.T) {
	t.Parallel()
	_, gateway := claimSite(t)
	wantCheck(t, gateway, 1, "need a store that survives a restart")
	with := func(rules string) settings {
		return testpeer.Merged(gateway, settings{"STATE_DIR": t.TempDir(), "POLICY": rules})
	}
	wantCheck(t, with("register ::1 iot.example.test;"), 0, "below iot.example.test. go into its zone example.test.", "accepts our empty update")
	wantCheck(t, with("claim ::1 example.test; claim ::1 a.locked.test; register ::1 other.test;"), 1,
		"REFUSED to an empty update of locked.test.", "no zone that contains other.test.")

	redis := testpeer.Redis(t, strings.Fields("--user narrow on >pw ~* +@all -@hash")...)
	wantCheck(t, testpeer.Merged(gateway, settings{"REPLAY_STORE": "redis://" + redis.Addr.String()}), 0, "leases: they can be stored", "appendonly off")
	wantCheck(t, testpeer.Merged(gateway, settings{"REPLAY_STORE": "redis://narrow:pw@" + redis.Addr.String()}), 1, "FAIL  leases")
}
