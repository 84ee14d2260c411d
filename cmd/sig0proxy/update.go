package main

import (
	"context"
	"errors"
	"flag"
	"net/netip"

	"github.com/sig0proxy/sig0proxy/internal/command/exit"
	"github.com/sig0proxy/sig0proxy/internal/command/explain"
	"github.com/sig0proxy/sig0proxy/internal/command/nsupdate"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

const updateUsage = `
Usage: sig0proxy update [@SERVER] [SCRIPT] [FLAGS]

Sends the updates in an nsupdate script, and says who signed each reply. With --key,
it signs the updates. Without SCRIPT, it reads standard input.

SERVER is HOST[:PORT], and may begin with tcp://, tls://, https:// or quic://.
The default is 127.0.0.1:5300.

With --explain, it sends nothing. It says which rule of --policy decides each record.

Lines of a script:
  server HOST [PORT]
  zone NAME
  class CLASS
  ttl SECONDS
  key ALGORITHM:NAME SECRET
  lease SECONDS [KEY-SECONDS]
  [prereq] nxdomain|yxdomain NAME
  [prereq] nxrrset|yxrrset NAME TYPE [DATA]
  [update] add NAME [TTL] TYPE DATA
  [update] delete NAME [TYPE [DATA]]
  send (or a blank line)
  show, answer, quit
  ; comment

Examples:
  printf 'add host.example.test 60 A 192.0.2.1\nsend\n' | sig0proxy update -k host.private
  sig0proxy update --explain --policy policy.conf --signer host.example.test --zone example.test changes.txt

Exit codes:
  0  every update got NOERROR
  1  a local failure, such as a bad key file or script
  2  a bad command line
  3  no reply
  4  no trusted reply
  5  an update was refused
  6  with --explain, the verdict depends on the records in the zone
`

func runUpdate(ctx context.Context, std stdio, args []string) error {
	s, e := &nsupdate.Session{In: std.in, Out: std.out, Err: std.err}, explain.Options{}
	fs := newFlagSet(std, "update", updateUsage)
	addClientFlags(fs, &s.Options)
	addTokenFlag(fs, &s.Options)
	addSignDataFlags(fs, &s.Options)
	explaining := addExplainFlags(fs, &e)
	fs.Func("zone", "`NAME` of the zone, if the script gives none (default: ask the server)", func(text string) (err error) {
		s.Zone, err = wire.ParseName(text)
		return err
	})
	addShort(fs, "t", "timeout")
	args, err := parseClientFlags(fs, &s.Options, args)
	switch {
	case err != nil:
		return err
	case len(args) > 1:
		return exit.Usagef("give at most one SCRIPT; write a server as @SERVER")
	case *explaining && e.PolicyFile == "":
		return exit.Usagef("--explain needs --policy FILE")
	case !*explaining && (e.PolicyFile != "" || e.From.IsValid() || e.Identity.Domain() != "" || len(e.Signers)+len(e.KeyFiles) > 0):
		return exit.Usagef("--policy, --signer, --signer-key, --identity and --from need --explain; without it the update would be sent")
	}
	script := "-"
	if len(args) == 1 {
		script = args[0]
	}
	if err := s.Load(ctx, script); err != nil {
		return err
	}
	if *explaining {
		return explain.Run(ctx, s, e)
	}
	return s.Run(ctx)
}

func addExplainFlags(fs *flag.FlagSet, o *explain.Options) (enabled *bool) {
	fs.StringVar(&o.PolicyFile, "policy", "", "policy `FILE` for --explain")
	fs.Func("signer", "explain as if `NAME` had signed; may be repeated", appendName(&o.Signers))
	fs.Func("signer-key", "explain as if the KEY in `FILE` had signed; keyscope rules need this; may be repeated", appendTo(&o.KeyFiles))
	fs.Func("identity", "explain as if the gateway had an issuer with this IDENTITY `TEMPLATE`; use it with --token-file, or give a token's name with --signer", func(text string) error {
		return o.Identity.UnmarshalText([]byte(text))
	})
	fs.Func("from", "explain as if the update came from `ADDRESS`, over UDP unless you give --tcp", func(text string) error {
		from, err := netip.ParseAddr(text)
		if err != nil {
			return errors.New("expected an IP address, without a port or a prefix length")
		}
		o.From = from.Unmap()
		return nil
	})
	return fs.Bool("explain", false, "send nothing; say which rule of --policy decides each record")
}
