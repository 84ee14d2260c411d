package testpeer

import (
	"fmt"
	"os"
	"runtime"
	"strings"
)

// LiveHeap returns the bytes of this process's heap that are still reachable.
func LiveHeap() int64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.GC() // The first only moves what sync.Pools hold.
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc)
}

// Memory returns a field of Linux's /proc/PID/status, such as VmHWM, in bytes.
func Memory(pid int, field string) (int, error) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	if err != nil {
		return 0, err
	}
	var kibibytes int
	_, rest, _ := strings.Cut(string(status), field+":")
	if _, err := fmt.Sscan(rest, &kibibytes); err != nil {
		return 0, fmt.Errorf("%s of process %d: %w", field, pid, err)
	}
	return kibibytes << 10, nil
}
