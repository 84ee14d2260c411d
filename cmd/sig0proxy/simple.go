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

Prepares a zone for Simple Secure DNS. It does not use the network.

  sign    Prints the zone's proofs. Give them to the proxy in SIMPLE_PROOFS.
  anchor  Prints the zone's anchor. Give it to resolvers in SIMPLE_ANCHORS.

KEY is the file of an ED25519 key that has the zone's name.

Examples:
  sig0proxy keygen example.test --dir keys
  sig0proxy simple sign example.test.zone -k keys/Kexample.test.*.key > example.test.proofs
  sig0proxy simple anchor -k keys/Kexample.test.*.key >> simple.anchors`

func runSimple(_ context.Context, std stdio, args []string) error {
	var o simple.Options
	fs := newFlagSet(std, "simple", simpleUsage)
	fs.StringVar(&o.Key, "key", "", "`FILE` of the zone's key")
	fs.StringVar(&o.Origin, "origin", "", "the zone's `NAME` (default: the key's name)")
	fs.DurationVar(&o.Lifetime, "lifetime", 7*24*time.Hour, "`TIME` for which the proofs are valid, at most a week")
	fs.Func("child", "vouch for the keys of the child zone whose proofs are in `FILE`; may be repeated", appendTo(&o.Children))
	fs.StringVar(&o.Cross, "cross", "", "vouch for the other zones whose anchors are in `FILE`")
	fs.StringVar(&o.NextKey, "next-key", "", "`FILE` of the zone's next key, which signs from the date in --from")
	fs.Func("from", "`DATE` from which the next key signs, as 2030-01-31 or 2030-01-31T12:00:00Z", o.SetFrom)
	addShort(fs, "k", "key")
	words, err := parseFlags(fs, args)
	signs := len(words) == 2 && words[0] == "sign"
	switch {
	case err != nil:
		return err
	case !signs && (len(words) != 1 || words[0] != "anchor"):
		return exit.Usagef(`give "sign ZONEFILE" or "anchor"`)
	case o.Key == "":
		return exit.Usagef("give the zone's key with -k FILE")
	case !signs && (o.NextKey != "" || o.Cross != "" || o.Children != nil):
		return exit.Usagef("anchor takes only --key and --origin")
	case !signs:
		return simple.Anchor(std.out, o)
	}
	summary, err := simple.Sign(std.out, words[1], o)
	if err == nil {
		fmt.Fprintln(std.err, summary)
	}
	return err
}
