package main

import (
	"context"
	"errors"
	"flag"
	"os"
	"os/signal"
	"syscall"

	"github.com/sig0proxy/sig0proxy"
	"github.com/sig0proxy/sig0proxy/internal/command/exit"
	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
)

const serveUsage = `Usage: sig0proxy [serve] [FLAGS]

Runs the proxy. SIGHUP reloads its keys, policy and certificates. SIGTERM stops it,
after the requests in progress have finished.

Each flag is also an environment variable. For example, --upstream-sign is
SIG0PROXY_UPSTREAM_SIGN. If you give both, the flag wins. Separate the items of a
list with commas.

Routes and token issuers have variables, but no flags. Their names begin with
SIG0PROXY_ROUTES_0_ and SIG0PROXY_ISSUERS_0_. See docs/reference/settings.md.

Example, which accepts SIG(0) updates for a server that knows only TSIG:
  sig0proxy --upstream 127.0.0.1:53 --upstream-tsig-key gateway.key --state-dir state \
    --key-zones hosts.example.test --policy 'grant *.hosts.example.test self . A AAAA;'

Exit codes:
  0  it was stopped by a signal
  1  it could not start
  2  a bad setting or command line
`

func runServe(ctx context.Context, std stdio, args []string) error {
	values, err := readSettings(newFlagSet(std, "serve", serveUsage), args)
	if err != nil {
		return err
	}
	// By default SIGHUP kills, so it is caught before the listeners open.
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)
	signal.Ignore(syscall.SIGPIPE) // The log's reader may go away.

	s, err := sig0proxy.Start(sig0proxy.Config{Settings: values, Log: std.err, Version: versionString(), LimitMemory: true})
	if errors.Is(err, sig0proxy.ErrSettings) {
		return exit.Usagef("%w", err)
	} else if err != nil {
		return err
	}
	for {
		select {
		case <-hangups:
			_ = s.Reload() // It is in the log.
		case <-ctx.Done():
			s.Shutdown()
			return nil
		}
	}
}

// readSettings reads the environment, and then the flags.
func readSettings(flags *flag.FlagSet, args []string) (config.Values, error) {
	values := config.FromEnvironment(os.Environ())
	values.AddFlags(flags)
	if err := parseOnlyFlags(flags, args); err != nil {
		return nil, err
	}
	if !values.Has("LISTEN") { // The library has no default for it.
		values["LISTEN"] = flags.Lookup("listen").DefValue
	}
	return values, nil
}
