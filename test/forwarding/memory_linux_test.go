package forwarding

import (
	"flag"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

var eachHoard = flag.Bool("each-hoard", false, "measure memory under each kind of client alone too, which takes minutes")

// A container's cap also counts what the kernel queues for sockets.
func TestWorstClientsAllocateLessThanASmallContainerHas(t *testing.T) {
	if testpeer.RaceEnabled() || testing.Short() {
		t.Skip("it is slow, and the race detector multiplies memory")
	}
	// This is the cap that docs/reference/limits.md asks for, less the tables that stay empty here. Under half
	// of it the collector runs at its limit of CPU, and the peak depends on who else wants some.
	const limit, maxQueued = 256 << 20, 48 << 20
	const maxResident = limit - maxQueued
	t.Setenv("GOMEMLIMIT", "160MiB") // As the daemon sets it under that cap.
	all := testpeer.Hoards()
	cases := map[string][]testpeer.Hoard{"all together": slices.Collect(maps.Values(all))}
	for name, h := range all {
		if *eachHoard {
			cases[name] = []testpeer.Hoard{h}
		}
	}
	for _, name := range slices.Sorted(maps.Keys(cases)) {
		t.Run(name, func(t *testing.T) {
			d, _ := startMocked(t, testpeer.AnswersHoards, settings{"UPSTREAM_TIMEOUT": "3s"})
			queued := d.endure(cases[name])
			resident := testpeer.Must(testpeer.Memory(d.PID(), "VmHWM"))
			t.Logf("%s: peak resident %d MiB, peak queued in sockets %d MiB", name, resident>>20, queued>>20)
			if resident > maxResident || queued > maxQueued {
				t.Error("that is too much")
			}
		})
	}
}

// endure returns the most that the daemon's sockets have queued, once it has served a
// new client on every transport in spite of the hoards.
func (d *daemon) endure(hoards []testpeer.Hoard) (queued int) {
	testpeer.OpenHoards(d.t, hoards, d.at, d.ca, func() { queued = max(queued, d.queuedInSockets()) })
	for _, scheme := range schemes {
		d.Await(d.t, "a new client to be served", func() bool {
			queued = max(queued, d.queuedInSockets())
			return d.asking(scheme)() == nil
		})
	}
	return queued
}

// queuedInSockets sums both queues of the daemon's ends of its clients' connections.
func (d *daemon) queuedInSockets() (bytes int) {
	for line := range strings.Lines(testpeer.ReadFile(d.t, "/proc/net/tcp")) {
		var port uint16
		var out, in int
		fields := strings.Fields(line)
		_, err := fmt.Sscanf(fields[1]+" "+fields[4], "0100007F:%x %x:%x", &port, &out, &in)
		if err == nil && (port == d.at["tcp"].Port() || port == d.at["tls"].Port() || port == d.at["https"].Port()) {
			bytes += out + in
		}
	}
	return bytes
}
