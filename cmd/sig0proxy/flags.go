package main

import (
	"flag"
	"fmt"
	"slices"
	"strings"

	"github.com/sig0proxy/sig0proxy/internal/command/exit"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// newFlagSet returns flags for parseFlags. Help prints usage as it is, and then
// the flags.
func newFlagSet(std stdio, name, usage string) *flag.FlagSet {
	fs := flag.NewFlagSet(name, flag.ContinueOnError)
	fs.SetOutput(std.out)
	fs.Usage = func() {
		fmt.Fprintln(std.out, strings.TrimSpace(usage))
		printFlags(fs)
	}
	return fs
}

// A shortFlag is a one-letter name for another flag.
type shortFlag struct {
	flag.Value
	long string
}

func addShort(fs *flag.FlagSet, short, long string) {
	fs.Var(&shortFlag{fs.Lookup(long).Value, long}, short, "")
}

// appendTo makes a flag that may be repeated.
func appendTo(list *[]string) func(string) error {
	return func(text string) error {
		*list = append(*list, text)
		return nil
	}
}

// appendName is appendTo for domain names.
func appendName(list *[]wire.Name) func(string) error {
	return func(text string) error {
		name, err := wire.ParseName(text)
		*list = append(*list, name)
		return err
	}
}

func printFlags(fs *flag.FlagSet) {
	var flags []*flag.Flag
	shorts := map[string]string{}
	fs.VisitAll(func(f *flag.Flag) {
		if short, ok := f.Value.(*shortFlag); ok {
			shorts[short.long] = "-" + f.Name + ", "
		} else if f.Usage != "" {
			flags = append(flags, f)
		}
	})
	if len(flags) > 0 {
		fmt.Fprintln(fs.Output(), "\nFlags:")
	}
	for _, f := range flags {
		placeholder, usage := flag.UnquoteUsage(f)
		if !slices.Contains([]string{"", "false", "0", "0s"}, f.DefValue) {
			usage += " (default: " + f.DefValue + ")"
		}
		head := strings.TrimSpace(shorts[f.Name] + "--" + f.Name + " " + placeholder)
		fmt.Fprintf(fs.Output(), "  %s\n", head)
		for _, line := range wrap(usage) {
			fmt.Fprintf(fs.Output(), "        %s\n", line)
		}
	}
}

// wrap breaks a flag's description into lines that fit in 80 columns once they are indented.
func wrap(text string) (lines []string) {
	const width = 72
	for paragraph := range strings.Lines(text) {
		for i, word := range strings.Fields(paragraph) {
			if last := len(lines) - 1; i > 0 && len(lines[last])+1+len(word) <= width {
				lines[last] += " " + word
			} else {
				lines = append(lines, word)
			}
		}
	}
	return lines
}

func isHelp(arg string) bool { return arg == "-h" || arg == "-help" || arg == "--help" }

// parseFlags sets the flags in args, wherever they stand before a "--", and
// returns the other arguments. Unlike fs.Parse it quotes no value in its errors,
// since a value may be a secret.
func parseFlags(fs *flag.FlagSet, args []string) (positional []string, err error) {
	for len(args) > 0 {
		arg := args[0]
		args = args[1:]
		switch {
		case arg == "--":
			return append(positional, args...), nil
		case isHelp(arg):
			fs.Usage()
			return nil, flag.ErrHelp
		case arg == "-" || !strings.HasPrefix(arg, "-"):
			positional = append(positional, arg)
		default:
			if args, err = setFlag(fs, arg, args); err != nil {
				return nil, err
			}
		}
	}
	return positional, nil
}

// setFlag takes the flag's value from rest if it must, and returns what is left.
func setFlag(fs *flag.FlagSet, arg string, rest []string) ([]string, error) {
	spelled, value, hasValue := strings.Cut(arg, "=")
	f := fs.Lookup(strings.TrimPrefix(spelled[1:], "-"))
	if f == nil {
		spelled, _, _ = strings.Cut(spelled, ":") // As in -yhmac-sha256:name:secret.
		return nil, exit.Usagef("there is no flag %s", spelled)
	}
	if short, ok := f.Value.(*shortFlag); ok {
		f = fs.Lookup(short.long)
	}
	if b, ok := f.Value.(interface{ IsBoolFlag() bool }); ok && b.IsBoolFlag() && !hasValue {
		value, hasValue = "true", true
	}
	if !hasValue {
		if len(rest) == 0 {
			return nil, exit.Usagef("%s needs a value", spelled)
		}
		value, rest = rest[0], rest[1:]
	}
	if err := fs.Set(f.Name, value); err != nil {
		return nil, exit.Usagef("%s: %s", spelled, expectation(f, err))
	}
	return rest, nil
}

// expectation says what a value should be, where package flag says only "parse error".
func expectation(f *flag.Flag, err error) string {
	kind, _ := flag.UnquoteUsage(&flag.Flag{Value: f.Value})
	switch kind {
	case "int", "uint":
		return "expected a whole number"
	case "duration":
		return "expected a duration, such as 5s or 500ms"
	}
	return err.Error()
}

// parseOnlyFlags is parseFlags for a command that takes no other arguments.
func parseOnlyFlags(flags *flag.FlagSet, args []string) error {
	rest, err := parseFlags(flags, args)
	if err == nil && len(rest) > 0 {
		return exit.Usagef("%s takes only flags, each written --name VALUE or --name=VALUE", flags.Name())
	}
	return err
}
