package once

import (
	"container/heap"
	"fmt"
	"sync"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/state/replay"
)

const (
	// fewMarks is how many a holder may always have, so that it can renew whatever others do.
	fewMarks = 8
	// markMargin is about how long a store keeps a mark after its window.
	markMargin = 35 * time.Second
)

// A Stranger has signed an update under a register or claim rule.
type Stranger struct {
	Key, Source string
	// IsHolder reports whether the key has a name already. It may wait for the store.
	IsHolder func() bool
}

// A Quota keeps strangers from filling the store with marks. It counts those that this process
// has let them make. The nil Quota allows all.
type Quota struct {
	capacity, perKey, perSource, forAll int

	mu              sync.Mutex
	charged         map[[32]byte]bool
	byKey, bySource map[string]int
	total           int
	byEnd           charges
}

// A charge is for the marks of one update.
type charge struct {
	digest      [32]byte
	key, source string
	marks       int
	end         time.Time
}

// NewQuota returns the quota for a store of so many marks, or nil for 0.
func NewQuota(capacity int) *Quota {
	if capacity == 0 {
		return nil
	}
	return &Quota{
		capacity: capacity, perKey: max(capacity/100, 2*fewMarks), perSource: max(capacity/8, 8*fewMarks), forAll: capacity - capacity/4,
		charged: map[[32]byte]bool{}, byKey: map[string]int{}, bySource: map[string]int{},
	}
}

// admit charges a stranger for an update's marks. A repeat is free, so a recording costs its
// signer nothing.
func (q *Quota) admit(s *Stranger, marks []replay.Mark) error {
	if q == nil || s == nil || len(marks) == 0 {
		return nil
	}
	c := charge{digest: marks[0].Digest, key: s.Key, source: s.Source, marks: len(marks), end: time.Now().Add(time.Until(marks[0].Until) + markMargin)}
	hasFew, err := q.take(c, false)
	if err != nil && hasFew && s.IsHolder() {
		_, err = q.take(c, true)
	}
	return err
}

func (q *Quota) take(c charge, holder bool) (hasFew bool, _ error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.expire(time.Now())
	hasFew = q.byKey[c.key] < fewMarks
	switch {
	case q.charged[c.digest]:
		return hasFew, nil
	case q.byKey[c.key]+c.marks > q.perKey:
		return hasFew, tooMany("this key", q.perKey)
	case holder && hasFew && q.total < q.capacity:
	case q.bySource[c.source]+c.marks > q.perSource:
		return hasFew, tooMany("this source", q.perSource)
	case q.total+c.marks > q.forAll:
		return hasFew, tooMany("register and claim", q.forAll)
	}
	q.count(c, c.marks)
	q.charged[c.digest] = true
	heap.Push(&q.byEnd, c)
	return hasFew, nil
}

func tooMany(whose string, most int) error {
	return refusal.OverQuota.Because(fmt.Errorf("too many recent updates; REPLAY_CAPACITY leaves %s room for %d marks", whose, most))
}

func (q *Quota) expire(now time.Time) {
	for len(q.byEnd) > 0 && q.byEnd[0].end.Before(now) {
		c := heap.Pop(&q.byEnd).(charge)
		q.count(c, -c.marks)
		delete(q.charged, c.digest)
	}
}

func (q *Quota) count(c charge, marks int) {
	q.total += marks
	if q.byKey[c.key] += marks; q.byKey[c.key] == 0 {
		delete(q.byKey, c.key)
	}
	if q.bySource[c.source] += marks; q.bySource[c.source] == 0 {
		delete(q.bySource, c.source)
	}
}

// charges is a heap, with the first to end on top.
type charges []charge

func (h charges) Len() int           { return len(h) }
func (h charges) Less(i, j int) bool { return h[i].end.Before(h[j].end) }
func (h charges) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *charges) Push(c any)        { *h = append(*h, c.(charge)) }

func (h *charges) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}
