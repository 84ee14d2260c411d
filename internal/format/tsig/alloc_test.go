//go:build !race

package tsig_test

import (
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// The race detector makes sync.Pool drop items, so this runs without it.
func TestSignAndVerifyDoNotAllocate(t *testing.T) {
	m, buf, bare := new(wire.Message), make([]byte, wire.MinUDPSize), testpeer.Must(query().Pack())
	if n := testing.AllocsPerRun(100, func() {
		if err := roundTrip(m, buf, bare); err != nil {
			t.Fatal(err)
		}
	}); n != 0 {
		t.Errorf("%v allocations", n)
	}
}
