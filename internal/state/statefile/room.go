package statefile

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/bits"
	"os"
	"runtime"
	"slices"
	"time"

	"go.etcd.io/bbolt"

	"github.com/sig0proxy/sig0proxy/internal/base/remedy"
)

const (
	raiseCap = "raise STATE_MAX_SIZE"
	// probePages is more than the marks of one update can take.
	probePages = 16
)

// ErrCrowded means that lasting records may grow only through [File.Amend].
var ErrCrowded = remedy.With(fmt.Errorf("%w for leases and owners, which is three quarters of STATE_MAX_SIZE", ErrFull), raiseCap)

var (
	errFull  = remedy.With(ErrFull, raiseCap)
	probeKey = []byte("probe")
)

// bounds divide the cap on a file's size among the kinds of record.
type bounds struct {
	// lasting is how many bytes may be in use before lasting records stop growing. That leaves
	// room to change them, and for the records that expire.
	lasting int
	// adding is the same for all records. bbolt needs free pages even to remove one.
	adding int
	whole  int
	// inSteps says that the file's size tells little of how much is in use.
	inSteps bool
}

func boundsOn(system string, maxSize int) bounds {
	// There, bbolt doubles the file up to 1 GiB, and then adds as much each time.
	inSteps := system == "windows"
	if inSteps {
		maxSize = max(1<<(bits.Len(uint(maxSize))-1), maxSize&^(1<<30-1))
	}
	return bounds{lasting: maxSize - maxSize/4, adding: maxSize - maxSize/8, whole: maxSize, inSteps: inSteps}
}

// ceiling is the cap, unless the file was already larger when the cap was set.
func (f *File) ceiling() int {
	if size := int(f.identity.Size()); size > f.bounds.whole {
		return size + f.bounds.whole/8
	}
	return f.bounds.whole
}

// add commits a change that needs about size bytes of room.
func (f *File) add(size int, change func(*edit) error) error {
	if !f.bounds.inSteps {
		return f.commit(f.bounds.adding, change)
	}
	return f.commit(f.bounds.whole, func(e *edit) error {
		if used(e.tx)+2*size > f.bounds.adding { // New pages are half full.
			return errFull
		}
		return change(e)
	})
}

func used(tx *bbolt.Tx) int {
	stats := tx.DB().Stats()
	return int(tx.Size()) - (stats.FreePageN+stats.PendingPageN)*tx.DB().Info().PageSize
}

// crowded returns an error if lasting records may not grow.
func (f *File) crowded(tx *bbolt.Tx) error {
	if used(tx) > f.bounds.lasting {
		return ErrCrowded
	}
	return nil
}

// Crowded returns an error if lasting records may not grow.
func (f *File) Crowded() error { return describe(Path(f.Dir), f.view(f.crowded)) }

// InspectRoom is [File.Crowded] for a file that no proxy has open, and that [Inspect] has passed.
// It counts no record that expires.
func InspectRoom(dir string, maxSize int) error {
	db, _, err := openBolt(Path(dir), bbolt.Options{ReadOnly: true, Timeout: time.Millisecond})
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return describe(Path(dir), err)
	}
	defer db.Close()
	return describe(Path(dir), db.View(func(tx *bbolt.Tx) error {
		size := 0
		for _, name := range []string{Entries, Names, Counts} {
			if b := tx.Bucket([]byte(name)); b != nil {
				stats := b.Stats()
				size += stats.BranchAlloc + stats.LeafAlloc
			}
		}
		if size > boundsOn(runtime.GOOS, maxSize).lasting {
			return ErrCrowded
		}
		return nil
	}))
}

// Ping checks that a write works. It spares the disk if one has just done so.
func (f *File) Ping(ctx context.Context) error {
	const recent = 30 * time.Second
	f.mu.Lock()
	fine := f.roomy && time.Since(f.written) < recent && !f.closed
	f.mu.Unlock()
	if fine {
		return describe(Path(f.Dir), cmp.Or(f.view(func(*bbolt.Tx) error { return nil }), f.inPlace()))
	}
	b := f.stage(nil, true)
	return b.wait(ctx, &b.probeErr)
}

// probe takes room and gives it back. A flush that adds nothing can work on a full disk.
func (f *File) probe() error {
	page := make([]byte, os.Getpagesize()/3)
	fill := func(e *edit) error {
		for i := range byte(2 * probePages) { // Small values need no pages in a row.
			if err := e.tx.Bucket(headerBucket).Put(append(slices.Clip(probeKey), i), page); err != nil {
				return err
			}
		}
		return nil
	}
	if err := f.add(2*probePages*len(page), fill); err != nil {
		return err
	}
	return f.commit(f.ceiling(), func(e *edit) (err error) {
		for i := range byte(2 * probePages) {
			err = cmp.Or(err, e.tx.Bucket(headerBucket).Delete(append(slices.Clip(probeKey), i)))
		}
		return err
	})
}
