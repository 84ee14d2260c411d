//go:build linux

// Package bench measures the built binary on loopback. Each benchmark runs once and prints
// a table: see "make bench" and docs/reference/performance.md. Its tests count, and time nothing.
package bench

import (
	"flag"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strconv"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

var (
	rounds    = flag.Int("rounds", 11, "rounds to take medians over")
	roundTime = flag.Duration("round-time", time.Second, "length of a round")
	write     = flag.Bool("write", false, "put the results into docs/ and the README")
)

func TestMain(m *testing.M) { os.Exit(testpeer.Main(m)) }

// The cores of the thing measured, and of everything else.
const (
	subjectCore = 0
	loadCore    = 1
)

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

// pin moves every thread of a process to one core. Its children inherit that.
func pin(b *testing.B, pid, core int) {
	b.Helper()
	testpeer.MustRun(b, "", "taskset", "-a", "-c", "-p", strconv.Itoa(core), strconv.Itoa(pid))
}

// pinSelf moves the benchmark, and so the servers that it starts, to the load's core.
func pinSelf(b *testing.B) {
	b.Helper()
	if runtime.NumCPU() < 2 {
		b.Fatal("two cores are needed")
	}
	testpeer.Binary(b) // It builds faster before.
	pin(b, os.Getpid(), loadCore)
	before := runtime.GOMAXPROCS(1)
	b.Cleanup(func() {
		runtime.GOMAXPROCS(before)
		testpeer.MustRun(b, "", "taskset", "-a", "-c", "-p", fmt.Sprintf("0-%d", runtime.NumCPU()-1), strconv.Itoa(os.Getpid()))
	})
}

// confined holds a server to what pinSelf has set, if anything. Knot moves its UDP workers
// to cores of its own choice, the subject's first.
func confined(b *testing.B, server *testpeer.Server) *testpeer.Server {
	b.Helper()
	if runtime.GOMAXPROCS(0) == 1 {
		pin(b, server.PID(), loadCore)
	}
	return server
}

// cpuTime returns the user and system time of processes, to the nanosecond.
func cpuTime(pids ...int) (total time.Duration) {
	for _, pid := range pids {
		var t unix.Timespec
		if err := unix.ClockGettime(int32(^pid<<3|2), &t); err != nil { // clock_getcpuclockid(3)
			panic(err)
		}
		total += time.Duration(t.Nano())
	}
	return total
}

// memory returns a field of /proc/PID/status, such as VmHWM, in MB.
func memory(pid int, field string) float64 {
	return float64(testpeer.Must(testpeer.Memory(pid, field))) / 1e6
}
