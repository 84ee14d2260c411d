// Package remedy lets an error say what to do about it, so that a log can show both in one
// line, and "sig0proxy check" in two.
package remedy

import (
	"errors"
	"strings"
)

type advised struct {
	cause error
	fix   string
}

func (a advised) Error() string { return a.cause.Error() + "; " + a.fix }
func (a advised) Unwrap() error { return a.cause }

// With returns an error that wraps cause, and ends in fix.
func With(cause error, fix string) error { return advised{cause, fix} }

// Split returns an error's text without its fix, and the fix, which is empty if it has none.
func Split(err error) (cause, fix string) {
	a, ok := errors.AsType[advised](err)
	if !ok {
		return err.Error(), ""
	}
	return strings.Replace(err.Error(), "; "+a.fix, "", 1), a.fix
}
