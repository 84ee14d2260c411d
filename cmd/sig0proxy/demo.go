package main

import (
	"context"

	"github.com/sig0proxy/sig0proxy/internal/command/demo"
	"github.com/sig0proxy/sig0proxy/internal/command/exit"
)

const demoUsage = `Usage: sig0proxy demo [--once]

Makes keys, starts a sidecar and a gateway before a small zone, all on loopback,
and shows hop by hop a query, a signed update, a rejected forgery, and a name that
is taken, defended and expires. It then stays up, and prints dig and nsupdate lines
to try. It ignores SIG0PROXY_ settings.

Exit codes: 0, or 1 if a step of the tour fails.
`

func runDemo(ctx context.Context, std stdio, args []string) error {
	flags := newFlagSet(std, "demo", demoUsage)
	once := flags.Bool("once", false, "exit after the tour")
	if err := parseOnlyFlags(flags, args); err != nil {
		return err
	}
	if err := demo.Run(ctx, std.out, *once); err != nil {
		return exit.Errorf(exit.Failure, "%w", err) // Whatever the status of the tour's own client.
	}
	return nil
}
