// Package leases lists and releases the names that are leased or owned.
package leases

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/sig0proxy/sig0proxy/internal/command/exit"
	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
	"github.com/sig0proxy/sig0proxy/internal/daemon/control"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/state/statefile"
)

// WithAdmin calls use with the proxy that has the state file open, or else with the store itself.
func WithAdmin(ctx context.Context, settings *config.Settings, use func(control.Admin) error) error {
	files, err := settings.Load()
	if err != nil {
		return err
	}
	store, err := settings.OpenStore(func() *config.Files { return files }, nil)
	if err != nil {
		return exit.Usagef("%w", err)
	}
	defer store.Close()
	if settings.StateDir == "" {
		return use(control.Direct{Ledger: store.Ledger(), Wait: control.ProxyWait})
	}

	proxy := control.Remote{StateDir: settings.StateDir}
	unreachable := proxy.Reach(ctx)
	if unreachable == nil {
		return use(proxy)
	}
	// The file is not created here, since it could then belong to the wrong user.
	if _, err = os.Stat(statefile.Path(settings.StateDir)); err == nil {
		err = store.Persist(settings.StateDir, int(settings.StateMaxSize))
	}
	switch {
	case errors.Is(err, fs.ErrPermission), errors.Is(unreachable, fs.ErrPermission) && err != nil:
		return fmt.Errorf("no right to the state in %s; run this as root or as the proxy's user", settings.StateDir)
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("there is no state file in %s; is that the proxy's STATE_DIR?", settings.StateDir)
	case errors.Is(err, statefile.ErrLocked):
		return fmt.Errorf("another process holds the state file, and does not answer (%w); if it is the proxy, its log says why", unreachable)
	case err != nil:
		return err
	}
	return use(control.Direct{Ledger: store.Ledger()}) // No proxy can run while we have the file locked.
}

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
			fmt.Fprintln(out, "released", name, "in the store; its records go once a proxy reaches its server")
		}
	}
	return errors.Join(failures...)
}
