package budget

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestBucketRateAndBurst(t *testing.T) {
	var start time.Time
	b := NewBucket(3, 10, start)
	for _, c := range []struct {
		at   time.Duration
		want int
	}{{0, 10}, {333 * time.Millisecond, 0}, {334 * time.Millisecond, 1}, {2 * time.Second, 5}, {time.Second, 0}, {time.Hour, 10}} {
		now, taken := start.Add(c.at), 0
		expect(t, "left at "+c.at.String(), b.Left(now), c.want)
		for taken < 100 && b.Take(now) {
			taken++
		}
		expect(t, "taken at "+c.at.String(), taken, c.want)
	}
}

func TestBucketGivesEachUnitOnce(t *testing.T) {
	now := time.Now()
	b := NewBucket(1, 5000, now)
	var taken atomic.Int32
	var wg sync.WaitGroup
	for range 8 {
		wg.Go(func() {
			for range 1000 {
				if b.Take(now) {
					taken.Add(1)
				}
			}
		})
	}
	wg.Wait()
	expect(t, "taken", int(taken.Load()), 5000)
	expect(t, "allocations", int(testing.AllocsPerRun(100, func() { b.Take(time.Now()) })), 0)
}

func TestBucketWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		b := NewBucket(10, 5, start)
		ctx, cancel := context.WithTimeout(t.Context(), 1050*time.Millisecond)
		defer cancel()
		var served, late atomic.Int32
		var wg sync.WaitGroup
		for range 20 {
			wg.Go(func() {
				if err := b.Wait(ctx); err == nil {
					served.Add(1)
				} else if errors.Is(err, context.DeadlineExceeded) {
					late.Add(1)
				}
			})
		}
		wg.Wait()
		expect(t, "served", int(served.Load()), 15)
		expect(t, "late", int(late.Load()), 5)
		expect(t, "left once the late ones would have been served", b.Left(start.Add(1500*time.Millisecond)), 5)
	})
}
