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
			return exit.Usagef("%w", err)
		}
	}
	settings, err := values.ParseStore()
	switch {
	case err != nil:
		return exit.Usagef("%w", err)
	case release && (len(names) == 0 || *asJSON):
		return exit.Usagef("release takes the names to release, and no --json")
	}
	return admin.With(ctx, settings, func(store control.Admin) error {
		if release {
			return leases.Release(ctx, std.out, store, names)
		}
		return leases.List(ctx, std.out, store, names, *asJSON)
	})
}
