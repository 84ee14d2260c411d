package main

import (
	"context"
	"flag"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"

	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
	"github.com/sig0proxy/sig0proxy/internal/daemon/memlimit"
	"github.com/sig0proxy/sig0proxy/internal/daemon/server"
)

const serveUsage = `Usage: sig0proxy [serve] [FLAGS]

Runs the proxy. Each flag is also an environment variable: --upstream-sign is
SIG0PROXY_UPSTREAM_SIGN. A flag wins over its variable. Lists are comma-separated.

Routes are variables only: SIG0PROXY_ROUTES_0_ZONES, SIG0PROXY_ROUTES_0_ONLY, and
SIG0PROXY_ROUTES_0_UPSTREAM with its own _SIGN, _TSIG_KEY, _SIGNER and so on.

SIGHUP reloads keys, policy and certificates. SIGTERM stops gracefully.

Example: SIG(0) updates in front of a server that knows only TSIG
  sig0proxy --upstream 127.0.0.1:53 --upstream-tsig-key gateway.key \
    --key-zones example.test --policy 'grant *.hosts.example.test self . A AAAA;'

Exit codes: 0 after a graceful stop, 1 if it cannot start, 2 for a bad setting.
`

func runServe(ctx context.Context, std stdio, args []string) error {
	settings, err := parseSettings(newFlagSet(std, "serve", serveUsage), args)
	if err != nil {
		return err
	}
	// SIGHUP is caught before any client can know of us: by default it kills.
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)

	log := settings.Logger(std.err)
	if limit := memlimit.Find(os.DirFS("/")); limit > 0 && os.Getenv("GOMEMLIMIT") == "" {
		// The rest is for the program itself and the kernel's socket buffers.
		debug.SetMemoryLimit(limit / 8 * 5)
		log.Info().Int64("bytes", limit).Msg("following the container's memory limit")
	}
	s, err := server.Start(settings, log, versionString())
	if err != nil {
		return err
	}
	for {
		select {
		case <-hangups:
			s.Reload()
		case <-ctx.Done():
			s.Shutdown()
			return nil
		}
	}
}

// parseSettings reads the environment, and then the flags.
func parseSettings(flags *flag.FlagSet, args []string) (*config.Settings, error) {
	values := config.FromEnvironment(os.Environ())
	values.AddFlags(flags)
	if err := parseOnlyFlags(flags, args); err != nil {
		return nil, err
	}
	settings, err := values.Parse()
	if err != nil {
		return nil, usageErrorf("%w", err)
	}
	return settings, nil
}

// parseOnlyFlags is parseFlags for a command that takes no other arguments.
func parseOnlyFlags(flags *flag.FlagSet, args []string) error {
	rest, err := parseFlags(flags, args)
	if err == nil && len(rest) > 0 {
		return usageErrorf("%s takes only flags, each written --name VALUE or --name=VALUE", flags.Name())
	}
	return err
}
