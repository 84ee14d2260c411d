package keylist

import (
	"context"
	"sync"
	"time"
)

const (
	// usePeriod is how often one key's use is noted.
	usePeriod = time.Minute
	// maxRecent is how many keys are noted in one period. Enrolled keys get half of that.
	maxRecent = usesPerPage << 8
)

// A Recorder gathers the uses of keys, so that no request waits for the store. What does not fit, or
// cannot be stored, is noted again at a later use.
type Recorder struct {
	waiting chan struct{}

	mu      sync.Mutex
	pending []Use
	// recent has the keys that were noted since began.
	recent map[Key]bool
	began  time.Time
}

// NewRecorder returns an empty Recorder.
func NewRecorder() *Recorder {
	return &Recorder{waiting: make(chan struct{}, 1), recent: map[Key]bool{}}
}

// Note does not block.
func (r *Recorder) Note(u Use) {
	room := maxRecent
	if u.Origin == Enrolled {
		room /= 2
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if u.Time.Sub(r.began) > usePeriod {
		clear(r.recent)
		r.began = u.Time
	}
	if r.recent[u.Key] || max(len(r.recent), len(r.pending)) >= room {
		return
	}
	u.Time = u.Time.UTC().Truncate(time.Second)
	r.recent[u.Key], r.pending = true, append(r.pending, u)
	select {
	case r.waiting <- struct{}{}:
	default:
	}
}

// Waiting tells one listener when there is something to flush.
func (r *Recorder) Waiting() <-chan struct{} { return r.waiting }

// Flush stores what has been noted. It returns how long to wait before the next one: longer after
// more pages, so that a busy proxy does not rewrite the whole list all the time.
func (r *Recorder) Flush(ctx context.Context, lists *Lists) (pause time.Duration, err error) {
	const perPage = 50 * time.Millisecond
	r.mu.Lock()
	uses := r.pending
	r.pending = nil
	r.mu.Unlock()
	if len(uses) == 0 {
		return 0, nil
	}
	return time.Duration(min(len(uses), len(allPages))) * perPage, lists.AddUses(ctx, uses)
}
