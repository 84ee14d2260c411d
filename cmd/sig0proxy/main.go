// Command sig0proxy is a DNS forwarder that verifies and makes SIG(0), SIGZERO
// and TSIG signatures, and the clients and tools that go with it.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"

	"github.com/sig0proxy/sig0proxy/internal/command/exit"
	"github.com/sig0proxy/sig0proxy/internal/format/printable"
)

// stdio is a command's standard streams.
type stdio struct {
	in       io.Reader
	out, err io.Writer
}

type command struct {
	name, summary string
	run           func(ctx context.Context, std stdio, args []string) error
}

var commands = []command{
	{"serve", "Run the proxy", runServe},
	{"demo", "Show the proxy at work, on loopback", runDemo},
	{"check", "Test the settings, keys and upstreams, and say what to fix", runCheck},
	{"keygen", "Make a key pair and print its KEY record", runKeygen},
	{"query", "Send a query, like dig, and check who signed the reply", runQuery},
	{"update", "Send updates, like nsupdate, or test them against a policy", runUpdate},
	{"register", "Register this host's name and services with an SRP registrar", runRegister},
	{"publish", "Keep a name at this host's address, as the host moves", runPublish},
	{"keys", "List, revoke or restore the keys that the proxy knows", runKeys},
	{"leases", "List or release the names that clients hold", runLeases},
	{"state", "Back up, restore or move the proxy's state", runState},
	{"simple", "Sign a zone for Simple Secure DNS, or print its anchor", runSimple},
	{"version", "Print the version", runVersion},
}

func main() {
	// quic-go would print a warning about socket buffers, as plain text among the log's JSON.
	_ = os.Setenv("QUIC_GO_DISABLE_RECEIVE_BUFFER_WARNING", "true") // It fails only for a bad name.
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // The second signal has its default effect.
	os.Exit(int(run(ctx, stdio{os.Stdin, os.Stdout, os.Stderr}, os.Args[1:])))
}

func run(ctx context.Context, std stdio, args []string) exit.Status {
	name, args := splitCommand(args)
	if name == "help" {
		printOverview(std.out)
		return exit.Success
	}
	i := slices.IndexFunc(commands, func(c command) bool { return c.name == name })
	if i < 0 {
		return report(std, "sig0proxy", exit.Usagef("there is no command %q", name))
	}
	safe := stdio{std.in, printable.Output(std.out), printable.Output(std.err)}
	if name != "serve" { // The log has its own filter, and must see whether it is on a terminal.
		std = safe
	}
	return report(safe, "sig0proxy "+name, commands[i].run(ctx, std, args))
}

func splitCommand(args []string) (name string, rest []string) {
	switch {
	case len(args) == 0:
		return "serve", nil
	case args[0] == "help" && len(args) > 1 && !isHelp(args[1]):
		return args[1], []string{"--help"}
	case isHelp(args[0]):
		return "help", nil
	case args[0] == "--version", args[0] == "-version":
		return "version", args[1:]
	case strings.HasPrefix(args[0], "-"):
		return "serve", args
	}
	return args[0], args[1:]
}

func report(std stdio, program string, err error) exit.Status {
	if err == nil || errors.Is(err, flag.ErrHelp) {
		return exit.Success
	}
	fmt.Fprintf(std.err, "%s: %v\n", program, err)
	status := exit.StatusOf(err)
	if status == exit.Usage {
		fmt.Fprintf(std.err, "Run \"%s --help\" for usage.\n", program)
	}
	return status
}

func printOverview(w io.Writer) {
	fmt.Fprint(w, `sig0proxy is a DNS forwarder that verifies and makes SIG(0), SIGZERO and TSIG signatures.

Usage: sig0proxy [COMMAND] [FLAGS]

Commands:
`)
	for _, c := range commands {
		fmt.Fprintf(w, "  %-10s%s\n", c.name, c.summary)
	}
	fmt.Fprint(w, "\nWithout a command, it runs the proxy. If you are new here, try \"sig0proxy demo --once\".\n"+
		"For a command's flags and examples, run \"sig0proxy COMMAND --help\".\n")
}
