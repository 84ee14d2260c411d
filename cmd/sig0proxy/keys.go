package main

import (
	"context"
	"os"

	"github.com/sig0proxy/sig0proxy/internal/command/admin"
	"github.com/sig0proxy/sig0proxy/internal/command/exit"
	"github.com/sig0proxy/sig0proxy/internal/command/keys"
	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
	"github.com/sig0proxy/sig0proxy/internal/daemon/control"
)

const keysUsage = `Usage: sig0proxy keys [list] [--json] [FLAGS] [KEY]
       sig0proxy keys revoke [--json] [--force] [FLAGS] KEY
       sig0proxy keys restore [--json] [FLAGS] KEY

  list     Lists the public keys that the proxy knows.
  revoke   Makes every replica refuse a key, under any name.
  restore  Undoes a revocation.

KEY is a fingerprint, a file of KEY records, or a DNS name. A name stands for the
keys that it has now. Given a name, revoke skips a key that belongs to the proxy
or to another name.

Give it the same flags or SIG0PROXY_ variables as the proxy. It needs those of the
store, which are listed below. To revoke a name, it also needs the upstream, where it
finds the name's KEY records. If a proxy is running on the state file, --state-dir
is enough. With a state file, run this as root or as the proxy's user.

Examples:
  sig0proxy keys --state-dir /var/lib/sig0proxy hosts.example.test
  sig0proxy keys revoke --state-dir /var/lib/sig0proxy laptop.hosts.example.test

Exit codes:
  0  success
  1  the store failed, the key was not found, or a key of the name may still work
  2  a bad setting or command line
`

func runKeys(ctx context.Context, std stdio, args []string) error {
	flags, out := newFlagSet(std, "keys", keysUsage), keys.Output{Results: std.out, Notes: std.err}
	var req control.KeyRequest
	flags.BoolVar(&out.JSON, "json", false, "print each key as a line of JSON")
	flags.BoolVar(&req.Force, "force", false, "revoke a fingerprint that the store does not know")
	values := config.FromEnvironment(os.Environ())
	values.AddStoreFlags(flags)
	words, err := parseFlags(flags, args)
	if err != nil {
		return err
	}
	verb := "list"
	if len(words) > 0 && (words[0] == verb || words[0] == control.VerbRevoke || words[0] == control.VerbRestore) {
		verb, words = words[0], words[1:]
	}
	settings, err := values.ParseStore()
	switch {
	case err != nil:
		return exit.Usagef("%w", err)
	case len(words) > 1, len(words) == 0 && verb != "list":
		return exit.Usagef("give list, revoke or restore, and one file, fingerprint or name")
	case req.Force && verb != control.VerbRevoke:
		return exit.Usagef("only revoke takes --force")
	case !settings.HasLastingStore():
		return exit.Usagef("there is no store to look in; give the proxy's --state-dir, or its Redis in --replay-store. " +
			"If the proxy has neither, it cannot remember a revocation; restart it with SIG0PROXY_STATE_DIR")
	case len(words) == 1:
		if req.KeySelector, err = keys.Select(words[0]); err != nil {
			return err
		}
	}
	return admin.With(ctx, settings, func(store control.Admin) error {
		if verb == "list" {
			return keys.List(ctx, out, store, req.KeySelector)
		}
		return keys.Change(ctx, out, keys.WithUpstream(store, values), verb, req)
	})
}
