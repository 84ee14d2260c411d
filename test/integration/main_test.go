// Package integration tests the built binary with real clients and servers, on loopback.
package integration

import (
	"os"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestMain(m *testing.M) {
	testpeer.Overlap(4)
	os.Exit(testpeer.Main(m))
}
