package ledger

import (
	"bytes"
	"context"
	"iter"
	"slices"
	"sync"

	"github.com/sig0proxy/sig0proxy/internal/state/statefile"
)

// volatileTables stand in for the state file. The daemon keeps no lease in them, so they are
// simple rather than fast: each bucket is a sorted slice. Its methods of a Reader need the lock.
type volatileTables struct {
	mu      sync.RWMutex
	buckets map[string][]*statefile.Change
}

func (t *volatileTables) View(read func(statefile.Reader) error) error {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return read(t)
}

func (t *volatileTables) Update(_ context.Context, plan statefile.Plan) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	changes, err := plan(t)
	if err != nil {
		return err
	}
	if t.buckets == nil {
		t.buckets = map[string][]*statefile.Change{}
	}
	for _, c := range changes {
		switch i, found := t.find(c.Bucket, c.Key); {
		case found && c.Value != nil:
			t.buckets[c.Bucket][i] = &c
		case found:
			t.buckets[c.Bucket] = slices.Delete(t.buckets[c.Bucket], i, i+1)
		case c.Value != nil:
			t.buckets[c.Bucket] = slices.Insert(t.buckets[c.Bucket], i, &c)
		}
	}
	return nil
}

func (t *volatileTables) Amend(ctx context.Context, plan statefile.Plan) error {
	return t.Update(ctx, plan)
}

func (t *volatileTables) find(bucket string, key []byte) (int, bool) {
	return slices.BinarySearchFunc(t.buckets[bucket], key, func(c *statefile.Change, key []byte) int { return bytes.Compare(c.Key, key) })
}

func (t *volatileTables) Get(bucket string, key []byte) []byte {
	if i, found := t.find(bucket, key); found {
		return t.buckets[bucket][i].Value
	}
	return nil
}

func (t *volatileTables) From(bucket string, first []byte) iter.Seq2[[]byte, []byte] {
	return func(yield func(key, value []byte) bool) {
		i, _ := t.find(bucket, first)
		for _, c := range t.buckets[bucket][i:] {
			if !yield(c.Key, c.Value) {
				return
			}
		}
	}
}
