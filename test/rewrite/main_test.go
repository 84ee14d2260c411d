// Package rewrite holds the proxy to this promise: where it rewrites an update, the zone ends as it
// would have without the proxy, or else the client gets an error and nothing changes.
//
// A story is a few updates of two names. Each is sent through the proxy, and if that accepts it,
// straight to the server for a twin of those names. A transfer then shows whether the two are alike.
package rewrite

import (
	"flag"
	"os"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

var (
	firstSeed = flag.Uint64("seed", 0, "the first seed")
	length    = flag.Duration("soak", 0, "how long to go on with further seeds, each with more stories")
)

func TestMain(m *testing.M) {
	testpeer.Overlap(4)
	os.Exit(testpeer.Main(m))
}
