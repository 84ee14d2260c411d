package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/sig0proxy/sig0proxy/internal/command/client"
	"github.com/sig0proxy/sig0proxy/internal/command/nsupdate"
	"github.com/sig0proxy/sig0proxy/internal/format/textfile"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

const updateUsage = `
Usage: sig0proxy update [@SERVER] [SCRIPT] [FLAGS]

Sends the updates in an nsupdate script, signed if there is a key, and says who
signed each reply. The script is a file, or standard input. SERVER is HOST[:PORT],
and may begin with tcp://, tls://, https:// or quic://; the default is 127.0.0.1:5300.

With --explain it sends nothing, and says which rule of a policy decides each record.

Script:
  server HOST [PORT]    zone NAME    class CLASS    ttl SECONDS    key ALG:NAME SECRET
  [prereq] nxdomain|yxdomain NAME    [prereq] nxrrset|yxrrset NAME TYPE [DATA]
  [update] add NAME [TTL] TYPE DATA  [update] delete NAME [TYPE [DATA]]
  lease SECONDS [KEY-SECONDS]
  show    send (or a blank line)    answer    quit    ; comment

Exit codes: 0 all NOERROR, 1 local failure, 2 usage, 3 no reply, 4 no trusted reply,
5 refused, 6 (--explain) it depends on what the zone holds.

Examples:
  printf 'add host.example.test 60 A 192.0.2.1\nsend\n' | sig0proxy update -k host.private
  sig0proxy update --explain --policy policy.conf --signer host.example.test changes.txt`

// An updater runs one script.
type updater struct {
	clientFlags
	std stdio
	// zone is for updates that the script gives none.
	zone wire.Name
	// base is the client as the flags describe it.
	base  *client.Client
	file  string
	steps []nsupdate.Step
}

func runUpdate(ctx context.Context, std stdio, args []string) error {
	u, e := updater{std: std}, explainer{}
	fs := newFlagSet(std, "update", updateUsage)
	u.register(fs)
	e.register(fs)
	fs.Func("zone", "`NAME` of the zone, where the script gives none (default found by an SOA query)", func(s string) (err error) {
		u.zone, err = wire.ParseName(s)
		return err
	})
	addShort(fs, "t", "timeout")
	args, err := u.parse(fs, args)
	switch {
	case err != nil:
		return err
	case len(args) > 1:
		return usageErrorf("it takes one SCRIPT; a server is given as @SERVER")
	}
	if err := e.checkUsage(); err != nil {
		return err
	}
	if u.base, err = u.client(); err != nil {
		return err
	}
	if err := u.readScript(ctx, args); err != nil {
		return err
	}
	if e.enabled {
		return e.run(ctx, &u)
	}
	return u.run(ctx)
}

func (u *updater) readScript(ctx context.Context, args []string) (err error) {
	var text string
	if len(args) == 1 && args[0] != "-" {
		u.file = args[0]
		text, err = textfile.Read(u.file)
	} else {
		u.file = "stdin"
		text, err = readInput(ctx, u.std, u.file)
	}
	if err != nil {
		return err
	}
	u.steps, err = nsupdate.Parse(u.file, text)
	for i := range u.steps {
		u.steps[i].Zone = cmp.Or(u.steps[i].Zone, u.zone)
	}
	return err
}

// readInput gives up when ctx ends. Nothing can interrupt the read itself, which
// then ends with the process.
func readInput(ctx context.Context, std stdio, name string) (string, error) {
	if isTerminal(std.in) {
		fmt.Fprintln(std.err, "Type the script, and end it with Ctrl-D. Nothing is sent until then.")
	}
	var text string
	done := make(chan error, 1)
	go func() {
		var err error
		text, err = textfile.Decode(name, std.in)
		done <- err
	}()
	select {
	case err := <-done:
		return text, err
	case <-ctx.Done():
		return "", context.Cause(ctx)
	}
}

func isTerminal(r io.Reader) bool {
	f, ok := r.(*os.File)
	if !ok {
		return false
	}
	info, err := f.Stat()
	null, nullErr := os.Stat(os.DevNull)
	return err == nil && nullErr == nil && info.Mode()&os.ModeCharDevice != 0 && !os.SameFile(info, null)
}

// clientFor lets the script's server and key override those of the flags.
func (u *updater) clientFor(step nsupdate.Step) *client.Client {
	c := *u.base
	if c.Server = u.resolve(step.Server); step.Key != nil {
		c.Keys, c.TSIG = nil, step.Key
	}
	return &c
}

// run goes on after a refusal, as nsupdate does, but not after an update whose
// outcome is unknown.
func (u *updater) run(ctx context.Context) error {
	for _, step := range u.steps {
		if err := checkProtection(u.clientFor(step)); err != nil && step.Action == nsupdate.Send {
			return err
		}
	}
	var (
		last          *client.Reply
		sent, refused int
	)
	for _, step := range u.steps {
		switch {
		case step.Action == nsupdate.Show:
			fmt.Fprintln(u.std.out, "Outgoing update query:")
			client.Print(u.std.out, step.Message())
		case step.Action == nsupdate.Answer && last != nil:
			fmt.Fprintln(u.std.out, "Answer:")
			last.Print(u.std.out, client.All)
		case step.Action == nsupdate.Send:
			var err error
			if last, err = u.send(ctx, step); err != nil {
				return withExitCode(&textfile.Error{File: u.file, Line: step.Line, Err: err})
			}
			if sent++; last.Err() != nil {
				refused++
			}
		}
	}
	if sent == 0 {
		fmt.Fprintf(u.std.err, "%s: there is no update to send\n", u.file)
	}
	if refused > 0 {
		return exitError{fmt.Errorf("%d of %d updates failed", refused, sent), exitRefused}
	}
	return nil
}

// send sends one update, and prints its outcome if that is known.
func (u *updater) send(ctx context.Context, step nsupdate.Step) (reply *client.Reply, err error) {
	c := u.clientFor(step)
	if step.Zone == "" {
		if step.Zone, err = c.FindZone(ctx, step.Anchor(), step.Class); err != nil {
			return nil, fmt.Errorf(`finding the zone of %s: %w; a "zone" line saves this query`, step.Anchor(), err)
		}
	}
	request, err := step.Message().Pack()
	if err != nil {
		return nil, err
	}
	switch reply, err = c.Update(ctx, request); {
	case errors.Is(err, client.ErrNoReply), errors.Is(err, client.ErrUntrusted):
		return nil, fmt.Errorf("%w; whether the update was applied is not known", err)
	case err != nil:
		return nil, err
	case reply.Err() != nil:
		fmt.Fprintf(u.std.err, "%s:%d: update failed: %s; reply %s\n", u.file, step.Line, reply.Status(), reply.Origin)
	default:
		fmt.Fprintf(u.std.out, "update of %s: %s; reply %s\n", step.Zone, reply.Status(), reply.Origin)
	}
	return reply, nil
}
