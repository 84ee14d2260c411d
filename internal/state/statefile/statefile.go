// Package statefile keeps what a single proxy must remember through a restart, in one bbolt file.
// Records that expire are also kept in memory: their users read the file once, and then stage their
// changes. Lasting records are read from the file, and changed by plans. Both kinds of change share a
// flush.
//
// A File is safe for concurrent use.
package statefile

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/sig0proxy/sig0proxy/internal/base/panics"
	"github.com/sig0proxy/sig0proxy/internal/base/remedy"
	"github.com/sig0proxy/sig0proxy/internal/base/spans"
)

const (
	// Name is the file's name in its folder.
	Name = "state.db"
	// MinSize is the lowest cap on the file's size.
	MinSize = 1 << 20

	// lockWait gives a proxy that is stopping, or a check, time to close the file.
	lockWait = 2 * time.Second

	fasterDisk = "see whether the disk of STATE_DIR has stalled, or give the proxy a faster one"
)

// What can be wrong with a file. It is left as it is in each case.
var (
	ErrLocked  = errors.New("it is locked by another process; give each proxy a folder of its own")
	ErrNewer   = errors.New("it was written by a newer release")
	ErrDamaged = errors.New("it is damaged")
	ErrFull    = errors.New("it has reached its size cap")

	errClosed  = errors.New("it is closed")
	errSlow    = remedy.With(errors.New("the disk is too slow"), fasterDisk)
	errBacklog = remedy.With(errors.New("too many changes are waiting for the disk"), fasterDisk)
)

// Options say where a file is, and how it is kept.
type Options struct {
	Dir string
	// MaxSize is in bytes, and at least MinSize.
	MaxSize int
	// Now tells when records have expired.
	Now func() time.Time
	// Dense names the buckets whose new keys tend to come last, so that their pages can be filled.
	Dense []string
	// Guard is for the goroutine that writes. After a panic there, the file takes no more changes.
	Guard panics.Guard
}

// A File is an open state file, which no other process can open.
type File struct {
	Options
	db *bbolt.DB
	// handle is the file that db has open.
	handle   *os.File
	identity fs.FileInfo
	bounds   bounds

	urgent, lazy  chan struct{}
	stop, stopped chan struct{}
	// mapped says that pages have been read.
	mapped chan struct{}
	// broken ends, with the cause, when the file can no longer be used.
	broken  context.Context
	fail    context.CancelCauseFunc
	reading sync.Mutex
	// committed and attempted are the IDs of the last flush that worked and of the last that
	// began. size is the greatest that the file has had.
	committed, attempted, size atomic.Int64

	mu   sync.Mutex
	next *Batch
	// flushing is the number of changes that are being written.
	flushing int
	closed   bool
	// written is when the last flush ended, or zero if it failed.
	written time.Time
	// roomy says that a probe has found room, and no flush has failed since.
	roomy bool
}

// Path returns where the file of a folder is.
func Path(dir string) string { return filepath.Join(dir, Name) }

// Open verifies the file and takes it. If there is none, Open makes it, and its folder.
func Open(o Options) (_ *File, err error) {
	path := Path(o.Dir)
	defer func() { err = describe(path, err) }()
	if _, err := os.Lstat(path); errors.Is(err, fs.ErrNotExist) {
		if err := create(path); err != nil {
			return nil, fmt.Errorf("it cannot be made: %w", err)
		}
	}
	if err := verify(path, lockWait); err != nil {
		return nil, err
	}
	f, err := take(o, bbolt.FreelistMapType)
	if err != nil {
		return nil, err
	}
	go func() {
		defer close(f.stopped)
		if err := o.Guard.Do(f.write); err != nil {
			f.fail(remedy.With(err, "restart the proxy")) // Changes may have been lost.
		}
	}()
	return f, nil
}

// take opens a sound file, as yet without a writer.
func take(o Options, freelist bbolt.FreelistType) (f *File, err error) {
	f = &File{
		Options: o, bounds: boundsOn(runtime.GOOS, o.MaxSize),
		urgent: make(chan struct{}, 1), lazy: make(chan struct{}, 1), stop: make(chan struct{}), stopped: make(chan struct{}),
		mapped: make(chan struct{}, 1),
	}
	f.next = f.newBatch()
	f.broken, f.fail = context.WithCancelCause(context.Background())
	if f.db, f.handle, err = openBolt(Path(o.Dir), bbolt.Options{Timeout: lockWait, FreelistType: freelist}); err != nil {
		return nil, err
	}
	f.db.AllocSize = min(o.MaxSize/64, 1<<20)
	f.identity, err = f.handle.Stat()
	err = cmp.Or(err, f.db.View(func(tx *bbolt.Tx) error {
		f.committed.Store(int64(tx.ID()))
		f.attempted.Store(int64(tx.ID()))
		return f.checkSize()
	}))
	if err != nil {
		return nil, errors.Join(err, f.db.Close())
	}
	return f, nil
}

