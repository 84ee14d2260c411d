package main

import (
	"context"
	"fmt"
	"os"

	"github.com/sig0proxy/sig0proxy/internal/command/exit"
	"github.com/sig0proxy/sig0proxy/internal/command/state"
	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
)

const stateUsage = `Usage: sig0proxy state export [--from-dir FOLDER] [FLAGS] > FILE
       sig0proxy state import [--force] [--json] [FLAGS] FILE

Backs up a gateway's state, restores it, or moves it between a state file and Redis.
Both work whether or not the proxy is running. Each has a --help of its own.
`

const exportUsage = `Usage: sig0proxy state export [--from-dir FOLDER] [FLAGS] > FILE

Writes the leases, owners, revocations and marks against replays to standard output, as
JSON Lines, and a summary to standard error.

It finds the store as serve does, from the flags and the SIG0PROXY_ variables, and works
whether or not the proxy is running. With a state file, be root or the proxy's user.

Example:
  sig0proxy state export --state-dir /var/lib/sig0proxy > state.jsonl

Exit codes: 0 on success, 1 if the store fails or an entry is left out, 2 for a bad setting.
`

const importUsage = `Usage: sig0proxy state import [--force] [--json] [FLAGS] FILE

Merges an export into a store, and says what it did. A FILE of - is standard input. An
export that is damaged changes nothing. It is safe to run again.

Give it the settings of serve. It needs the store, the lengths of leases, and the upstream,
to compare each name with the zone. A running proxy with a state file uses its own.

Example:
  sig0proxy state import --state-dir /var/lib/sig0proxy state.jsonl

Exit codes: 0 on success, also if names are skipped, 1 if the export is damaged or the store
fails, 2 for a bad setting.
`

func runState(ctx context.Context, std stdio, args []string) error {
	switch {
	case len(args) == 0:
	case args[0] == "export":
		return runExport(ctx, std, args[1:])
	case args[0] == "import":
		return runImport(ctx, std, args[1:])
	case isHelp(args[0]):
		_, err := fmt.Fprint(std.out, stateUsage)
		return err
	}
	return exit.Usagef("the first word after state is export or import")
}

func runExport(ctx context.Context, std stdio, args []string) error {
	flags := newFlagSet(std, "state export", exportUsage)
	fromDir := flags.String("from-dir", "", "export the state file in this `folder`, even if REPLAY_STORE is set")
	flags.Bool("json", false, "changes nothing, since an export is always JSON")
	values := config.FromEnvironment(os.Environ())
	values.AddStoreFlags(flags)
	if err := parseOnlyFlags(flags, args); err != nil {
		return err
	}
	if *fromDir != "" {
		values = config.Values{"STATE_DIR": *fromDir}
	}
	settings, err := values.ParseStore()
	if err != nil {
		return exit.Usagef("%w", err)
	}
	return state.Export(ctx, settings, std.out, std.err)
}

func runImport(ctx context.Context, std stdio, args []string) error {
	im := state.Import{Values: config.FromEnvironment(os.Environ()), Name: "standard input", In: std.in, Out: std.out}
	flags := newFlagSet(std, "state import", importUsage)
	flags.BoolVar(&im.Force, "force", false, "import leases without a KEY even if the export is not fresh")
	flags.BoolVar(&im.JSON, "json", false, "say what was done as lines of JSON")
	im.Values.AddFlags(flags)
	files, err := parseFlags(flags, args)
	switch {
	case err != nil:
		return err
	case len(files) != 1:
		return exit.Usagef("import takes one file, or - for standard input")
	case files[0] != "-":
		file, err := os.Open(files[0]) //nolint:gosec // The operator has named it.
		if err != nil {
			return err
		}
		defer file.Close()
		im.Name, im.In = files[0], file
	}
	return im.Run(ctx)
}
