package integration

import (
	"encoding/json"
	"os"
	"os/exec"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sig0proxy/sig0proxy"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// stoppedClockVariable makes a copy of the test binary serve a [stoppedClock].
const stoppedClockVariable = "STOPPED_CLOCK"

type stoppedClock struct {
	At       time.Time
	Settings settings
}

// proxyAt starts the daemon in a process whose clock stands still at any date after 1999.
// No timer fires there, so leases are swept once, at start-up. That process runs the named
// test, which must begin with [serveIfStopped].
func proxyAt(t *testing.T, test string, at time.Time, s settings) *testpeer.Server {
	t.Helper()
	addr := testpeer.FreeAddr(t)
	order := testpeer.Must(json.Marshal(stoppedClock{at, testpeer.Merged(s, settings{"LISTEN": addr.String()})}))
	cmd := exec.Command(testpeer.Must(os.Executable()), "-test.run=^"+test+"$")
	cmd.Env = []string{stoppedClockVariable + "=" + string(order), "TMPDIR=" + t.TempDir()}
	return &testpeer.Server{Addr: addr, Process: testpeer.StartProxy(t, cmd)}
}

// serveIfStopped does not return in a process that [proxyAt] has started.
func serveIfStopped(t *testing.T) {
	t.Helper()
	var order stoppedClock
	if json.Unmarshal([]byte(os.Getenv(stoppedClockVariable)), &order) != nil {
		return
	}
	synctest.Test(t, func(t *testing.T) {
		time.Sleep(time.Until(order.At))
		_, err := sig0proxy.Start(sig0proxy.Config{Settings: order.Settings})
		testpeer.NoError(t, err)
		select {} // A bubble's time does not pass while a goroutine waits for a socket.
	})
}
