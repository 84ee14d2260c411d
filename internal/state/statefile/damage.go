package statefile

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime/debug"

	"go.etcd.io/bbolt"

	"github.com/sig0proxy/sig0proxy/internal/base/remedy"
)

const (
	losses = "Without the old file, its leases and owners are lost: their records stay in the zone until someone renews or removes them. " +
		"Recent updates can also be replayed until their signatures expire"
	moveAway = "move it away, and the proxy starts with a new one. " + losses
	restart  = "restart the proxy; if it then refuses the file, move it away. " + losses
)

var errReplaced = remedy.With(errors.New("it was removed or replaced while in use"), "put it back, or restart the proxy without it. "+losses)

// damage says what is wrong with a file.
type damage string

func (d damage) Error() string { return fmt.Sprintf("%v (%s)", ErrDamaged, string(d)) }
func (d damage) Unwrap() error { return ErrDamaged }

func damaged(format string, args ...any) error {
	return remedy.With(damage(fmt.Sprintf(format, args...)), moveAway)
}

// guard turns the ways in which bbolt meets damage, a panic or a memory fault, into an error.
func guard(use func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = damaged("%.200v", cause)
		}
	}()
	return use()
}

// use runs a transaction, unless the file is broken. If that finds damage, it marks the file as
// broken. After a panic bbolt's locks may still be taken, so bbolt is never called again.
func (f *File) use(transaction func() error) error {
	if err := f.failure(); err != nil {
		return err
	}
	err := f.checkSize()
	if err == nil {
		err = guard(transaction)
	}
	found, ok := errors.AsType[damage](err)
	if !ok {
		return err
	}
	if cut, ok := errors.AsType[damage](f.checkSize()); ok { // That is the cause of a memory fault.
		found = cut
	}
	f.fail(remedy.With(found, restart))
	return f.failure()
}

// checkSize keeps bbolt from reading beyond the file's end. bbolt itself never shrinks a file.
func (f *File) checkSize() error {
	want := f.size.Load()
	info, err := f.handle.Stat()
	if err != nil {
		return err
	}
	if info.Size() < want {
		return damaged("it was cut to %d of %d bytes while in use", info.Size(), want)
	}
	f.size.CompareAndSwap(want, info.Size())
	return nil
}

// checkVersion detects that the file's contents are no longer those that we wrote. seen is the ID of
// the flush that a transaction sees, and least that of a flush which ended before it began.
func (f *File) checkVersion(seen int, least int64) error {
	if int64(seen) < least || int64(seen) > f.attempted.Load() {
		return damaged("it was overwritten while in use")
	}
	return nil
}

// view runs a read transaction. They run one at a time: one that meets damage as it begins would leave
// the others waiting for bbolt's locks for ever.
func (f *File) view(read func(*bbolt.Tx) error) error {
	f.reading.Lock()
	defer f.reading.Unlock()
	return f.use(func() error {
		least := f.committed.Load()
		return f.db.View(func(tx *bbolt.Tx) error {
			if err := f.checkVersion(tx.ID(), least); err != nil {
				return err
			}
			return read(tx)
		})
	})
}

// failure returns why the file is broken, or nil.
func (f *File) failure() error { return context.Cause(f.broken) }

// inPlace checks that the next start would find what is written now.
func (f *File) inPlace() error {
	now, err := os.Stat(Path(f.Dir))
	if errors.Is(err, fs.ErrNotExist) || err == nil && !os.SameFile(now, f.identity) {
		return errReplaced
	}
	return err
}
