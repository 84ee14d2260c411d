package commands

import (
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/daemon/control"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// A stateSite is a gateway in front of BIND, with one of each thing that it stores.
type stateSite struct {
	*testing.T
	bind    *testpeer.Server
	gateway settings
	proxy   *testpeer.Server

	lamp                  testpeer.Device
	laptop, admin, stolen testpeer.Credential
	// replays were applied once, and each added a TXT record at "replayed" that has been deleted since.
	replays [][]byte
}

func newStateSite(t *testing.T) *stateSite {
	s := &stateSite{
		T: t, lamp: testpeer.NewDevice("lamp"), laptop: testpeer.NewCredential("laptop.dyn.example.test", wire.SIG0),
		admin: testpeer.NewCredential("admin.example.test", wire.SIGZERO), stolen: testpeer.NewCredential("stolen.example.test", wire.SIG0),
	}
	s.bind, s.gateway = claimSite(t)
	s.gateway = testpeer.Merged(s.gateway, testpeer.Trusting(t, s.admin, s.stolen), settings{
		"LEASES": "true", "CLAIM_LEASE": "720h", "SHUTDOWN_DELAY": "0s",
		"POLICY": "register 127.0.0.0/8 iot.example.test; claim 127.0.0.0/8 dyn.example.test; grant *.example.test subdomain lab.example.test ANY;",
	})
	return s
}

func (s *stateSite) send(request []byte, status string) {
	s.Helper()
	reply := testpeer.Dial(s, "tcp", s.proxy.Addr).Send(request).Receive()
	if got := testpeer.Status(reply); !strings.HasPrefix(got, status) {
		s.Fatalf("got %s (%s), want %s, for\n%v", got, testpeer.Why(reply), status, testpeer.Unpack(request))
	}
}

func exampleUpdate(changes ...string) []byte { return testpeer.Update("example.test", changes...) }

// work has every client renew what it has, and leaves one more update to replay.
func (s *stateSite) work() {
	s.Helper()
	s.send(s.lamp.Register(3600, 86400, append(s.lamp.Service("Lamp._ipp._tcp"), "add lamp A 192.0.2.7")...), "NOERROR")
	s.send(s.laptop.Sign(exampleUpdate("add "+s.laptop.Key.Public().String(), "add Laptop.dyn A 192.0.2.8")), "NOERROR")
	s.send(s.admin.Sign(testpeer.WithLease(exampleUpdate("add bench.lab A 192.0.2.9"), 3600)), "NOERROR")
	s.replays = append(s.replays, s.admin.Sign(exampleUpdate("add replayed.lab TXT once")))
	s.send(s.replays[len(s.replays)-1], "NOERROR")
	s.send(s.admin.Sign(exampleUpdate("delete replayed.lab TXT once")), "NOERROR")
}

// expectIntact tries what a gateway without its state would let through.
func (s *stateSite) expectIntact(before, after []control.Entry) {
	s.Helper()
	for _, replay := range s.replays {
		s.send(replay, "SERVFAIL")
	}
	s.send(s.stolen.Sign(exampleUpdate("add replayed.lab TXT stolen")), "NOTAUTH")
	testpeer.Contains(s, testpeer.MustDig(s, s.bind.Addr, "replayed.lab.example.test", "TXT"), "NXDOMAIN")
	if len(before) != 5 || len(after) != len(before) {
		s.Fatalf("the entries were\n%+v\nand are\n%+v", before, after)
	}
	for i, was := range before {
		is := after[i]
		sameOrLater := func(a, b control.Record) bool {
			later := a.Expires.IsZero() == b.Expires.IsZero() && !b.Expires.Before(a.Expires)
			a.Expires = b.Expires
			return later && a == b
		}
		if is.Name != was.Name || is.Kind != was.Kind || is.Key != was.Key || is.Unsettled || !slices.EqualFunc(was.Records, is.Records, sameOrLater) {
			s.Errorf("an entry was\n%+v\nand is\n%+v", was, is)
		}
	}
}

func parseLeases(t *testing.T, lines string) (entries []control.Entry) {
	t.Helper()
	for _, line := range slices.Sorted(strings.Lines(lines)) {
		var e control.Entry
		testpeer.NoError(t, json.Unmarshal([]byte(line), &e))
		entries = append(entries, e)
	}
	return entries
}

func (s *stateSite) leases(store settings) []control.Entry {
	s.Helper()
	return parseLeases(s.T, wantReport(s.T, store.Command(s, "leases", "--json"), 0))
}

func TestTheGuideMovesTheState(t *testing.T) {
	t.Parallel()
	s, redis, dir := newStateSite(t), testpeer.Redis(t), t.TempDir()
	s.proxy = &testpeer.Server{Addr: testpeer.FreeAddr(t)}
	var text string
	for name, value := range testpeer.Merged(s.gateway, settings{"LISTEN": s.proxy.Addr.String()}) {
		text += "SIG0PROXY_" + name + "='" + value + "'\n"
	}
	shell := testpeer.NewShell(t, testpeer.Binary(t),
		"/etc/sig0proxy/sig0proxy.env", testpeer.WriteFile(t, t.TempDir(), "sig0proxy.env", text), "/var/lib/sig0proxy", dir,
		"='redis://redis.example.test", "='redis://"+redis.Addr.String()+"?read_timeout=30s&dial_timeout=30s", "redis.example.test", redis.Addr.String())
	page := func(name string) string { return testpeer.ReadFile(t, root, "docs/guides", name) }
	setUp := testpeer.Fences(page("backup.md"), "sh")[0]
	run := func(script string) string { t.Helper(); return shell.MustRun(setUp + script) }
	start := func() { s.proxy.Process = shell.Serve(setUp+"sig0proxy", nil) }
	// follow runs the commands in a part of a guide, and stands in for systemd.
	follow := func(prelude, text string, want ...string) {
		t.Helper()
		before := parseLeases(t, run("sig0proxy leases --json"))
		s.proxy.Stop()
		out := shell.MustRun("systemctl() { echo \"systemctl $1\"; }\n" + prelude + strings.Join(testpeer.Fences(text, "sh"), ""))
		testpeer.Contains(t, out, append(want, "systemctl stop", "5 names imported\n", "systemctl start")...)
		start()
		s.expectIntact(before, parseLeases(t, run("sig0proxy leases --json")))
		if log := s.proxy.Log(); strings.Contains(log, "left behind") {
			t.Errorf("after\n%s\nthe log has\n%s", out, log)
		}
		s.work()
	}

	start()
	s.work()
	run("sig0proxy keys revoke stolen.example.test")
	for _, loss := range []string{"rm /var/lib/sig0proxy/state.db\n", "echo damaged > /var/lib/sig0proxy/state.db\n"} {
		run(testpeer.Fences(testpeer.Section(t, page("backup.md"), "## Back up"), "sh")[0])
		follow(setUp+loss, testpeer.Section(t, page("backup.md"), "## Restore"), "1 revocation imported")
	}
	follow("", testpeer.Section(t, page("move-to-redis.md"), "## With the Debian package"), "into redis://")
	follow("", page("move-from-redis.md"), "from redis://", "systemctl start\n2\n")

	// The ledger still knows every record, since it can take them out of the zone.
	run("sig0proxy leases release lamp.iot.example.test laptop.dyn.example.test bench.lab.example.test")
	for _, name := range []string{"lamp.iot", "lamp._ipp._tcp.iot", "laptop.dyn", "bench.lab"} {
		testpeer.Eventually(t, name+" to go", func() bool {
			return strings.Contains(testpeer.MustDig(t, s.bind.Addr, name+".example.test"), "NXDOMAIN")
		})
	}
}

func TestTheGuideMovesAGatewayThatIsStartedByHand(t *testing.T) {
	t.Parallel()
	s, redis := newStateSite(t), "redis://"+testpeer.Redis(t).Addr.String()+"?read_timeout=30s"
	g := follow(t, "guides/move-to-redis.md",
		"redis://redis.example.test", "'"+redis+"'", "127.0.0.1:5353", s.bind.Addr.String(), "gateway.key", s.gateway["UPSTREAM_TSIG_KEY"],
		"grant *.hosts.example.test self . A AAAA;", s.gateway["POLICY"])
	g.MustRun("sig0proxy keygen gateway.example.test --dir host")
	inFile := settings{"STATE_DIR": filepath.Join(g.Dir, "state")}
	s.proxy = testpeer.Proxy(t, testpeer.Merged(s.gateway, inFile))
	s.work()
	wantReport(t, inFile.Command(t, "keys", "revoke", "stolen.example.test"), 0)
	backup := follow(t, "guides/backup.md")
	testpeer.Contains(t, g.MustRun(backup.step(1)+backup.under("## Back up")), "exported 5 names, 1 revocation and ")
	before := s.leases(inFile)
	s.stopAndExportAsOfAnHourAgo(inFile) // The reader may take a break between the steps.

	testpeer.Contains(t, g.MustRun(g.under("## 2. Export the state")), "exported 5 names, 1 revocation and ")
	testpeer.Contains(t, g.MustRun(g.under("## 3. Import the state into Redis")), "5 names imported\n", "1 revocation imported")
	s.proxy = &testpeer.Server{Addr: g.proxy, Process: g.serve(g.under("## 4. Start the gateway on Redis"), s.gateway)}
	s.proxy.AwaitLog(t, "an operator has imported state")
	s.expectIntact(before, s.leases(settings{"REPLAY_STORE": redis}))
	testpeer.Contains(t, g.MustRun(g.under("## 5. See that it worked")), fingerprintOf(s.stolen), "bench.lab.example.test.")
}

// pipeInto imports from standard input as kubectl exec does, in a container with no writable folder.
func pipeInto(t *testing.T, store settings, export string, code int, want ...string) {
	t.Helper()
	cmd := store.Command(t, "state", "import", "-")
	cmd.Stdin, cmd.Env = strings.NewReader(export), append(cmd.Env, "TMPDIR=/nonexistent")
	wantReport(t, cmd, code, want...)
}

func TestTheStateMovesWhileTheProxyRuns(t *testing.T) {
	t.Parallel()
	s, dir := newStateSite(t), t.TempDir()
	const manualsAccessList = "~{sig0proxy}:* +eval +evalsha +get +set +del +pttl +pexpire +ping +info +hget +hset +hdel +hscan +zadd +zrem +zrangebyscore"
	redis := testpeer.Redis(t, strings.Fields("--user narrow on >pw "+manualsAccessList)...)
	inFile, inRedis := settings{"STATE_DIR": dir}, settings{"STATE_DIR": dir, "REPLAY_STORE": "redis://narrow:pw@" + redis.Addr.String() + "?read_timeout=30s"}
	restart := func(changes ...settings) settings {
		if s.proxy != nil {
			s.proxy.Stop()
		}
		all := testpeer.Merged(append([]settings{s.gateway}, changes...)...)
		s.proxy = testpeer.Proxy(t, all)
		return all
	}
	move := func(from, to settings) {
		t.Helper()
		before, paused := s.leases(from), settings{"POLICY": ""}
		export := string(testpeer.Must(restart(from, paused).Command(t, "state", "export").Output()))
		pod := restart(to, paused)
		s.send(s.replays[0], "REFUSED")
		pipeInto(t, pod, export[:len(export)-100], 1, "standard input", "cut off", "nothing was imported")
		if left := s.leases(to); len(left) > 0 {
			t.Fatalf("a cut-off export left %+v", left)
		}
		pipeInto(t, pod, export, 0, "5 names imported\n", "1 revocation imported")
		pipeInto(t, pod, export, 0, "5 names not changed: already in the store", "0 revocations imported")
		restart(to)
		s.expectIntact(before, s.leases(to))
		s.work()
	}

	restart(inFile)
	s.work()
	wantReport(t, inFile.Command(t, "keys", "revoke", "stolen.example.test"), 0)
	move(inFile, inRedis)

	warning := []string{"is left behind", "it has 5 names, and revocations", "state export --from-dir " + dir, "state import"}
	testpeer.Contains(t, s.proxy.Log(), warning...)
	wantCheck(t, testpeer.Merged(s.gateway, inRedis), 0, warning...)
	wantReport(t, inRedis.Command(t, "state", "export", "--from-dir", dir), 0, "exported 5 names, 1 revocation", filepath.Join(dir, "state.db"))

	move(inRedis, settings{"STATE_DIR": t.TempDir()})
}

// A backup is restored after its holders have gone on without it.
func TestAnOldBackupTakesNothingAway(t *testing.T) {
	t.Parallel()
	s, old := newStateSite(t), settings{"STATE_DIR": t.TempDir()}
	backup := s.oldBackup(old)

	s.proxy = testpeer.Proxy(t, testpeer.Merged(s.gateway, old))
	s.send(s.laptop.Sign(exampleUpdate("delete laptop.dyn A 192.0.2.8", "add laptop.dyn A 192.0.2.88")), "NOERROR")
	s.send(s.lamp.Register(0, 0), "NOERROR")
	s.send(testpeer.NewDevice("lamp").Register(3600, 3600, "add lamp A 192.0.2.7"), "NOERROR")
	s.proxy.Stop()

	restored := testpeer.Merged(s.gateway, settings{"STATE_DIR": filepath.Join(t.TempDir(), "new")})
	wantReport(t, restored.Command(t, "state", "import", backup), 0,
		"lamp.iot.example.test.: the zone no longer has its KEY", "1 name imported\n", "2 names skipped: the KEY differs", "1 name skipped: leases without a KEY need --force")
	wantReport(t, restored.Command(t, "state", "import", "--force", "--json", backup), 0, `"names":{"gone":1,"imported":1,"kept":1,"key_differs":2}`)
	s.proxy = testpeer.Proxy(t, restored)
	s.send(s.laptop.Sign(exampleUpdate("delete laptop.dyn A 192.0.2.88")), "NOERROR")
	if answer := testpeer.MustDig(t, s.bind.Addr, "+short", "laptop.dyn.example.test"); strings.TrimSpace(answer) != "" {
		t.Errorf("the laptop cannot delete its new address: %s", answer)
	}
	s.proxy.Stop()

	// Without an upstream to ask, the proxy finds out when it starts.
	blind := settings{"STATE_DIR": t.TempDir()}
	wantReport(t, blind.Command(t, "state", "import", "--force", backup), 0, "5 names imported, but not compared with the zone")
	testpeer.Proxy(t, testpeer.Merged(s.gateway, blind))
	testpeer.Eventually(t, "the comparison", func() bool {
		list := wantReport(t, blind.Command(t, "leases"), 0, "laptop.dyn")
		return !strings.Contains(list, "lamp.iot") && !strings.Contains(list, "?")
	})
	testpeer.Contains(t, testpeer.MustDig(t, s.bind.Addr, "lamp.iot.example.test"), "192.0.2.7")
}

func TestAHolderChangesWhatItAddedAfterTheBackup(t *testing.T) {
	testpeer.Each(t, []string{"compared with the zone", "unchecked"}, func(t *testing.T, how string) {
		s := newStateSite(t)
		old, restored := settings{"STATE_DIR": t.TempDir()}, settings{"STATE_DIR": t.TempDir()}
		backup := s.oldBackup(old)

		s.proxy = testpeer.Proxy(t, testpeer.Merged(s.gateway, old))
		s.send(s.laptop.Sign(exampleUpdate("delete laptop.dyn A 192.0.2.8", "add laptop.dyn A 192.0.2.88", "add laptop.dyn AAAA 2001:db8::88")), "NOERROR")
		s.proxy.Stop()

		importer := restored
		if how != "unchecked" {
			importer = testpeer.Merged(s.gateway, restored)
		}
		wantReport(t, importer.Command(t, "state", "import", backup), 0)
		s.proxy = testpeer.Proxy(t, testpeer.Merged(s.gateway, restored))
		s.send(s.laptop.Sign(exampleUpdate("delete laptop.dyn A 192.0.2.88", "delete laptop.dyn AAAA 2001:db8::88", "add laptop.dyn A 192.0.2.89")), "NOERROR")
		if got := testpeer.MustDig(t, s.bind.Addr, "+short", "laptop.dyn.example.test", "A", "laptop.dyn.example.test", "AAAA"); strings.TrimSpace(got) != "192.0.2.89" {
			t.Errorf("the laptop has %s", got)
		}
	})
}

// The import cannot tell who added an address after the backup. It must be right for either.
func TestAnAddressThatAnOldBackupLacks(t *testing.T) {
	t.Parallel()
	s, old := newStateSite(t), settings{"STATE_DIR": t.TempDir()}
	backup := s.oldBackup(old)
	const holders, operators = "2001:db8::1", "2001:db8::2"
	stateless := testpeer.Proxy(t, testpeer.Merged(s.gateway, settings{"POLICY": "grant admin.example.test zonesub ANY;", "LEASES": "false"}))
	expect(t, stateless.Addr, update(s.admin, "add laptop.dyn AAAA "+holders, "add laptop.dyn AAAA "+operators), "NOERROR")

	restored := testpeer.Merged(s.gateway, settings{"STATE_DIR": t.TempDir(), "LEASE_MIN": "1s"})
	wantReport(t, restored.Command(t, "state", "import", backup), 0, "laptop.dyn.example.test.: the zone has an address")
	s.proxy = testpeer.Proxy(t, restored)
	s.send(s.laptop.Sign(testpeer.WithLease(exampleUpdate("add "+keyOf(s.laptop), "add laptop.dyn AAAA "+holders), 1)), "NOERROR")
	testpeer.Eventually(t, "the claim to end, and to leave only the operator's address", func() bool {
		return testpeer.MustDig(t, s.bind.Addr, "+short", "laptop.dyn.example.test", "KEY", "laptop.dyn.example.test", "AAAA") == operators+"\n"
	})
}

// oldBackup runs the gateway on a store until every client has its records, and returns the path of an old export.
func (s *stateSite) oldBackup(store settings) string {
	s.Helper()
	s.proxy = testpeer.Proxy(s, testpeer.Merged(s.gateway, store))
	s.work()
	return s.stopAndExportAsOfAnHourAgo(store)
}

// stopAndExportAsOfAnHourAgo returns the path of the export.
func (s *stateSite) stopAndExportAsOfAnHourAgo(store settings) string {
	s.Helper()
	s.proxy.Stop()
	hourAgo := time.Now().Add(-time.Hour)
	testpeer.NoError(s, os.Chtimes(filepath.Join(store["STATE_DIR"], "state.db"), hourAgo, hourAgo))
	return testpeer.WriteFile(s, s.TempDir(), "state.jsonl", string(testpeer.Must(store.Command(s, "state", "export").Output())))
}

func TestStateSaysWhatIsWrong(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	replace := strings.NewReplacer("DIR", dir, "SAMPLE", filepath.Join(root, "internal/daemon/backup/testdata/version1.jsonl"), "AWAY", "redis://"+testpeer.FreeAddr(t).String())
	for _, c := range []struct {
		args string
		code int
		want string
	}{
		{"", 2, `"export" or "import"`},
		{"export", 2, "there is no store"},
		{"export --state-dir DIR state.jsonl", 2, "takes only flags"},
		{"export --state-dir DIR", 1, "there is no state file"},
		{"export --replay-store AWAY", 1, "unavailable"},
		{"import SAMPLE", 2, "there is no store"},
		{"import --state-dir DIR", 2, "one file"},
		{"import --state-dir DIR -", 1, "standard input: it is empty"},
		{"import --state-dir DIR DIR/missing", 1, "no such file"},
		{"import --state-dir DIR state_test.go", 1, "state_test.go:1: this is not the first line"},
		{"import --replay-store AWAY SAMPLE", 1, "unavailable"},
	} {
		args := strings.Fields("state " + c.args)
		for i := range args {
			args[i] = replace.Replace(args[i])
		}
		wantReport(t, settings{}.Command(t, args...), c.code, c.want)
	}
	if left, _ := os.ReadDir(dir); len(left) > 0 {
		t.Errorf("it left %v", left)
	}
}
