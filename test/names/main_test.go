// Package names holds register, claim, keyowner and leases to their rules, alone and mixed.
//
// One model sends seeded operations, keeps what each answer has promised, and holds the zone
// against that after every step. It runs on a simulated site with simulated time, and on the
// built binary in front of real servers. The other tests here each tell one story.
package names

import (
	"flag"
	"os"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

var (
	seeds     = flag.Uint64("seeds", 12, "how many histories the model runs on the simulated site")
	firstSeed = flag.Uint64("seed", 0, "the first seed")
	length    = flag.Duration("soak", 0, "how long the model goes on against real servers, after its least number of steps")
)

func TestMain(m *testing.M) {
	testpeer.Overlap(4)
	os.Exit(testpeer.Main(m))
}
