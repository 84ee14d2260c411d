package main

import (
	"context"
	"flag"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/command/exit"
	"github.com/sig0proxy/sig0proxy/internal/command/publish"
	"github.com/sig0proxy/sig0proxy/internal/command/renew"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

const publishUsage = `
Usage: sig0proxy publish NAME [@SERVER] [FLAGS]

Keeps the A and AAAA records of NAME at this host's address, as the host moves
between networks. When you stop it, it withdraws the records.

The gateway's policy must grant A and AAAA to the key, or have a claim rule. Under
a claim rule, publish takes NAME if it is free. Without --key, the first run makes
a key.

SERVER is HOST[:PORT], and may begin with tcp://, tls://, https:// or quic://.
The default is 127.0.0.1:5300.

Examples:
  sig0proxy publish laptop.hosts.example.test @192.0.2.53
  sig0proxy publish home.example.test @192.0.2.53 -k home.private --outside --trust gateway.key

Exit codes:
  0  success
  1  a local failure, such as a bad key file
  2  a bad command line
  3  no reply
  4  no trusted reply
  5  the server refused, or the name is taken
`

func runPublish(ctx context.Context, std stdio, args []string) error {
	o := publish.Options{Out: std.out, Warnings: std.err}
	fs := newFlagSet(std, "publish", publishUsage)
	addPublishFlags(fs, &o)
	args, err := parseClientFlags(fs, &o.Client, args)
	switch {
	case err != nil:
		return err
	case len(args) != 1:
		return exit.Usagef("give one NAME, such as laptop.hosts.example.test; write a server as @SERVER")
	}
	name, err := wire.ParseName(args[0])
	if err != nil {
		return exit.Usagef("%w", err)
	}
	return publish.Run(ctx, name, o)
}

func addPublishFlags(fs *flag.FlagSet, o *publish.Options) {
	addClientFlags(fs, &o.Client)
	addTokenFlag(fs, &o.Client)
	addSignDataFlags(fs, &o.Client)
	fs.Lookup("key").Usage += " (default: " + publish.KeyFile + " in --dir)"
	addHostFlags(fs, &o.Dir, &o.Addresses)
	fs.Func("zone", "`NAME` of the zone (default: ask the server)", func(text string) (err error) {
		o.Zone, err = wire.ParseName(text)
		return err
	})
	fs.BoolVar(&o.Outside, "outside", false, "publish the address that the gateway sees; use this behind NAT")
	fs.DurationVar(&o.Lease.Records, "lease", time.Hour, "ask for a lease of this `TIME` on the addresses")
	fs.DurationVar(&o.Lease.Key, "key-lease", 14*24*time.Hour, "ask for a lease of this `TIME` on a claimed name")
	fs.DurationVar(&o.TTL, "ttl", time.Minute, "`TIME` for which the records may be cached")
	fs.DurationVar(&o.Interval, "interval", renew.DefaultInterval, "`TIME` between checks of the address")
	fs.BoolVar(&o.Once, "once", false, "publish and exit; the addresses stay until their lease ends")
}
