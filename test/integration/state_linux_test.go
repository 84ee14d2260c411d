package integration

import (
	"fmt"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/miekg/dns"
	"golang.org/x/sys/unix"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestAnUpdateClaimedInAStalledRedisCanBeSentAgain(t *testing.T) {
	t.Parallel()
	server, redis := bind.serve(t), testpeer.Redis(t)
	store := settings{"REPLAY_STORE": "redis://" + redis.Addr.String() + "?read_timeout=2s&max_retries=-1"}
	proxy := startGateway(t, server.Addr, store)
	// Then the connection is open and the script is loaded, so the stalled one does run.
	tcp(t, proxy).Expect(alice.Sign(testpeer.Update(zone, "add first A 192.0.2.1")), "NOERROR")

	add := alice.Sign(testpeer.Update(zone, "add www A 192.0.2.1"))
	redis.Signal(syscall.SIGSTOP)
	redis.Await(t, "it to stop", func() bool {
		return strings.Contains(testpeer.ReadFile(t, fmt.Sprintf("/proc/%d/status", redis.PID())), "(stopped)")
	})
	tcp(t, proxy).Expect(add, "SERVFAIL")
	redis.Signal(syscall.SIGCONT)
	holds(t, server, "www", dns.TypeA)
	tcp(t, startGateway(t, server.Addr, sharing(redis))).Expect(add, "NOERROR")
	holds(t, server, "www", dns.TypeA, "192.0.2.1")
}

// A limit on the size of files fails writes as a full disk does, and needs no mount.
func TestUpdatesResumeWhenTheDiskTakesWritesAgain(t *testing.T) {
	t.Parallel()
	server := bind.serve(t)
	proxy := startGateway(t, server.Addr, settings{"STATE_DIR": filepath.Join(t.TempDir(), "state")})
	limit := func(bytes uint64) {
		testpeer.NoError(t, unix.Prlimit(proxy.PID(), unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: bytes, Max: unix.RLIM_INFINITY}, nil))
	}
	add := alice.Sign(testpeer.Update(zone, "add www A 192.0.2.1"))
	limit(0)
	tcp(t, proxy).Expect(add, "SERVFAIL")
	holds(t, server, "www", dns.TypeA)
	proxy.AwaitLog(t, "state.db: file too large")
	limit(unix.RLIM_INFINITY)
	tcp(t, proxy).Expect(add, "NOERROR")
	holds(t, server, "www", dns.TypeA, "192.0.2.1")
}
