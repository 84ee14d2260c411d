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

Tests the proxy's settings, and prints a fix for each failure. Give it the same
flags or SIG0PROXY_ variables as the proxy. It changes nothing, so you can run it
while the proxy is running.

It tests the keys, the policy, the store and each upstream. An upstream must
answer, accept the proxy's signature and updates, and have the right time.

Example:
  sig0proxy check --zone example.test --upstream 127.0.0.1:53 --upstream-tsig-key gateway.key \
    --key-zones hosts.example.test --policy 'grant *.hosts.example.test self . A AAAA;'

Exit codes:
  0  no test failed
  1  a test failed
  2  a bad setting or command line
`

func runCheck(ctx context.Context, std stdio, args []string) error {
	var o check.Options
	flags := newFlagSet(std, "check", checkUsage)
	flags.Func("zone", "`NAMES` of the zones to test with an empty update (default: a guess from the settings)",
		func(text string) error { return (*config.Names)(&o.Zones).UnmarshalText([]byte(text)) })
	flags.BoolVar(&o.Unpublished, "unpublished", false, "do not look for the host key's KEY in the DNS, because every peer pins it")
	flags.BoolVar(&o.Offline, "offline", false, "only load the settings, keys and policy; do not contact a server or open the state file")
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
