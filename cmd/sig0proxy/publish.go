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

Keeps the A and AAAA records of NAME at this host's address as it moves between
networks, and withdraws them when it is stopped. The gateway's policy must grant
both types to the key, or have a claim rule; NAME is then claimed if it is free.
Without --key, a key is made on the first run. The default SERVER is 127.0.0.1:5300.

Exit codes: 0 done, 1 local failure, 2 usage, 3 no reply, 4 no trusted reply,
5 refused, or the name is taken.

Examples:
  sig0proxy publish laptop.hosts.example.test @192.0.2.53
  sig0proxy publish home.example.test @192.0.2.53 -k home.private --outside --trust gateway.key`

func runPublish(ctx context.Context, std stdio, args []string) error {
	o := publish.Options{Out: std.out, Warnings: std.err}
	fs := newFlagSet(std, "publish", publishUsage)
	addPublishFlags(fs, &o)
	args, err := parseClientFlags(fs, &o.Client, args)
	switch {
	case err != nil:
		return err
	case len(args) != 1:
		return exit.Usagef("it takes one NAME, such as laptop.hosts.example.test; a server is given as @SERVER")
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
	fs.Lookup("key").Usage += " (default " + publish.KeyFile + " in --dir)"
	fs.Lookup("tcp").Usage = "use TCP, which is the default"
	fs.StringVar(&o.Dir, "dir", "", "`FOLDER` of the key (default systemd's STATE_DIRECTORY, else sig0proxy in the user's configuration)")
	fs.Func("zone", "`NAME` of the zone (default found by asking the server)", func(text string) (err error) {
		o.Zone, err = wire.ParseName(text)
		return err
	})
	fs.Func("address", "`ADDRESS` to publish; may be repeated (default the one that reaches the server)", appendAddress(&o.Addresses))
	fs.BoolVar(&o.Outside, "outside", false, "publish the address that the gateway sees, as from behind NAT")
	fs.DurationVar(&o.Lease.Records, "lease", time.Hour, "`TIME` to ask for the addresses")
	fs.DurationVar(&o.Lease.Key, "key-lease", 14*24*time.Hour, "`TIME` to ask for a name that is claimed")
	fs.DurationVar(&o.TTL, "ttl", time.Minute, "`TIME` for which the records may be cached")
	fs.DurationVar(&o.Interval, "interval", renew.DefaultInterval, "`TIME` between checks of the address")
	fs.BoolVar(&o.Once, "once", false, "publish and exit; the addresses stay for their lease")
	addShort(fs, "a", "address")
	addShort(fs, "K", "dir")
}
