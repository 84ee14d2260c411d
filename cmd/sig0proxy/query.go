package main

import (
	"context"

	"github.com/sig0proxy/sig0proxy/internal/command/query"
)

const queryUsage = `
Usage: sig0proxy query [@SERVER] NAME [TYPE] [CLASS] [+OPTION...] [FLAGS]

Sends a query, as dig does, and says who signed the reply. With --key, it signs
the query. The types AXFR and IXFR=SERIAL transfer a zone.

SERVER is HOST[:PORT], and may begin with tcp://, tls://, https:// or quic://.
The default is 127.0.0.1:5300.

With --validate, it checks the answer with DNSSEC, and shows the chain of trust.
With --simple-anchors, it checks with Simple Secure DNS, and TYPE may be SXFR.

Options, as in dig:
  +tcp +tls +https +quic +short +dnssec +recurse +adflag +cdflag +edns
  +all +comments +question +answer +authority +additional +stats
  +bufsize=N +timeout=SECONDS
To turn an option off, put "no" before it, as in +norecurse.

Examples:
  sig0proxy query www.example.test AAAA --trust gateway.key
  sig0proxy query @192.0.2.53 www.example.test --validate
  sig0proxy query @127.0.0.1 example.test AXFR -k transfer.key

Exit codes:
  0  NOERROR or NXDOMAIN
  1  a local failure, such as a bad key file
  2  a bad command line
  3  no reply
  4  no trusted reply, or a bogus answer
  5  any other RCODE
`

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
	fs.Func("name", "the `NAME` to ask for; use this if the name looks like a type", q.SetName)
	fs.Func("type", "record `TYPE` (default: A)", q.SetType)
	fs.Func("reverse", "ask for the PTR of an `ADDRESS`", q.SetReverse)
	fs.BoolVar(&q.Validate, "validate", false, "check the answer with DNSSEC, and show the chain of trust")
	fs.StringVar(&q.Anchors, "anchors", "", "`FILE` of DS or DNSKEY records for --validate (default: the root's)")
	fs.StringVar(&q.SimpleAnchors, "simple-anchors", "", "prove the answer with Simple Secure DNS, from the anchors in `FILE`")
	fs.Func("owner-signed", "with --validate, check the owners' signatures in `DOMAIN` instead of DNSSEC; may be repeated", appendName(&q.OwnerSigned))
	fs.Func("owner-keys", "trust the owners' KEYs in `PATH`, a file or folder; may be repeated", appendTo(&q.OwnerKeys))
	addShort(fs, "q", "name")
	addShort(fs, "t", "type")
	addShort(fs, "x", "reverse")
	args, err := parseClientFlags(fs, &q.Options, args)
	if err != nil {
		return nil, err
	}
	return q, q.SetArguments(args)
}
