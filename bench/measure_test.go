//go:build linux

package bench

import (
	"fmt"
	"net/netip"
	"os"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const latencyRounds = 3

// A subject is one or more processes under one load.
type subject struct {
	name string
	addr netip.AddrPort
	pids []int
	load load
	// bare stands in for all of that: it does the work of one request by itself.
	bare func()

	// One value for each round.
	micros, perSecond, lossPercent, p50, p99 []float64
	peakMB                                   float64
}

// startProxy runs the binary on the subject's core, with the flood budgets out of the way.
func startProxy(b *testing.B, name string, settings testpeer.Settings, l load) *subject {
	b.Helper()
	settings["CRYPTO_RATE"], settings["CRYPTO_RATE_PER_SOURCE"] = "1000000", "1000000"
	cmd := settings.Command(b)
	cmd.Args = append([]string{"taskset", "-c", fmt.Sprint(subjectCore)}, cmd.Args...)
	cmd.Path = testpeer.Path(b, "taskset")
	process := testpeer.StartProxy(b, cmd)
	first, _, _ := strings.Cut(settings["LISTEN"], ",")
	return &subject{name: name, addr: netip.MustParseAddrPort(first), pids: []int{process.PID()}, load: l}
}

// startDnsdist gives dnsdist its best settings, and lets it pipeline on both sides.
func startDnsdist(b *testing.B, w *world, more string, l load) *subject {
	b.Helper()
	addr := testpeer.FreeAddr(b)
	server := testpeer.Dnsdist(b, fmt.Sprintf(`
addLocal(%q, {maxInFlight=1000})
setUDPMultipleMessagesVectorSize(64)
setRingBuffersSize(1, 1)
setMaxTCPClientThreads(1)
newServer({address=%q, maxInFlight=1000}):setUp()
%s`, addr, w.server.Addr, more))
	pin(b, server.PID(), subjectCore)
	return &subject{name: "dnsdist", addr: addr, pids: []int{server.PID()}, load: l}
}

// measure runs the subjects in turn, round after round, so that whatever else the
// machine does falls on all alike. With latency, it then does the same at half the
// throughput of the slowest.
func measure(b *testing.B, latency bool, subjects ...*subject) {
	b.Helper()
	for round := range *rounds + 1 {
		for _, s := range subjects {
			if s.saturate(b); round == 0 { // A warm-up.
				s.micros, s.perSecond, s.lossPercent = nil, nil, nil
			}
		}
	}
	slowest := median(subjects[0].perSecond)
	for _, s := range subjects {
		if testing.Verbose() {
			fmt.Printf("%s, by round: %.0f a second, %.1f µs\n", s.name, s.perSecond, s.micros)
		}
		for _, pid := range s.pids {
			s.peakMB += memory(pid, "VmHWM")
			slowest = min(slowest, median(s.perSecond))
		}
	}
	for range min(*rounds, latencyRounds) {
		for _, s := range subjects {
			if latency && s.load != nil {
				t := s.load(b, s.addr, int(slowest/2))
				s.p50, s.p99 = append(s.p50, t.percentile(50)), append(s.p99, t.percentile(99))
			}
		}
	}
}

// reshapeRounds sets the number and length of rounds until b ends.
func reshapeRounds(b *testing.B, count int, length time.Duration) {
	b.Helper()
	count, *rounds = *rounds, count
	length, *roundTime = *roundTime, length
	b.Cleanup(func() { *rounds, *roundTime = count, length })
}

// dropLossyRounds forgets the CPU times of the rounds in which a subject lost a reply.
func dropLossyRounds(b *testing.B, subjects ...*subject) {
	b.Helper()
	for round := *rounds - 1; round >= 0; round-- {
		if slices.ContainsFunc(subjects, func(s *subject) bool { return s.lossPercent[round] > 0 }) {
			for _, s := range subjects {
				s.micros = slices.Delete(s.micros, round, round+1)
			}
		}
	}
	if len(subjects[0].micros) == 0 {
		b.Fatal("every round lost replies")
	}
}

// medianRatio compares round by round, since the machine's speed drifts.
func medianRatio(a, b []float64) float64 {
	ratios := make([]float64, len(a))
	for i := range ratios {
		ratios[i] = a[i] / b[i]
	}
	return median(ratios)
}

func (s *subject) saturate(b *testing.B) {
	b.Helper()
	if s.bare != nil {
		s.micros = append(s.micros, timeOnSubjectCore(s.bare))
		return
	}
	before := cpuTime(s.pids...)
	t := s.load(b, s.addr, 0)
	if t.correct == 0 {
		b.Fatalf("%s: none of %d replies was correct", s.name, t.sent)
	}
	s.micros = append(s.micros, (cpuTime(s.pids...)-before).Seconds()*1e6/float64(t.correct))
	s.perSecond = append(s.perSecond, float64(t.correct)/t.seconds)
	s.lossPercent = append(s.lossPercent, 100*float64(t.sent-t.correct)/float64(t.sent))
}

// timeOnSubjectCore returns the microseconds of CPU that one call of work takes.
func timeOnSubjectCore(work func()) float64 {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	move := func(core int) {
		var set unix.CPUSet
		set.Set(core)
		testpeer.Must(0, unix.SchedSetaffinity(0, &set))
	}
	move(subjectCore)
	defer move(loadCore)
	before, calls := cpuTime(os.Getpid()), 0
	for start := time.Now(); time.Since(start) < *roundTime; calls++ {
		work()
	}
	return (cpuTime(os.Getpid()) - before).Seconds() * 1e6 / float64(calls)
}
