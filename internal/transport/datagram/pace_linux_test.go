//go:build !portable

package datagram

import (
	"testing"
	"time"
)

func TestOnlySustainedReadingIsPaced(t *testing.T) {
	const burst = int(readBurst / readInterval)
	var p pace
	now := time.Unix(1e9, 0)
	// paused reads so often, so far apart, and returns how many reads were told to wait.
	paused := func(reads int, gap time.Duration) (n int) {
		for range reads {
			now = now.Add(gap)
			if wait := p.take(now).Sub(now); wait > readInterval {
				t.Fatalf("a pause of %s", wait)
			} else if wait > 0 {
				n++
			}
		}
		return n
	}
	if n := paused(10*burst, readInterval); n != 0 {
		t.Errorf("at the allowed rate, %d reads wait", n)
	}
	now = now.Add(time.Hour)
	if n := paused(3*burst, 0); n != 2*burst {
		t.Errorf("of %d reads at once, %d wait, want all but %d", 3*burst, n, burst)
	}
	if n := paused(burst, 2*readInterval); n != 0 {
		t.Errorf("after the rush, %d reads still wait", n)
	}
}
