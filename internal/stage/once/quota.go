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
	// fewMarks is how many marks a name's holder may have beyond the limits for its source and for all
	// strangers. So it can always renew, whatever others do.
	fewMarks = 8
	// markMargin is about how long a store keeps a mark after its window.
	markMargin = 35 * time.Second
)

// A Stranger has signed an update under a register or claim rule.
type Stranger struct {
	Name, Key, Source string
	// IsHolder reports whether the key has that name already. It may wait for the store.
	IsHolder func() bool
}

// A Quota keeps strangers from filling the store with marks. It counts only the marks that were made
// through this process. The nil Quota allows all.
type Quota struct {
	capacity int

	mu      sync.Mutex
	charged map[[32]byte]bool
	counts  map[account]int
	byEnd   charges
}

// An account is one count of marks, and its limit.
type account struct {
	whose, name string
	most        int
}

// A charge is for the marks of one update.
type charge struct {
	digest   [32]byte
	accounts []account
	marks    int
	end      time.Time
}

// NewQuota returns the quota for a store of so many marks, or nil for 0.
func NewQuota(capacity int) *Quota {
	if capacity == 0 {
		return nil
	}
	return &Quota{capacity: capacity, charged: map[[32]byte]bool{}, counts: map[account]int{}}
}

// admit charges a stranger for an update's marks. A repeat is free, so that replaying an update cannot
// use up its signer's quota.
func (q *Quota) admit(s *Stranger, marks []replay.Mark) error {
	if q == nil || s == nil || len(marks) == 0 {
		return nil
	}
	c := charge{digest: marks[0].Digest, marks: len(marks), end: time.Now().Add(time.Until(marks[0].Until) + markMargin)}
	key := account{"this key", s.Key, max(q.capacity/100, 2*fewMarks)}
	c.accounts = []account{key, {"this source", s.Source, max(q.capacity/8, 8*fewMarks)}, {"register and claim", "", q.capacity - q.capacity/4}}
	err := q.take(c)
	if err == nil || !s.IsHolder() {
		return err
	}
	// The reserve counts by name, since a holder can change its key with each update.
	c.accounts = []account{key, {"name", s.Name, fewMarks}, {"holders at a source", s.Source, max(q.capacity/16, fewMarks)}, {"holders", "", max(q.capacity/8, fewMarks)}}
	if q.take(c) != nil {
		return err
	}
	return nil
}

func (q *Quota) take(c charge) error {
	q.mu.Lock()
	defer q.mu.Unlock()
	for now := time.Now(); len(q.byEnd) > 0 && q.byEnd[0].end.Before(now); {
		ended := heap.Pop(&q.byEnd).(charge)
		q.count(ended, -ended.marks)
		delete(q.charged, ended.digest)
	}
	if q.charged[c.digest] {
		return nil
	}
	for _, a := range c.accounts {
		if q.counts[a]+c.marks > a.most {
			return refusal.OverQuota.Because(fmt.Errorf("too many recent updates; REPLAY_CAPACITY leaves %s room for %d marks", a.whose, a.most))
		}
	}
	q.count(c, c.marks)
	q.charged[c.digest] = true
	heap.Push(&q.byEnd, c)
	return nil
}

func (q *Quota) count(c charge, marks int) {
	for _, a := range c.accounts {
		q.counts[a] += marks
		if q.counts[a] == 0 {
			delete(q.counts, a)
		}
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
