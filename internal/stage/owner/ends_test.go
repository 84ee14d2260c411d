package owner

import (
	"testing"
	"time"
)

// Otherwise a replica would raise an alert for a signature that its owner has replaced through another.
func TestANameIsAskedAboutOnceItIsToBeRenewed(t *testing.T) {
	t.Parallel()
	hour := func(n time.Duration) time.Time { return time.Unix(0, 0).Add(n * time.Hour) }
	for _, c := range []struct {
		seen, now time.Duration
		want      bool
	}{{0, 11, false}, {0, 12, true}, {16, 17, false}, {16, 18, true}, {18, 19, false}, {18, 21, true}} {
		if got := (watched{End{At: hour(24), RenewBy: hour(18)}, hour(c.seen)}).isDue(hour(c.now)); got != c.want {
			t.Errorf("seen after %d hours, due after %d: %v", c.seen, c.now, got)
		}
	}
}
