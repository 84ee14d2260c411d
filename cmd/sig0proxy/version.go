package main

import (
	"context"
	"fmt"
	"runtime"
	"runtime/debug"

	"github.com/sig0proxy/sig0proxy/internal/command/exit"
)

// version is stamped by -ldflags "-X main.version=…".
var version string

// versionString returns the stamped version, or else the module's.
func versionString() string {
	if version != "" {
		return version
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "devel"
}

func runVersion(_ context.Context, std stdio, args []string) error {
	fs := newFlagSet(std, "version", "Usage: sig0proxy version\n\nPrints the version, and the Go release and platform that it was built with.")
	args, err := parseFlags(fs, args)
	switch {
	case err != nil:
		return err
	case len(args) > 0:
		return exit.Usagef("it takes no arguments")
	}
	_, err = fmt.Fprintf(std.out, "sig0proxy %s (%s %s/%s)\n", versionString(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
	return err
}
