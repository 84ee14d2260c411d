package main

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
)

func TestNoCommandCanPrintControls(t *testing.T) {
	const hostile = "\x1b[2J\u009b\u202e\xff"
	all := commands
	t.Cleanup(func() { commands = all })
	commands = []command{{name: "echo", run: func(_ context.Context, std stdio, _ []string) error {
		fmt.Fprintln(std.out, hostile)
		fmt.Fprintln(std.err, hostile)
		return errors.New(hostile)
	}}}
	var out strings.Builder
	run(t.Context(), stdio{out: &out, err: &out}, []string{"echo"})
	if strings.Count(out.String(), `\u001b[2J\u009b\u202e\ufffd`+"\n") != 3 {
		t.Errorf("got %q", out.String())
	}
}
