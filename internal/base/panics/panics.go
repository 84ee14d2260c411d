// Package panics lets a panic end one piece of work, and not the process.
//
// Recovering is not enough. The caller must also answer whoever waits for the work, and the work must
// release its locks and slots in deferred calls.
//
// The package keeps no state. A Guard is safe for concurrent use if its function is.
package panics

import (
	"context"
	"fmt"
	"runtime/debug"
	"time"
)

// restartPause keeps a job that always panics from taking a processor.
const restartPause = time.Second

// An Error is a panic that has been recovered.
type Error struct {
	// Value is what was passed to panic. It is quoted, since it may contain text from the network.
	Value string
	// Stack is that of the goroutine that panicked.
	Stack []byte
}

func (e *Error) Error() string { return "panic: " + e.Value }

// A Guard recovers panics, and is called with an [*Error] for each. A nil Guard recovers none, so a
// panic stays fatal where nobody would report it, as in a test.
type Guard func(error)

// Do runs work, and returns an [*Error] if it panics. It allocates nothing otherwise.
func (g Guard) Do(work func()) (err error) {
	if g != nil {
		defer g.recover(&err)
	}
	work()
	return nil
}

// Try is Do for work that can also fail.
func (g Guard) Try(work func() error) (err error) {
	if g != nil {
		defer g.recover(&err)
	}
	return work()
}

// Restart runs a background job until it returns, or ctx ends. After a panic it waits a
// second, and starts the job again.
func (g Guard) Restart(ctx context.Context, job func()) {
	for g.Do(job) != nil {
		select {
		case <-time.After(restartPause):
		case <-ctx.Done():
			return
		}
	}
}

func (g Guard) recover(err *error) {
	switch value := recover().(type) {
	case nil:
		return
	case forwarded:
		*err = value.cause
	default:
		*err = &Error{Value: fmt.Sprintf("%+.256q", fmt.Sprint(value)), Stack: debug.Stack()}
	}
	g(*err)
}

// Forward runs work that another goroutine waits for. If work panics, the result is not
// nil, and the waiting goroutine must pass it to panic. Its Guard then gets work's stack.
func Forward(work func()) (value error) {
	_ = Guard(func(err error) { value = forwarded{err.(*Error)} }).Do(work) //nolint:errorlint // It is never wrapped.
	return value
}

// A forwarded panic prints its first stack too, in case nothing recovers it.
type forwarded struct{ cause *Error }

func (f forwarded) Error() string { return f.cause.Value + "\n\n" + string(f.cause.Stack) }
