// Package leases lists and releases the names that are leased or owned.
package leases

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/sig0proxy/sig0proxy/internal/daemon/control"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// Release frees each name, and goes on after a failure.
func Release(ctx context.Context, out io.Writer, admin control.Admin, names []wire.Name) error {
	var failures []error
	for _, name := range names {
		switch done, err := admin.Release(ctx, name); {
		case err != nil:
			failures = append(failures, err)
		case done:
			fmt.Fprintln(out, "released", name)
		default:
			fmt.Fprintln(out, "released", name, "in the store; its records will be deleted when a proxy reaches the zone's server")
		}
	}
	return errors.Join(failures...)
}
