package testpeer

import "runtime"

// LiveHeap returns the bytes of this process's heap that are still reachable.
func LiveHeap() int64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.GC() // The first only moves what sync.Pools hold.
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc)
}
