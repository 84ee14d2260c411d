// Package commands tests demo, check and the manual's examples with the built binary.
package commands

import (
	"os"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestMain(m *testing.M) {
	testpeer.Overlap(4)
	os.Exit(testpeer.Main(m))
}
