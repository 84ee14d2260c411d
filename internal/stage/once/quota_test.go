package once

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/state/replay"
)

func TestStrangersCannotFillTheMarks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const capacity = 2000
		q, sent := NewQuota(capacity), 0
		markOf := func(n int) []replay.Mark {
			return []replay.Mark{{Digest: sha256.Sum256(fmt.Append(nil, n)), Until: time.Now().Add(5 * time.Minute)}}
		}
		// flood returns how many updates get in. Without a key, each has a new one.
		flood := func(key, source string, holder bool) (admitted int) {
			for range capacity {
				sent++
				s := &Stranger{Name: cmp.Or(key, source), Key: key, Source: source, IsHolder: func() bool { return holder }}
				if key == "" {
					s.Key = fmt.Sprint(sent)
				}
				if q.admit(s, markOf(sent)) == nil {
					admitted++
				}
			}
			return admitted
		}
		expect := func(what string, got, want int) {
			t.Helper()
			if got != want {
				t.Errorf("%s got %d marks, want %d", what, got, want)
			}
		}
		expect("one holder", flood("hog", "a", true), 20)
		if err := q.admit(&Stranger{Key: "hog", Source: "a"}, markOf(1)); err != nil {
			t.Errorf("a repeat got %v", err)
		}
		expect("new keys at its address", flood("", "a", false), 250-20)
		expect("its neighbour", flood("neighbour", "a", true), fewMarks)
		expect("a holder with a new key each time", flood("", "a", true), fewMarks)
		others := 0
		for i := range 10 {
			others += flood("", fmt.Sprint(i), false)
		}
		expect("all the rest", others, 1500-250)
		expect("a holder elsewhere", flood("elsewhere", "b", true), fewMarks)

		time.Sleep(6 * time.Minute)
		expect("the first holder, later", flood("hog", "a", true), 20)
		if len(q.counts) != 3 || len(q.charged) != 20 {
			t.Errorf("%d counts and %d updates are remembered", len(q.counts), len(q.charged))
		}
	})
}
