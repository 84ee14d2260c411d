// Package storeerr has the two ways in which a store fails, for marks and the ledger alike.
package storeerr

import (
	"errors"
	"fmt"

	"github.com/sig0proxy/sig0proxy/internal/state/statefile"
)

// Each failure of a store wraps ErrFull or ErrUnavailable.
var (
	ErrFull        = errors.New("the replay store is full")
	ErrUnavailable = errors.New("the replay store is unavailable")
	ErrClosed      = fmt.Errorf("%w: it is closed", ErrUnavailable)
	ErrRejected    = fmt.Errorf("%w: it rejects our credentials", ErrUnavailable)
)

// FromFile turns an error of the state file into one of these.
func FromFile(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, statefile.ErrFull):
		return fmt.Errorf("%w: %w", ErrFull, err)
	}
	return fmt.Errorf("%w: %w", ErrUnavailable, err)
}
