//go:build !portable

package listener

import (
	"runtime"
	"testing"
)

func TestSimpleConnectionsHaveNoGoroutine(t *testing.T) {
	const connections = 200
	f := start(t, Config{}, "127.0.0.1:0")
	roundTrip(t, f.dial())
	before := runtime.NumGoroutine()
	for range connections {
		roundTrip(t, f.dial())
	}
	if more := runtime.NumGoroutine() - before; more > connections/10 {
		t.Errorf("%d more goroutines", more)
	}
}
