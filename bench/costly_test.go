//go:build linux

package bench

import (
	"cmp"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/sys/unix"

	"github.com/sig0proxy/sig0proxy/internal/format/rdata"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// The two sizes of message, and what the larger may cost.
const (
	smallSize, largeSize = 6400, 64000
	mostGrowth           = 15
	mostListenerTime     = 20 * time.Millisecond
)

// costlyRounds, for each shape and size, stay within mostExchanges.
const costlyRounds = 5

// A cost is the CPU time of one exchange: in all, and on the goroutine that has read the request.
type cost struct{ total, listener time.Duration }

func threadTime() time.Duration {
	var t unix.Timespec
	testpeer.Must(0, unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &t))
	return time.Duration(t.Nano())
}

// costOf needs its goroutine to be locked to a thread.
func (r *costlyRig) costOf(x costlyExchange) cost {
	before, own := cpuTime(os.Getpid()), threadTime()
	replies := r.send(x)
	listener := threadTime() - own
	<-replies
	return cost{cpuTime(os.Getpid()) - before, listener}
}

// compare returns the least cost of the large exchange, since other work on the machine only adds to
// it. Growth is the median of each round's own ratio, because a shared core can change its speed
// twofold from one round to the next.
func (r *costlyRig) compare(small, large costlyExchange) (least cost, growth float64) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	least = cost{time.Hour, time.Hour}
	var ratios []float64
	for range min(*rounds, costlyRounds) {
		base, c := r.costOf(small), r.costOf(large)
		least = cost{min(least.total, c.total), min(least.listener, c.listener)}
		ratios = append(ratios, c.total.Seconds()/base.total.Seconds())
	}
	return least, median(ratios)
}

// A record is the highest figure so far, and the message that has set it.
type record struct {
	figure float64
	holder string
}

func (r *record) offer(figure float64, holder string) {
	if figure > r.figure {
		*r = record{figure, holder}
	}
}

func BenchmarkCostliest(b *testing.B) {
	// The process's CPU clock lacks the latest work of a thread that is running on another core. And an
	// idle processor spins, which would count.
	pinSelf(b)
	var table strings.Builder
	table.WriteString("| Sent as | Most CPU, ms | Most on the listener, ms | Most growth |\n|---|--:|--:|--:|\n")
	for _, use := range costlyUses {
		var total, listener, growth record
		b.Run(use.name, func(b *testing.B) {
			for _, form := range testpeer.CostlyForms {
				rig := newCostlyRig(b, use)
				for _, shape := range testpeer.Shapes {
					name := form.Name + ", " + shape.String()
					c, times := rig.compare(use.build(form, shape, smallSize), use.build(form, shape, largeSize))
					total.offer(c.total.Seconds()*1000, name)
					listener.offer(c.listener.Seconds()*1000, name)
					growth.offer(times, name)
					if testing.Verbose() {
						fmt.Printf("%s: %s: %v, %v on the listener, %.1f times\n", use.name, name, c.total, c.listener, times)
					}
				}
				rig.Close()
			}
			fmt.Fprintf(&table, "| %s | %.1f (%s) | %.1f (%s) | **%.1f** (%s) |\n", use.name,
				total.figure, total.holder, listener.figure, listener.holder, growth.figure, growth.holder)
		})
		if growth.figure > mostGrowth || listener.figure > mostListenerTime.Seconds()*1000 {
			b.Errorf("%s: over the target of %d times the CPU, or of %v on the listener", use.name, mostGrowth, mostListenerTime)
		}
	}
	publish(b, performancePage, "costliest", table.String())
}

func TestCostliestMessagesAllocateInProportion(t *testing.T) {
	const usualLimit = 300 // Printing a list in quadratic time takes thousands.
	if testpeer.RaceEnabled() {
		t.Skip("the race detector adds allocations of its own")
	}
	for _, use := range costlyUses {
		t.Run(use.name, func(t *testing.T) {
			var most record
			for forms := range slices.Chunk(testpeer.CostlyForms, mostExchanges-len(testpeer.Shapes)) {
				rig := newCostlyRig(t, use)
				for _, form := range forms {
					shapes := testpeer.Shapes
					if form.Type != dns.TypeMINFO { // It has the most names to a byte, so it stands for the other short records.
						shapes = []testpeer.Shape{testpeer.Long}
					}
					for _, shape := range shapes {
						x := use.build(form, shape, smallSize)
						most.offer(float64(testpeer.Allocated(func() { <-rig.send(x) }))/smallSize, form.Name+", "+shape.String())
					}
				}
				rig.Close()
			}
			t.Logf("%s allocates %.0f bytes for each of its own", most.holder, most.figure)
			if limit := cmp.Or(use.mostAllocated, usualLimit); most.figure > limit {
				t.Errorf("the limit is %.0f", limit)
			}
		})
	}
}

// A message that is turned away early would make any path look cheap.
func TestCostliestMessagesGoAllTheWay(t *testing.T) {
	for _, rrtype := range rdata.Types() {
		if !slices.ContainsFunc(testpeer.CostlyForms, func(c testpeer.Costly) bool { return c.Type == rrtype }) {
			t.Errorf("%s has no costly form", rdata.TypeName(rrtype))
		}
	}
	for _, form := range testpeer.CostlyForms {
		m := testpeer.Scan(form.Update(testpeer.Long, smallSize))
		for r := range m.Records() {
			if err := rdata.Check(m.Bytes, r); err != nil && !strings.Contains(form.Name, " ") {
				t.Errorf("%s: %v", form.Name, err)
			}
		}
	}
	for _, use := range costlyUses {
		rig := newCostlyRig(t, use)
		for _, name := range []string{"CSYNC", "HIP", "NULL", "SVCB"} {
			reply := <-rig.send(use.build(testpeer.CostlyForm(name), testpeer.Long, smallSize))
			if got := testpeer.Status(reply); got != cmp.Or(use.status, "NOERROR") {
				t.Errorf("%s as %s: %s: %s", name, use.name, got, testpeer.Why(reply))
			}
			if use.settings["DNSSEC"] != "" && !wire.Has(reply, wire.FlagAD) {
				t.Errorf("%s as %s: it was not proven", name, use.name)
			}
		}
		rig.Close()
		if audits := rig.log.Load(); strings.Contains(use.name, "update") && audits != 1+4 {
			t.Errorf("%s: %d audit lines", use.name, audits)
		}
	}
}
