//go:build !portable

package datagram

import (
	"testing"
	"time"
)

func TestPausesLastOnlyUnderHeavyLoad(t *testing.T) {
	const timerSlack = 50 * time.Microsecond
	for perSecond, want := range map[time.Duration]time.Duration{1000: 0, 50_000: 0, 150_000: maxPause} {
		for _, batch := range []int{fewReplies, batchSize - 1} {
			pause := pauseAfter(batch)
			for i := 0; i < 100 && pause > 0; i++ {
				pause = pauseAfter(int((pause + timerSlack) * perSecond / time.Second))
			}
			if pause != want {
				t.Errorf("at %d a second, after a batch of %d, the pause settles at %s, want %s", perSecond, batch, pause, want)
			}
		}
	}
}
