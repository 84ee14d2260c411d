package integration

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// As when the program that embeds us has used them up, or the whole system has.
func TestRunningOutOfDescriptorsHangsNobodyAndBlamesNoUpstream(t *testing.T) {
	t.Parallel()
	upstream := testpeer.NewMock(t, nobody.Answers)
	proxy := startProxy(t, upstream.Addr, settings{"UPSTREAM": "tcp://" + upstream.Addr.String(), "HEALTH_INTERVAL": "0", "IDLE_TIMEOUT": "5m"})
	limit := func(descriptors uint64) (before uint64) {
		var old unix.Rlimit
		testpeer.NoError(t, unix.Prlimit(proxy.PID(), unix.RLIMIT_NOFILE, nil, &old))
		testpeer.NoError(t, unix.Prlimit(proxy.PID(), unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: descriptors, Max: old.Max}, nil))
		return old.Cur
	}
	// This is answered without the upstream.
	tcp(t, proxy).Expect(testpeer.Update(zone), "REFUSED")
	plenty := limit(uint64(len(testpeer.Must(os.ReadDir(fmt.Sprintf("/proc/%d/fd", proxy.PID())))) + 4))
	for range 20 {
		line := tcp(t, proxy)
		if _, err := line.Send(testpeer.Update(zone)).Next(); os.IsTimeout(err) {
			t.Fatal("a connection hangs")
		}
	}

	limit(3)
	reply := udp(t, proxy).Expect(testpeer.WithEDNS(freshQuery(), 1232), "SERVFAIL")
	testpeer.Contains(t, testpeer.Why(reply), "no free socket")
	limit(plenty)
	udp(t, proxy).Expect(freshQuery(), "NOERROR")
	tcp(t, proxy).Expect(freshQuery(), "NOERROR")
	proxy.Stop()
	if log := proxy.Log(); strings.Contains(log, "no_reply") || !strings.Contains(log, "no_socket") {
		t.Errorf("the log blames the upstream, or nobody:\n%s", log)
	}
}
