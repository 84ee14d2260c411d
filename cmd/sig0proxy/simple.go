package main

import (
	"context"
	"fmt"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/command/exit"
	"github.com/sig0proxy/sig0proxy/internal/command/simple"
)

const simpleUsage = `
Usage: sig0proxy simple sign ZONEFILE -k KEY [FLAGS]
       sig0proxy simple anchor -k KEY

For Simple Secure DNS. sign prints the proofs of a zone, for SIMPLE_PROOFS. anchor
prints the line that a resolver needs, for SIMPLE_ANCHORS. Neither uses the network.
KEY is an ED25519 key that has the zone's name.

Examples:
  sig0proxy keygen example.test --dir keys
  sig0proxy simple sign example.test.zone -k keys/Kexample.test.*.key > example.test.proofs
  sig0proxy simple anchor -k keys/Kexample.test.*.key >> simple.anchors`

func runSimple(_ context.Context, std stdio, args []string) error {
	var o simple.Options
	fs := newFlagSet(std, "simple", simpleUsage)
	fs.StringVar(&o.Key, "key", "", "`FILE` of the zone's key")
	fs.StringVar(&o.Origin, "origin", "", "the zone's `NAME` (default the key's)")
	fs.DurationVar(&o.Lifetime, "lifetime", 7*24*time.Hour, "`TIME` for which the proofs are valid, at most a week")
	fs.Func("child", "vouch for a child zone's keys, from its proofs in `FILE`; may be repeated", appendTo(&o.Children))
	fs.StringVar(&o.Cross, "cross", "", "vouch for the other zones whose anchors are in `FILE`")
	fs.StringVar(&o.NextKey, "next-key", "", "`FILE` of the key that takes over at --from")
	fs.Func("from", "`DATE` from which the next key signs, as 2030-01-31 or 2030-01-31T12:00:00Z", o.SetFrom)
	addShort(fs, "k", "key")
	words, err := parseFlags(fs, args)
	signs := len(words) == 2 && words[0] == "sign"
	switch {
	case err != nil:
		return err
	case !signs && (len(words) != 1 || words[0] != "anchor"):
		return exit.Usagef(`it takes "sign ZONEFILE" or "anchor"`)
	case o.Key == "":
		return exit.Usagef("it needs the zone's key, as -k FILE")
	case !signs && (o.NextKey != "" || o.Cross != "" || o.Children != nil):
		return exit.Usagef("anchor takes one key, and only --key and --origin")
	case !signs:
		return simple.Anchor(std.out, o)
	}
	summary, err := simple.Sign(std.out, words[1], o)
	if err == nil {
		fmt.Fprintln(std.err, summary)
	}
	return err
}
