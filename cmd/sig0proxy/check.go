package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/sig0proxy/sig0proxy/internal/command/check"
	"github.com/sig0proxy/sig0proxy/internal/command/exit"
	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
)

const checkUsage = `Usage: sig0proxy check [--zone NAME] [--unpublished] [--offline] [FLAGS]

Tests the settings that serve would run with, and says what to fix: the files and
the policy, the replay store, the published host KEY, and for each upstream whether
it is reachable, verifies our signature, takes our updates, signs its replies and
has a good clock. It changes nothing, and can run beside the proxy.

Exit codes: 0 if nothing fails, 1 if something does, 2 for a bad setting.
`

func runCheck(ctx context.Context, std stdio, args []string) error {
	var o check.Options
	flags := newFlagSet(std, "check", checkUsage)
	flags.Func("zone", "`names` of zones to send an empty update to (default: a guess from the settings)",
		func(text string) error { return (*config.Names)(&o.Zones).UnmarshalText([]byte(text)) })
	flags.BoolVar(&o.Unpublished, "unpublished", false, "every peer pins the host key, so its KEY need not be in the DNS")
	flags.BoolVar(&o.Offline, "offline", false, "only load the settings, keys and policy; ask no server, and leave the state file alone")
	values, err := readSettings(flags, args)
	if err != nil {
		return err
	}
	settings, err := values.Parse()
	if errors.Is(err, config.ErrResolvConf) {
		return err
	} else if err != nil {
		return exit.Usagef("%w", err)
	}
	if failures := check.Run(ctx, std.out, settings, o); failures > 0 {
		return fmt.Errorf("%d of the checks failed", failures)
	}
	return nil
}
