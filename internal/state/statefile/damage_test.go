//go:build unix

package statefile

import (
	"context"
	"errors"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.etcd.io/bbolt"

	"github.com/sig0proxy/sig0proxy/internal/base/panics"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func lookUp(r Reader) error {
	r.Get(Marks, []byte("key"))
	return nil
}

func changeNothing(r Reader) ([]Change, error) { return nil, lookUp(r) }

// refuses fails the test unless every use of a file fails, with parts in its error. Then it closes
// the file. A use that waited would hang.
func refuses(t *testing.T, f *File, parts ...string) {
	t.Helper()
	for _, err := range []error{
		f.Ping(t.Context()), f.View(lookUp), f.Update(t.Context(), changeNothing), f.Stage([]Change{record(1)}).Wait(t.Context()),
		f.Ready(), f.Close(),
	} {
		if err == nil {
			t.Fatal("it can still be used")
		}
		testpeer.Contains(t, err.Error(), parts...)
	}
	testpeer.WriteFile(t, f.Dir, Name, string(sound(t)))
	if locked, err := Inspect(f.Dir); locked || err != nil {
		t.Errorf("after Close: locked is %t, %v", locked, err)
	}
}

func overwrite(path string, data []byte) error {
	file := testpeer.Must(os.OpenFile(path, os.O_WRONLY, 0))
	_, err := file.Write(data)
	return errors.Join(err, file.Close())
}

func TestDamageWhileInUse(t *testing.T) {
	good, page := sound(t), os.Getpagesize()
	for cause, harm := range map[string]func(path string) error{
		"cut to 0 of":        func(path string) error { return os.Truncate(path, 0) },
		"bytes while in use": func(path string) error { return os.Truncate(path, int64(3*page)) },
		"overwritten":        func(path string) error { return overwrite(path, good) },
		"invalid meta pages": func(path string) error { return overwrite(path, make([]byte, len(good))) },
	} {
		for _, first := range []func(*File) error{
			func(f *File) error { return f.View(lookUp) },
			func(f *File) error { return f.Ping(t.Context()) },
			func(f *File) error { return f.Stage([]Change{record(1)}).Wait(t.Context()) },
		} {
			f := testpeer.Must(Open(options(place(t, good))))
			testpeer.NoError(t, errors.Join(f.Ping(t.Context()), harm(Path(f.Dir))))
			if err := first(f); !errors.Is(err, ErrDamaged) {
				t.Errorf("%s: got %v", cause, err)
			}
			refuses(t, f, cause, "leases and owners are lost")
		}
	}
}

// The cut comes after the check of the file's size, so bbolt meets it.
func TestACutDuringATransaction(t *testing.T) {
	f := testpeer.Must(Open(options(place(t, sound(t)))))
	_ = f.Update(t.Context(), func(r Reader) ([]Change, error) { // All later uses have its error.
		return nil, errors.Join(os.Truncate(Path(f.Dir), 0), lookUp(r))
	})
	refuses(t, f, "cut to 0 of")
}

// A reader that meets a cut as it begins leaves bbolt's locks held.
func TestNobodyWaitsForAStuckWriter(t *testing.T) {
	f := testpeer.Must(Open(options(place(t, sound(t)))))
	var waiter sync.WaitGroup
	stuck, free := make(chan struct{}), make(chan struct{})
	defer close(free)
	waiter.Go(func() {
		err := f.Update(context.WithoutCancel(t.Context()), func(Reader) ([]Change, error) {
			close(stuck)
			<-free
			return nil, nil
		})
		if !errors.Is(err, ErrDamaged) {
			t.Errorf("the waiter got %v", err)
		}
	})
	<-stuck
	testpeer.NoError(t, os.Truncate(Path(f.Dir), 0))
	_ = f.View(lookUp) // All later uses have its error.
	waiter.Wait()
	refuses(t, f, "cut to 0 of")
}

func TestAPanicInAPlanEndsOnlyThatPlan(t *testing.T) {
	f := testpeer.Must(Open(options(place(t, sound(t)))))
	buggy := func(r Reader) error { return errors.Join(lookUp(r), testpeer.Must[error](nil, errors.New("a bug"))) }
	for _, use := range []func() error{
		func() error { return f.View(buggy) },
		func() error { return f.Update(t.Context(), func(r Reader) ([]Change, error) { return nil, buggy(r) }) },
	} {
		bug, ok := errors.AsType[*panics.Error](panics.Guard(func(error) {}).Try(use))
		if !ok || !strings.Contains(bug.Value, "a bug") || !strings.Contains(string(bug.Stack), "testpeer.Must") {
			t.Errorf("got %v", bug)
		}
	}
	testpeer.NoError(t, errors.Join(f.View(lookUp), f.Update(t.Context(), changeNothing), f.Close()))
}

func TestAPanicInTheWriterLeavesNobodyWaiting(t *testing.T) {
	var reported atomic.Int32
	o := options(t.TempDir())
	o.Guard, o.Now = func(error) { reported.Add(1) }, func() time.Time { panic("a bug") }
	f := testpeer.Must(Open(o))
	testpeer.NoError(t, os.Remove(Path(f.Dir))) // Then the clock is read outside a transaction.
	refuses(t, f, "a bug", "restart the proxy")
	if reported.Load() != 1 {
		t.Errorf("%d panics were reported", reported.Load())
	}
}

func TestAChangedRecordOfSweptMarksIsDamage(t *testing.T) {
	data := edited(t, sound(t), func(tx *bbolt.Tx) error { return tx.Bucket(headerBucket).Put(sweptKey, make([]byte, 20)) })
	if _, err := Inspect(place(t, data)); !errors.Is(err, ErrDamaged) {
		t.Errorf("got %v", err)
	}
}
