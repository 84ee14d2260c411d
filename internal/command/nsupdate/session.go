package nsupdate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/sig0proxy/sig0proxy/internal/command/client"
	"github.com/sig0proxy/sig0proxy/internal/command/exit"
	"github.com/sig0proxy/sig0proxy/internal/format/textfile"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// A Session is one run of a script.
type Session struct {
	client.Options
	// Zone is for updates that the script gives none.
	Zone     wire.Name
	In       io.Reader
	Out, Err io.Writer

	// File and Steps are set by [Session.Load].
	File  string
	Steps []Step
	base  *client.Client
}

// Load reads the keys, and then the script at path. For "-" that is standard input.
func (s *Session) Load(ctx context.Context, path string) (err error) {
	if s.base, err = s.NewClient(); err != nil {
		return err
	}
	var text string
	if path == "-" {
		s.File = "stdin"
		text, err = s.readInput(ctx)
	} else {
		s.File = path
		text, err = textfile.Read(path)
	}
	if err != nil {
		return err
	}
	s.Steps, err = Parse(s.File, text)
	for i := range s.Steps {
		s.Steps[i].Zone = cmp.Or(s.Steps[i].Zone, s.Zone)
	}
	return err
}

// readInput returns when ctx ends. The read itself cannot be interrupted, and ends with the process.
func (s *Session) readInput(ctx context.Context) (string, error) {
	if isTerminal(s.In) {
		fmt.Fprintln(s.Err, "Type the script, and end it with Ctrl-D. Nothing is sent until then.")
	}
	var text string
	done := make(chan error, 1)
	go func() {
		var err error
		text, err = textfile.Decode(s.File, s.In)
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

// ClientFor lets the script's server and key override those of the options.
func (s *Session) ClientFor(step Step) *client.Client {
	c := *s.base
	c.Server = s.Resolve(step.Server)
	if step.Key != nil {
		c.Keys, c.TSIG = nil, step.Key
	}
	return &c
}

// Run sends the updates. It goes on after a refusal, as nsupdate does, but not after an update whose
// outcome is unknown.
func (s *Session) Run(ctx context.Context) error {
	for _, step := range s.Steps {
		if err := s.ClientFor(step).CheckOptions(); err != nil && step.Action == Send {
			return err
		}
	}
	var (
		last          *client.Reply
		sent, refused int
	)
	for _, step := range s.Steps {
		switch {
		case step.Action == Show:
			fmt.Fprintln(s.Out, "Outgoing update query:")
			client.Print(s.Out, step.Message())
		case step.Action == Answer && last != nil:
			fmt.Fprintln(s.Out, "Answer:")
			last.Print(s.Out, client.All)
		case step.Action == Send:
			var err error
			if last, err = s.send(ctx, step); err != nil {
				return &textfile.Error{File: s.File, Line: step.Line, Err: err}
			}
			sent++
			if last.Err() != nil {
				refused++
			}
		}
	}
	if sent == 0 {
		fmt.Fprintf(s.Err, "%s: there is no update to send\n", s.File)
	}
	if refused > 0 {
		return exit.Errorf(exit.Refused, "%d of %d updates failed", refused, sent)
	}
	return nil
}

// send sends one update, and prints its outcome if that is known.
func (s *Session) send(ctx context.Context, step Step) (reply *client.Reply, err error) {
	c := s.ClientFor(step)
	if step.Zone == "" {
		if step.Zone, err = c.FindZone(ctx, step.NameInZone(), step.Class); err != nil {
			return nil, fmt.Errorf(`finding the zone of %s: %w; add a "zone" line to name it`, step.NameInZone(), err)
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
		fmt.Fprintf(s.Err, "%s:%d: update failed: %s; reply %s\n", s.File, step.Line, reply.Status(), reply.Origin)
	default:
		fmt.Fprintf(s.Out, "update of %s: %s; reply %s\n", step.Zone, reply.Status(), reply.Origin)
	}
	return reply, nil
}
