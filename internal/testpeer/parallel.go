package testpeer

import (
	"flag"
	"fmt"
	"runtime"
	"strconv"
	"testing"
)

// Each makes the test parallel, and runs a parallel subtest for each value.
func Each[T any](t *testing.T, values []T, test func(*testing.T, T)) {
	t.Parallel()
	for _, v := range values {
		t.Run(fmt.Sprint(v), func(t *testing.T) {
			t.Parallel()
			test(t, v)
		})
	}
}

// Overlap lets n parallel tests run at once even on fewer cores, unless the command line
// says otherwise. It is for the TestMain of tests that wait more than they compute.
func Overlap(n int) {
	if err := flag.Set("test.parallel", strconv.Itoa(max(n, runtime.GOMAXPROCS(0)))); err != nil {
		panic(err)
	}
}
