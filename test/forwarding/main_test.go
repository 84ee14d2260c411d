// Package forwarding tests the built binary as a forwarder and as a daemon: its
// transports, failover, cache, reloads, shutdown and limits. All is on loopback.
package forwarding

import (
	"os"
	"slices"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestMain(m *testing.M) {
	os.Args = slices.Insert(os.Args, 1, "-test.parallel=4") // The tests wait more than they compute.
	os.Exit(testpeer.Main(m))
}
