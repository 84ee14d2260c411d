// Package exit has the commands' exit statuses, and the errors that carry them.
package exit

import (
	"errors"
	"fmt"
)

// A Status is a number that docs/reference/commands.md promises.
type Status int

// The statuses.
const (
	Success Status = iota
	Failure
	Usage
	NoReply
	Untrusted
	Refused
	Undecided
)

type statusError struct {
	error
	status Status
}

func (e *statusError) Unwrap() error { return e.error }

// Errorf is [fmt.Errorf] for an error that ends a command with a status.
func Errorf(status Status, format string, args ...any) error {
	return &statusError{fmt.Errorf(format, args...), status}
}

// Usagef reports a fault in the command line.
func Usagef(format string, args ...any) error { return Errorf(Usage, format, args...) }

// StatusOf returns the outermost status in an error, or else [Failure].
func StatusOf(err error) Status {
	if e, ok := errors.AsType[*statusError](err); ok {
		return e.status
	}
	return Failure
}
