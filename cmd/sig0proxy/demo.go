package main

import (
	"context"

	"github.com/sig0proxy/sig0proxy/internal/command/demo"
	"github.com/sig0proxy/sig0proxy/internal/command/exit"
)

const demoUsage = `Usage: sig0proxy demo [--once]

Shows the proxy at work. It starts a sidecar, a gateway and a small zone on
loopback, and sends them a query, a signed update and a forged update. Then a key
takes a name, keeps it against another key, and lets it expire.

The demo then stays up, and prints dig and nsupdate commands for you to try.
It makes its own keys, and ignores SIG0PROXY_ variables.

Example:
  sig0proxy demo --once

Exit codes:
  0  success
  1  a step of the demo failed
`

func runDemo(ctx context.Context, std stdio, args []string) error {
	flags := newFlagSet(std, "demo", demoUsage)
	once := flags.Bool("once", false, "exit after the last step")
	if err := parseOnlyFlags(flags, args); err != nil {
		return err
	}
	if err := demo.Run(ctx, std.out, *once); err != nil {
		return exit.Errorf(exit.Failure, "%w", err) // Whatever the status of the tour's own client.
	}
	return nil
}
