// Package statefile keeps what a single proxy must remember through a restart, in one
// bbolt file. Records that expire are held in memory: their users read the file once, and
// then stage their changes. Lasting records are read from the file, and changed by plans.
// Both kinds of change share a flush.
//
// A File is safe for concurrent use.
package statefile

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"sync"
	"syscall"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

const (
	// Name is the file's name in its folder.
	Name = "state.db"
	// MinSize is the lowest cap on the file's size.
	MinSize = 1 << 20

	// lockWait lets a proxy that is stopping, or a check, let go of the file.
	lockWait = 2 * time.Second
)

// What can be wrong with a file. It is left as it is in each case.
var (
	ErrLocked  = errors.New("it is locked by another process; give each proxy a folder of its own")
	ErrNewer   = errors.New("it was written by a newer release")
	ErrDamaged = errors.New("it is damaged")
	ErrFull    = errors.New("it has reached its size cap")

	errClosed   = errors.New("it is closed")
	errReplaced = errors.New("it was removed or replaced while in use; restart the proxy")
	errSlow     = errors.New("the disk is too slow")
	errBacklog  = errors.New("too many changes are waiting for the disk")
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
}

// A File is an open state file, which no other process can open.
type File struct {
	Options
	db       *bbolt.DB
	identity fs.FileInfo

	urgent, lazy  chan struct{}
	stop, stopped chan struct{}
	// mapped says that pages have been read.
	mapped chan struct{}
	// broken belongs to the writer. After a panic, bbolt's locks are in no known state.
	broken error

	mu   sync.Mutex
	next *Batch
	// flushing is the number of changes that are being written.
	flushing int
	closed   bool
	// written is when the last flush ended, or zero if it failed.
	written time.Time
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
	f := &File{
		Options: o,
		urgent:  make(chan struct{}, 1), lazy: make(chan struct{}, 1), stop: make(chan struct{}), stopped: make(chan struct{}),
		mapped: make(chan struct{}, 1),
	}
	if f.identity, err = os.Stat(path); err != nil {
		return nil, err
	}
	if f.db, err = openBolt(path, bbolt.Options{Timeout: lockWait, FreelistType: bbolt.FreelistMapType}); err != nil {
		return nil, err
	}
	f.db.AllocSize = min(o.MaxSize/64, 1<<20)
	f.next = f.newBatch()
	go f.write()
	return f, nil
}

// Inspect tells whether Open would work, and leaves nothing behind. A file that a
// running proxy holds cannot be read; that proxy verified it when it started.
func Inspect(dir string) (held bool, err error) {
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
	if held = errors.Is(err, ErrLocked); err != nil && !held {
		return false, err
	}
	// A file that exists needs room on the disk, but no right to its folder.
	if err := tryWriting(dir); !errors.Is(err, fs.ErrPermission) {
		return held, err
	}
	return held, nil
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
	if runtime.GOOS == "windows" { // It cannot, and journals names by itself.
		return nil
	}
	folder, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(folder.Sync(), folder.Close())
}

// openBolt never makes a file.
func openBolt(path string, o bbolt.Options) (db *bbolt.DB, err error) {
	o.OpenFile = func(name string, flag int, mode fs.FileMode) (*os.File, error) {
		return os.OpenFile(name, flag&^os.O_CREATE, mode)
	}
	err = guard(func() (err error) {
		db, err = bbolt.Open(path, 0, &o)
		return err
	})
	_, fromSystem := errors.AsType[syscall.Errno](err)
	switch {
	case errors.Is(err, bolterrors.ErrTimeout):
		return nil, ErrLocked
	case err != nil && !fromSystem && !errors.Is(err, ErrDamaged):
		return nil, damaged("%v", err)
	}
	return db, err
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

func damaged(format string, args ...any) error {
	return fmt.Errorf("%w (%s); move it away, and wait until the signatures that it held have expired",
		ErrDamaged, fmt.Sprintf(format, args...))
}

func describe(path string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("state file %s: %w", path, err)
}

// Read calls visit for each record of a bucket that has not expired, those that expire
// first coming first. The slices are valid during the call. An error from visit means
// that the record makes no sense.
func (f *File) Read(bucket string, visit func(expiry int64, key, value []byte) error) error {
	return describe(Path(f.Dir), f.db.View(func(tx *bbolt.Tx) error {
		b := tx.Bucket([]byte(bucket))
		if b == nil {
			return nil
		}
		c := b.Cursor()
		for k, v := c.Seek(storedKey(f.Now().UnixMilli()+1, nil)); k != nil; k, v = c.Next() {
			if err := visit(expiryOf(k), k[expirySize:], v); err != nil {
				return damaged("in %s: %v", bucket, err)
			}
		}
		return nil
	}))
}

// Ping checks that a write works. It spares the disk if one has just done so.
func (f *File) Ping(ctx context.Context) error {
	const recent = 30 * time.Second
	f.mu.Lock()
	fine := time.Since(f.written) < recent && !f.closed
	f.mu.Unlock()
	if fine {
		return describe(Path(f.Dir), f.inPlace())
	}
	return f.Stage(nil).Wait(ctx)
}

// inPlace checks that the next start would find what is written now.
func (f *File) inPlace() error {
	now, err := os.Stat(Path(f.Dir))
	if errors.Is(err, fs.ErrNotExist) || err == nil && !os.SameFile(now, f.identity) {
		return errReplaced
	}
	return err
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
	<-f.stopped
	if f.broken != nil {
		return describe(Path(f.Dir), f.broken)
	}
	return errors.Join(last.err, describe(Path(f.Dir), f.db.Close()))
}
