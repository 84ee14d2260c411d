// Package integration tests the built binary with real clients and servers, on loopback.
package integration

import (
	"flag"
	"os"
	"runtime"
	"strconv"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestMain(m *testing.M) {
	// Scenarios mostly wait for other processes. The command line can still override this.
	if err := flag.Set("test.parallel", strconv.Itoa(max(4, runtime.GOMAXPROCS(0)))); err != nil {
		panic(err)
	}
	os.Exit(testpeer.Main(m))
}
