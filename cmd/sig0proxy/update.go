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

func runUpdate(ctx context.Context, std stdio, args []string) error {
	s, e := &nsupdate.Session{In: std.in, Out: std.out, Err: std.err}, explain.Options{}
	fs := newFlagSet(std, "update", updateUsage)
	addClientFlags(fs, &s.Options)
	addTokenFlag(fs, &s.Options)
	addSignDataFlags(fs, &s.Options)
	explaining := addExplainFlags(fs, &e)
	fs.Func("zone", "`NAME` of the zone, where the script gives none (default found by an SOA query)", func(text string) (err error) {
		s.Zone, err = wire.ParseName(text)
		return err
	})
	addShort(fs, "t", "timeout")
	args, err := parseClientFlags(fs, &s.Options, args)
	switch {
	case err != nil:
		return err
	case len(args) > 1:
		return exit.Usagef("it takes one SCRIPT; a server is given as @SERVER")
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
	fs.Func("signer-key", "explain as if the KEY in `FILE` had signed, as keyscope rules need; may be repeated", appendTo(&o.KeyFiles))
	fs.Func("identity", "explain as for an issuer with this IDENTITY `TEMPLATE`: it names the bearer of\n--token-file, and a --signer in its domain has a token", func(text string) error {
		return o.Identity.UnmarshalText([]byte(text))
	})
	fs.Func("from", "explain as if it came from `ADDRESS`, over UDP unless --tcp is given", func(text string) error {
		from, err := netip.ParseAddr(text)
		if err != nil {
			return errors.New("expected an IP address, without a port or a prefix length")
		}
		o.From = from.Unmap()
		return nil
	})
	return fs.Bool("explain", false, "send nothing; say what --policy makes of each record")
}
