// Package admin finds the proxy or its store, for the commands that read or change what it keeps.
package admin

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/sig0proxy/sig0proxy/internal/command/exit"
	"github.com/sig0proxy/sig0proxy/internal/daemon/backup"
	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
	"github.com/sig0proxy/sig0proxy/internal/daemon/control"
	"github.com/sig0proxy/sig0proxy/internal/state/statefile"
)

// ErrNoStore is for settings that name neither a folder nor a Redis.
var ErrNoStore = exit.Usagef("there is no store to look in; give the proxy's --state-dir, or its Redis in --replay-store")

// With calls use with the proxy that has the state file open, or else with the store itself.
func With(ctx context.Context, settings *config.Settings, use func(control.Admin) error) error {
	if !settings.HasLastingStore() {
		return ErrNoStore
	}
	files, err := settings.Load()
	if err != nil {
		return err
	}
	store, err := settings.OpenStore(func() *config.Files { return files }, nil)
	if err != nil {
		return exit.Usagef("%w", err)
	}
	defer store.Close()
	direct := control.Direct{Ledger: store.Ledger(), Keys: store.Keys(), Backup: backup.Of(store)}
	if settings.StateDir == "" {
		direct.Wait = control.ProxyWait
		return use(direct)
	}

	proxy := control.Remote{StateDir: settings.StateDir}
	unreachable := proxy.Reach(ctx)
	if unreachable == nil {
		return use(proxy)
	}
	// The file is not created here, since it could then belong to the wrong user.
	file, err := os.Stat(statefile.Path(settings.StateDir))
	if err == nil {
		err = store.Persist(settings.StateDir, int(settings.StateMaxSize))
	}
	switch {
	case errors.Is(err, fs.ErrPermission), errors.Is(unreachable, fs.ErrPermission) && err != nil:
		return fmt.Errorf("no permission to use the state in %s; run this as root or as the proxy's user", settings.StateDir)
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("there is no state file in %s; give the proxy's STATE_DIR, or its REPLAY_STORE if it uses Redis", settings.StateDir)
	case errors.Is(err, statefile.ErrLocked):
		return fmt.Errorf("another process holds the state file, and does not answer (%w); if it is the proxy, its log says why", unreachable)
	case err != nil:
		return err
	}
	direct.Backup.IdleSince = file.ModTime()
	return use(direct) // No proxy can run while we have the file locked.
}