// Inspect tells whether Open would work, and leaves nothing behind. A file that a running proxy has
// locked cannot be read; that proxy verified it when it started.
func Inspect(dir string) (locked bool, err error) {
	path := Path(dir)
	defer func() { err = describe(path, err) }()
	if _, err := os.Lstat(path); errors.Is(err, fs.ErrNotExist) {
		if err := tryWriting(dir); err != nil {
			return false, fmt.Errorf("it cannot be made: %w", err)
		}
		return false, nil
	}
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return false, err
	}
	_ = file.Close() // Nothing was written.
	err = verify(path, time.Millisecond)
	if locked = errors.Is(err, ErrLocked); err != nil && !locked {
		return false, err
	}
	// A file that exists needs room on the disk, but no right to its folder.
	if err := tryWriting(dir); !errors.Is(err, fs.ErrPermission) {
		return locked, err
	}
	return locked, nil
}

// tryWriting writes to dir or, if that is yet to be made, to the folder above it.
func tryWriting(dir string) error {
	file, err := os.CreateTemp(dir, Name+".*.tmp")
	if parent := filepath.Dir(dir); errors.Is(err, fs.ErrNotExist) && parent != dir {
		return tryWriting(parent)
	}
	if err != nil {
		return err
	}
	_, err = file.Write(make([]byte, 32<<10))
	return errors.Join(err, file.Sync(), file.Close(), os.Remove(file.Name()))
}

// create makes the file under another name, so that one under its own is always whole.
func create(path string) error {
	dir := filepath.Dir(path)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	draft, err := os.CreateTemp(dir, Name+".*.tmp")
	if err != nil {
		return err
	}
	defer os.Remove(draft.Name())
	if err := draft.Close(); err != nil {
		return err
	}
	db, err := bbolt.Open(draft.Name(), 0, nil)
	if err != nil {
		return err
	}
	if err := errors.Join(db.Update(writeHeader), db.Close()); err != nil {
		return err
	}
	// A link cannot replace a file that another proxy has just made. Not every file system has links.
	if err := os.Link(draft.Name(), path); err != nil && !errors.Is(err, fs.ErrExist) {
		if err := os.Rename(draft.Name(), path); err != nil {
			return err
		}
	}
	return syncFolder(dir)
}

func syncFolder(dir string) error {
	if runtime.GOOS == "windows" { // Windows cannot sync a folder, and makes names durable by itself.
		return nil
	}
	folder, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(folder.Sync(), folder.Close())
}

// openBolt never makes a file.
func openBolt(path string, o bbolt.Options) (db *bbolt.DB, handle *os.File, err error) {
	o.OpenFile = func(name string, flag int, mode fs.FileMode) (_ *os.File, err error) {
		handle, err = os.OpenFile(name, flag&^os.O_CREATE, mode)
		return handle, err
	}
	err = guard(func() (err error) {
		db, err = bbolt.Open(path, 0, &o)
		return err
	})
	_, fromSystem := errors.AsType[syscall.Errno](err)
	switch {
	case errors.Is(err, bolterrors.ErrTimeout):
		return nil, nil, ErrLocked
	case err != nil && !fromSystem && !errors.Is(err, ErrDamaged):
		return nil, nil, damaged("%v", err)
	}
	return db, handle, err
}

// describe names the file in an error, and adds a remedy for those of the system.
func describe(path string, err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, syscall.ENOSPC), errors.Is(err, syscall.EDQUOT):
		err = remedy.With(err, "make room on the disk of STATE_DIR")
	case errors.Is(err, syscall.EROFS):
		err = remedy.With(err, "mount the disk of STATE_DIR for writing")
	}
	return fmt.Errorf("state file %s: %w", path, err)
}

// Read calls visit for each record of a bucket, those that expire first coming first. Some
// may have expired. The slices are valid during the call. An error from visit means that
// the record makes no sense.
func (f *File) Read(bucket string, visit func(expiry int64, key, value []byte) error) error {
	return describe(Path(f.Dir), f.db.View(func(tx *bbolt.Tx) error {
		b := tx.Bucket([]byte(bucket))
		if b == nil {
			return nil
		}
		return b.ForEach(func(k, v []byte) error {
			if err := visit(expiryOf(k), k[expirySize:], v); err != nil {
				return damaged("in %s: %v", bucket, err)
			}
			return nil
		})
	}))
}

// Swept returns the whole seconds at which records of Marks have expired, and been removed.
func (f *File) Swept() (swept spans.Set, err error) {
	err = f.view(func(tx *bbolt.Tx) (err error) {
		swept, err = readSwept(tx)
		return err
	})
	return swept, describe(Path(f.Dir), err)
}

// Close writes what is staged, and lets go of the file.
func (f *File) Close() error {
	f.mu.Lock()
	again := f.closed
	f.closed = true
	last := f.next
	f.mu.Unlock()
	if again {
		return nil
	}
	close(f.stop)
	select {
	case <-f.stopped:
	case <-f.broken.Done(): // The writer may be waiting for a lock that was not released after a panic.
	}
	f.reading.Lock()
	defer f.reading.Unlock()
	if err := f.failure(); err != nil {
		return describe(Path(f.Dir), errors.Join(err, unlock(f.handle), f.handle.Close()))
	}
	defer f.fail(errClosed)
	return errors.Join(last.err, describe(Path(f.Dir), f.db.Close()))
}
