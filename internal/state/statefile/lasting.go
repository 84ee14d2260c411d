package statefile

import (
	"bytes"
	"context"
	"errors"
	"iter"
	"math"

	"go.etcd.io/bbolt"

	"github.com/sig0proxy/sig0proxy/internal/base/panics"
)

// Never is the expiry of a lasting record, which stays until it is removed.
const Never = math.MaxInt64

// maxPlans is how many plans may wait for a flush.
const maxPlans = 10_000

// A Reader reads lasting records. Its slices are valid as long as it is, and read-only.
type Reader interface {
	// Get returns nil if there is no such record.
	Get(bucket string, key []byte) []byte
	// From yields keys and values in the order of the keys, from first on.
	From(bucket string, first []byte) iter.Seq2[[]byte, []byte]
}

// A Plan says what is to change, given what is there. It may be asked more than once, and
// on another goroutine. If it panics, so does [File.Update].
type Plan func(Reader) ([]Change, error)

// An attempt is a plan that waits for a flush.
type attempt struct {
	plan      Plan
	abandoned <-chan struct{}
	amends    bool
	// refusal is the plan's own error, and failure that of the file.
	refusal, failure error
	// bug is the plan's panic.
	bug error
}

// View reads the lasting records as they are at one moment.
func (f *File) View(read func(Reader) error) error {
	defer signal(f.mapped)
	var bug error
	err := f.view(func(tx *bbolt.Tx) (err error) {
		r := reader{tx: tx}
		bug = r.callPlan(func() { err = read(&r) })
		return err
	})
	if bug != nil {
		panic(bug)
	}
	return describe(Path(f.Dir), err)
}

// Update carries out a plan in the next flush, wholly or not at all, and returns nil once it
// is durable. Unlike what is staged, a plan that fails is not tried again. One that does not
// add to the size of the records can use the room that a full file keeps for removals.
func (f *File) Update(ctx context.Context, plan Plan) error {
	return f.carryOut(ctx, &attempt{plan: plan, abandoned: ctx.Done()})
}

// Amend is Update for a plan that changes what is there, and may add a little in doing so. It
// works in a file that is [File.Crowded], for as long as records that expire find room.
func (f *File) Amend(ctx context.Context, plan Plan) error {
	return f.carryOut(ctx, &attempt{plan: plan, abandoned: ctx.Done(), amends: true})
}

func (f *File) carryOut(ctx context.Context, a *attempt) error {
	b, err := f.enlist(a)
	if err != nil {
		return describe(Path(f.Dir), err)
	}
	if err := b.wait(ctx, &a.failure); err != nil {
		return err
	}
	if a.bug != nil {
		panic(a.bug)
	}
	return a.refusal
}

func (f *File) enlist(a *attempt) (*Batch, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	switch err := f.refusal(); {
	case err != nil:
		return nil, err
	case len(f.next.attempts) >= maxPlans:
		return nil, errBacklog
	}
	f.next.wanted, f.next.attempts = true, append(f.next.attempts, a)
	return f.next, nil
}

// salvage carries out those attempts of a failed flush that need no room.
func (f *File) salvage(attempts []*attempt, cause error) {
	if len(attempts) == 0 {
		return
	}
	err := f.commit(f.ceiling(), func(e *edit) error { return e.attempt(attempts, describe(Path(f.Dir), cause)) })
	switch half := len(attempts) / 2; {
	case err == nil:
	case half > 0: // Fewer need fewer free pages.
		f.salvage(attempts[:half], cause)
		f.salvage(attempts[half:], cause)
	default:
		attempts[0].failure = describe(Path(f.Dir), err)
	}
}

// attempt carries out each plan in turn. With noRoom, those that need room fail with it, unless
// they amend a file that is only crowded.
func (e *edit) attempt(attempts []*attempt, noRoom error) error {
	for _, a := range attempts {
		select {
		case <-a.abandoned: // Its caller may have gone on as if it had failed.
			a.failure = describe(Path(e.file.Dir), errSlow)
			continue
		default:
			a.failure = nil
		}
		var changes []Change
		a.bug = e.callPlan(func() { changes, a.refusal = a.plan(&e.reader) })
		if a.bug != nil || a.refusal != nil {
			continue
		}
		if mayGrow := noRoom == nil || a.amends && errors.Is(noRoom, ErrCrowded); !mayGrow && e.growth(changes) > 0 {
			a.failure = noRoom
			continue
		}
		slots := make(map[slot][]byte, len(changes))
		addChanges(slots, changes)
		if err := e.apply(slots); err != nil {
			return err
		}
	}
	return nil
}

func (e *edit) growth(changes []Change) (size int) {
	for _, c := range changes {
		if old := e.Get(c.Bucket, c.Key); old != nil {
			size -= len(c.Key) + len(old)
		}
		if c.Value != nil {
			size += len(c.Key) + len(c.Value)
		}
	}
	return size
}

type reader struct {
	tx *bbolt.Tx
	// inBolt stays set if bbolt panics.
	inBolt bool
}

// callPlan runs a user's code, and returns its panic for [panics.Forward]'s caller to raise. A panic
// in bbolt, or a fault in the file's memory, means damage, and is left to [guard].
func (r *reader) callPlan(use func()) (bug error) {
	var fromFile any
	bug = panics.Forward(func() {
		defer func() {
			value := recover()
			if _, fault := value.(interface{ Addr() uintptr }); fault || r.inBolt {
				fromFile = value
			} else if value != nil {
				panic(value)
			}
		}()
		use()
	})
	if fromFile != nil {
		panic(fromFile)
	}
	return bug
}

func (r *reader) Get(bucket string, key []byte) (value []byte) {
	r.inBolt = true
	if b := r.tx.Bucket([]byte(bucket)); b != nil {
		value = b.Get(storedKey(Never, key))
	}
	r.inBolt = false
	return value
}

func (r *reader) From(bucket string, first []byte) iter.Seq2[[]byte, []byte] {
	return func(yield func(key, value []byte) bool) {
		r.inBolt = true
		if b := r.tx.Bucket([]byte(bucket)); b != nil {
			c, prefix := b.Cursor(), storedKey(Never, nil)
			for k, v := c.Seek(storedKey(Never, first)); bytes.HasPrefix(k, prefix); k, v = c.Next() {
				r.inBolt = false
				if !yield(k[expirySize:], v) {
					return
				}
				r.inBolt = true
			}
		}
		r.inBolt = false
	}
}
