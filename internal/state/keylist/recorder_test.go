package keylist

import (
	"testing"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestAKeysUseIsStoredOnceAMinute(t *testing.T) {
	r, lists := NewRecorder(), New(new(Local), "")
	for _, step := range []struct{ at, stored time.Duration }{{0, 0}, {usePeriod / 2, 0}, {2 * usePeriod, 2 * usePeriod}} {
		r.Note(Use{numbered(0), Pinned, epoch.Add(step.at)})
		testpeer.Must(r.Flush(t.Context(), lists))
		if got := testpeer.Must(lists.Uses(t.Context())); len(got) != 1 || got[0].Time.Sub(epoch) != step.stored {
			t.Errorf("after %s: %v", step.at, got)
		}
	}
}

func TestStrangersLeaveRoomInARecorder(t *testing.T) {
	r, known := NewRecorder(), Use{numbered(0), LookedUp, epoch}
	for n := range 2 * maxRecent {
		r.Note(Use{numbered(n + 1), Enrolled, epoch})
	}
	if r.Note(known); len(r.pending) != maxRecent/2+1 || r.pending[maxRecent/2] != known {
		t.Errorf("%d uses wait", len(r.pending))
	}
}
