package main

import (
	"context"
	"os"

	"github.com/sig0proxy/sig0proxy/internal/command/admin"
	"github.com/sig0proxy/sig0proxy/internal/command/exit"
	"github.com/sig0proxy/sig0proxy/internal/command/leases"
	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
	"github.com/sig0proxy/sig0proxy/internal/daemon/control"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

const leasesUsage = `Usage: sig0proxy leases [list] [--json] [FLAGS] [NAME...]
       sig0proxy leases release [FLAGS] NAME...

  list     Lists the names that clients hold, at and below each NAME.
           Without a NAME, it lists them all.
  release  Frees each NAME and its services, so that anyone may take it.

The proxy deletes the records of a released name. If the proxy is stopped, it does
so when it next starts. To release a name that the store has lost, the proxy must
be running.

Give it the same flags or SIG0PROXY_ variables as the proxy. Those of the store,
which are listed below, are enough. The proxy may be running or stopped. With a
state file, run this as root or as the proxy's user.

Examples:
  sig0proxy leases --state-dir /var/lib/sig0proxy iot.example.test
  sig0proxy leases release --state-dir /var/lib/sig0proxy lamp.iot.example.test

Exit codes:
  0  success
  1  the store failed, or a name could not be released
  2  a bad setting or command line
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
			return exit.Usagef("%w", err)
		}
	}
	settings, err := values.ParseStore()
	switch {
	case err != nil:
		return exit.Usagef("%w", err)
	case release && (len(names) == 0 || *asJSON):
		return exit.Usagef("release needs at least one NAME, and does not take --json")
	}
	return admin.With(ctx, settings, func(store control.Admin) error {
		if release {
			return leases.Release(ctx, std.out, store, names)
		}
		return leases.List(ctx, std.out, store, names, *asJSON)
	})
}
