package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/miekg/dns"
	"golang.org/x/sys/unix"

	"github.com/sig0proxy/sig0proxy/internal/state/statefile"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// A storeRig is a gateway whose store is about to fail.
type storeRig struct {
	*testing.T
	proxy, redis *testpeer.Server
	dir          string
}

func (r storeRig) tell(commands string) {
	testpeer.MustRun(r, commands, "redis-cli", "-h", "127.0.0.1", "-p", r.redis.Port())
}

// fill sends updates until one fails.
func (r storeRig) fill() {
	line := tcp(r.T, r.proxy)
	for range 10 {
		update := alice.Sign(testpeer.Update(zone, "delete "+fresh(zone)))
		if testpeer.Unpack(line.Send(update).Receive()).Rcode == dns.RcodeServerFailure {
			return
		}
	}
	r.Fatal("the store does not fill")
}

func TestCheckAndTheMetricsKnowWhyUpdatesFail(t *testing.T) {
	t.Parallel()
	server := bind.serve(t)
	for name, c := range map[string]struct {
		store      string
		more       settings
		harm       func(storeRig) error
		cause, fix string
	}{
		"memory at its capacity": {"memory", settings{"REPLAY_CAPACITY": "5"},
			func(r storeRig) error { r.fill(); return nil }, "holds 4 of 5 marks", "raise REPLAY_CAPACITY"},
		"a file at its capacity": {"file", settings{"REPLAY_CAPACITY": "4"},
			func(r storeRig) error { r.fill(); return nil }, "holds 4 of 4 marks", "raise REPLAY_CAPACITY"},
		"a disk that takes no writes": {"file", nil,
			func(r storeRig) error {
				return unix.Prlimit(r.proxy.PID(), unix.RLIMIT_FSIZE, &unix.Rlimit{Max: unix.RLIM_INFINITY}, nil)
			}, "file too large", "a folder that has free space"},
		"a file moved away": {"file", nil,
			func(r storeRig) error { return os.Rename(statefile.Path(r.dir), r.dir+".db") }, "removed or replaced", "put it back"},
		"a file replaced": {"file", nil,
			func(r storeRig) error {
				return os.Rename(testpeer.WriteFile(r, r.dir, "copy", testpeer.ReadFile(r, statefile.Path(r.dir))), statefile.Path(r.dir))
			}, "removed or replaced", "leases and owners are lost"},
		"a folder moved away": {"file", nil,
			func(r storeRig) error { return os.Rename(r.dir, r.dir+".old") }, "takes no updates", "if STATE_DIR has been moved"},
		"a file cut to nothing": {"file", nil,
			// A flush that is in progress can write some pages after the cut.
			func(r storeRig) error { return os.Truncate(statefile.Path(r.dir), 0) }, "it was cut to ", "leases and owners are lost"},
		"maxmemory": {"redis", nil,
			func(r storeRig) error { r.tell("config set maxmemory 1"); return nil }, "reached its maxmemory", "raise maxmemory"},
		"read-only": {"redis", nil,
			func(r storeRig) error {
				r.tell(fmt.Sprint("replicaof 127.0.0.1 ", testpeer.FreeAddr(r).Port()))
				return nil
			}, "READONLY", "name the primary"},
		"a new password": {"redis", nil,
			func(r storeRig) error {
				r.tell("acl setuser proxy resetpass >other\nclient kill user proxy")
				return nil
			}, "WRONGPASS", "the user and password"},
		"a missing right": {"redis", nil,
			func(r storeRig) error { r.tell("acl setuser proxy -set"); return nil }, "can't run this command", "access list"},
		"too few replicas for Redis": {"redis", nil,
			func(r storeRig) error { r.tell("config set min-replicas-to-write 1"); return nil }, "NOREPLICAS", "min-replicas-to-write"},
		"too few replicas for us": {"redis", settings{"REPLAY_STORE_REPLICAS": "1"}, nil, "0 of the 1 replicas", "lower REPLAY_STORE_REPLICAS"},
	} {
		t.Run(name, func(t *testing.T) {
			r, web := storeRig{T: t, dir: filepath.Join(t.TempDir(), "state")}, testpeer.FreeAddr(t).String()
			all := testpeer.Merged(gateway.AsSigner(t), testpeer.Trusting(t, alice), c.more,
				settings{"UPSTREAM": server.Addr.String(), "POLICY": aliceMayDoAnything, "HTTP_LISTEN": web, "SHUTDOWN_DELAY": "0"})
			switch c.store {
			case "file":
				all["STATE_DIR"] = r.dir
			case "redis":
				r.redis = testpeer.Redis(t, strings.Fields("--user proxy on >secret ~* +@all")...)
				all["REPLAY_STORE"] = "redis://proxy:secret@" + r.redis.Addr.String() + "?dial_timeout=9s&read_timeout=9s&wait_timeout=10ms"
			}
			r.proxy = startProxy(t, server.Addr, all)
			awaitUp := func(want int) {
				t.Helper()
				r.proxy.Await(t, fmt.Sprint("replay_store_up ", want), func() bool {
					_, text := testpeer.Get(web, "/metrics")
					return strings.Contains(text, fmt.Sprintf("\nsig0proxy_replay_store_up %d\n", want))
				})
			}
			if c.harm != nil {
				awaitUp(1)
				tcp(t, r.proxy).Expect(alice.Sign(testpeer.Update(zone, "delete "+fresh(zone))), "NOERROR")
				testpeer.NoError(t, c.harm(r))
			}

			tcp(t, r.proxy).Expect(alice.Sign(testpeer.Update(zone, "add www A 192.0.2.1")), "SERVFAIL")
			holds(t, r.proxy, "www", dns.TypeA)
			awaitUp(0)
			out, err := all.Command(t, "check").Output()
			_, failure, _ := strings.Cut(string(out), "FAIL  replay store: ")
			cause, rest, _ := strings.Cut(failure, "\n")
			fix, _, _ := strings.Cut(rest, "\n")
			if err == nil || !strings.Contains(cause, c.cause) || !strings.Contains(fix, c.fix) {
				t.Errorf("check ends with %v; want %q and %q in:\n%s", err, c.cause, c.fix, out)
			}
			if code := r.proxy.Stop(); code != 0 {
				t.Errorf("SIGTERM ends it with %d", code)
			}
		})
	}
}
