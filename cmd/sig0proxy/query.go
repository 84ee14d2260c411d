package main

import (
	"context"

	"github.com/sig0proxy/sig0proxy/internal/command/query"
)

const queryUsage = `
Usage: sig0proxy query [@SERVER] NAME [TYPE] [CLASS] [+OPTION...] [FLAGS]

Sends a query as dig does, signed if there is a key, and says who signed the
reply. TYPE may be AXFR or IXFR=SERIAL. SERVER is HOST[:PORT], and may begin with
tcp://, tls://, https:// or quic://; the default is 127.0.0.1:5300.

Options, each also with "no" before it:
  +tcp +tls +https +quic +short +dnssec +recurse +adflag +cdflag +edns
  +all +comments +question +answer +authority +additional +stats
and +bufsize=N, +timeout=SECONDS.

With --validate it checks the answer with DNSSEC, and shows the chain of trust.
With --simple-anchors it checks with Simple Secure DNS, and TYPE may be SXFR.

Exit codes: 0 NOERROR or NXDOMAIN, 1 local failure, 2 usage, 3 no reply,
4 no trusted reply or a bogus one, 5 another RCODE.

Examples:
  sig0proxy query www.example.test AAAA --trust gateway.key
  sig0proxy query @192.0.2.53 www.example.test --validate
  sig0proxy query @127.0.0.1 example.test AXFR -k transfer.key`

func runQuery(ctx context.Context, std stdio, args []string) error {
	q, err := parseQuery(std, args)
	if err != nil {
		return err
	}
	return q.Run(ctx)
}

func parseQuery(std stdio, args []string) (*query.Query, error) {
	q := query.New(std.out, std.err)
	fs := newFlagSet(std, "query", queryUsage)
	addClientFlags(fs, &q.Options)
	addTokenFlag(fs, &q.Options)
	fs.Func("name", "`NAME`, for one that looks like a type", q.SetName)
	fs.Func("type", "record `TYPE` (default A)", q.SetType)
	fs.Func("reverse", "ask for the PTR of an `ADDRESS`", q.SetReverse)
	fs.BoolVar(&q.Validate, "validate", false, "check the answer with DNSSEC, and show the chain of trust")
	fs.StringVar(&q.Anchors, "anchors", "", "`FILE` of DS or DNSKEY records for --validate (default the root's)")
	fs.StringVar(&q.SimpleAnchors, "simple-anchors", "", "prove the answer with Simple Secure DNS, from the anchors in `FILE`")
	fs.Func("owner-signed", "have --validate check owners' signatures in `DOMAIN`, and not DNSSEC; may be repeated", appendName(&q.OwnerSigned))
	fs.Func("owner-keys", "file or folder `PATH` of owners' KEYs to trust; may be repeated", appendTo(&q.OwnerKeys))
	addShort(fs, "q", "name")
	addShort(fs, "t", "type")
	addShort(fs, "x", "reverse")
	args, err := parseClientFlags(fs, &q.Options, args)
	if err != nil {
		return nil, err
	}
	return q, q.SetArguments(args)
}
