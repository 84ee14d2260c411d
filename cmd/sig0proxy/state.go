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
The proxy may be running or stopped.

Examples:
  sig0proxy state export --state-dir /var/lib/sig0proxy > state.jsonl
  sig0proxy state import --state-dir /var/lib/sig0proxy state.jsonl

For more, run "sig0proxy state export --help" or "sig0proxy state import --help".
`

const exportUsage = `Usage: sig0proxy state export [--from-dir FOLDER] [FLAGS] > FILE

Writes the state to standard output, as JSON Lines. The state is the leases, owners,
revocations and replay marks. A summary goes to standard error.

Give it the same flags or SIG0PROXY_ variables as the proxy. Those of the store,
which are listed below, are enough. The proxy may be running or stopped. With a
state file, run this as root or as the proxy's user.

Example:
  sig0proxy state export --state-dir /var/lib/sig0proxy > state.jsonl

Exit codes:
  0  success
  1  the store failed, or an entry was left out
  2  a bad setting or command line
`

const importUsage = `Usage: sig0proxy state import [--force] [--json] [FLAGS] FILE

Adds an export to a store, and says what it did. If FILE is -, it reads standard
input. A damaged export changes nothing. It is safe to import the same export twice.

Give it the same flags or SIG0PROXY_ variables as the proxy. It needs the store and
the lease settings. It also needs the upstream, to compare each name with the zone.
If a proxy is running on the state file, --state-dir is enough.

Example:
  sig0proxy state import --state-dir /var/lib/sig0proxy state.jsonl

Exit codes:
  0  success, even if names were skipped
  1  the export is damaged, or the store failed
  2  a bad setting or command line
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
	return exit.Usagef(`give "export" or "import" after "state"`)
}

func runExport(ctx context.Context, std stdio, args []string) error {
	flags := newFlagSet(std, "state export", exportUsage)
	fromDir := flags.String("from-dir", "", "export the state file in this `FOLDER`, even if REPLAY_STORE is set")
	flags.Bool("json", false, "has no effect, because an export is always JSON")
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
	flags.BoolVar(&im.Force, "force", false, "import leases that have no KEY, even if the export is over 15 minutes old")
	flags.BoolVar(&im.JSON, "json", false, "print the result as lines of JSON")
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
