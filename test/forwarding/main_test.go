// Package forwarding tests the built binary as a forwarder and as a daemon: its
// transports, failover, cache, reloads, shutdown and limits. All is on loopback.
package forwarding

import (
	"os"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestMain(m *testing.M) {
	testpeer.Overlap(4)
	os.Exit(testpeer.Main(m))
}
