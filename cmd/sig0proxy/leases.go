package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
	"github.com/sig0proxy/sig0proxy/internal/daemon/leases"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/state/statefile"
)

const leasesUsage = `Usage: sig0proxy leases [list] [--json] [FLAGS] [NAME...]
       sig0proxy leases release [FLAGS] NAME...

Lists the names that are leased or owned: all, or those at and below each NAME.
release frees each NAME, and a host's services. The proxy removes their records: at
once, or when it next starts. Only a running proxy can free a name that the store has lost.

It finds the store as serve does, from the flags and the SIG0PROXY_ variables, and works
whether or not the proxy is running. With a state file, be root or the proxy's user.

Example:
  sig0proxy leases --state-dir /var/lib/sig0proxy iot.example.test

Exit codes: 0 on success, 1 if the store fails or a name to release cannot be freed, 2 for a
bad setting.
`

func runLeases(ctx context.Context, std stdio, args []string) error {
	flags := newFlagSet(std, "leases", leasesUsage)
	asJSON := flags.Bool("json", false, "list each name with its records, as a line of JSON")
	values := config.FromEnvironment(os.Environ())
	values.AddStoreFlags(flags)
	words, err := parseFlags(flags, args)
	if err != nil {
		return err
	}
	release := len(words) > 0 && words[0] == "release"
	if release || len(words) > 0 && words[0] == "list" {
		words = words[1:]
	}
	names := make([]wire.Name, len(words))
	for i, word := range words {
		if names[i], err = wire.ParseName(word); err != nil {
			return usageErrorf("%w", err)
		}
	}
	settings, err := values.ParseStore()
	switch {
	case err != nil:
		return usageErrorf("%w", err)
	case release && (len(names) == 0 || *asJSON):
		return usageErrorf("release takes the names to release, and no --json")
	case !settings.HasLastingStore():
		return usageErrorf("there is no store to look in; give the proxy's --state-dir, or its Redis in --replay-store")
	}
	return withDesk(ctx, settings, func(desk leases.Desk) error {
		if release {
			return releaseNames(ctx, std, desk, names)
		}
		return listHoldings(ctx, std.out, desk, names, *asJSON)
	})
}

// withDesk asks the proxy that holds the state file, or else opens the store itself.
func withDesk(ctx context.Context, settings *config.Settings, use func(leases.Desk) error) error {
	files, err := settings.Load()
	if err != nil {
		return err
	}
	store, err := settings.OpenStore(func() *config.Files { return files }, nil)
	if err != nil {
		return usageErrorf("%w", err)
	}
	defer store.Close()
	if settings.StateDir == "" {
		return use(leases.Direct{Ledger: store.Ledger(), Wait: leases.ProxyWait})
	}

	proxy := leases.Remote{StateDir: settings.StateDir}
	unreachable := proxy.Reach(ctx)
	if unreachable == nil {
		return use(proxy)
	}
	// A file that we made could belong to the wrong user.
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
	return use(leases.Direct{Ledger: store.Ledger()}) // No proxy can run while we hold the file.
}

// releaseNames goes on after a failure.
func releaseNames(ctx context.Context, std stdio, desk leases.Desk, names []wire.Name) error {
	var failures []error
	for _, name := range names {
		switch done, err := desk.Release(ctx, name); {
		case err != nil:
			failures = append(failures, err)
		case done:
			fmt.Fprintln(std.out, "released", name)
		default:
			fmt.Fprintln(std.out, "released", name, "in the store; its records go once a proxy reaches its server")
		}
	}
	return errors.Join(failures...)
}
