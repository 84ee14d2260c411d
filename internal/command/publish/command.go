package publish

import (
	"context"
	"io"
	"net/netip"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/command/client"
	"github.com/sig0proxy/sig0proxy/internal/command/exit"
	"github.com/sig0proxy/sig0proxy/internal/command/renew"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// KeyFile is the name of the key that is made if none is given.
const KeyFile = "publish.pem"

// Options are the command's flags.
type Options struct {
	Client client.Options
	// Dir is the folder of [KeyFile].
	Dir string
	// Zone is found by asking, if it is empty.
	Zone          wire.Name
	Addresses     []netip.Addr
	Outside, Once bool
	// Lease is what to ask for.
	Lease         renew.Lease
	TTL, Interval time.Duration
	// Out gets the results, and Warnings the failures that are tried again.
	Out, Warnings io.Writer
}

// Run is the command: it publishes a name's addresses, and keeps them current until ctx ends.
func Run(ctx context.Context, name wire.Name, o Options) error {
	if err := o.check(name); err != nil {
		return err
	}
	o.Client.TCP = true // A claim and the address query both need a stream.
	c, err := o.Client.NewHostClient(client.OwnKey{Dir: o.Dir, File: KeyFile, Name: name.String(), Notices: o.Warnings})
	if err != nil {
		return err
	}
	if err := c.CheckOptions(); err != nil {
		return err
	}
	if o.Outside && len(c.Trusted) == 0 && c.TSIG == nil && !c.Server.Transport.Encrypted() {
		return exit.Usagef("--outside needs a reply that can be checked; add --trust with the gateway's KEY, or give a tls://, https:// or quic:// server")
	}
	p := &publisher{Options: o, name: name, client: c}
	loop := renew.Loop{
		Name: name.String, Addresses: renew.Facing(c.Server.Host), Send: p.publish, Withdraw: p.withdraw,
		// A host that is back on a network should not wait longer than one that has moved.
		Interval: o.Interval, LongestPause: o.Interval, Warnings: o.Warnings,
	}
	switch {
	case o.Outside:
		loop.Addresses = p.outsideAddress
	case len(o.Addresses) > 0:
		loop.Addresses = renew.Fixed(o.Addresses...)
	}
	if o.Once {
		return loop.Once(ctx)
	}
	return loop.Run(ctx)
}

func (o *Options) check(name wire.Name) error {
	switch {
	case name == wire.Root || name.Parent() == wire.Root:
		return exit.Usagef("give the whole NAME, such as laptop.hosts.example.test")
	case o.Zone != "" && !name.Within(o.Zone):
		return exit.Usagef("%s is not in the zone %s", name, o.Zone)
	case o.Lease.Records < time.Second || o.TTL < time.Second || o.Interval < time.Second:
		return exit.Usagef("--lease, --ttl and --interval must be 1s or more")
	case !o.Lease.KeyFits():
		return renew.ErrKeyLease
	case o.Outside && len(o.Addresses) > 0:
		return exit.Usagef("give --outside or --address, not both")
	case o.Dir != "" && (len(o.Client.Keys) > 0 || o.Client.TSIG != "" || o.Client.TokenFile != ""):
		return exit.Usagef("--dir is used only if you give no key; leave it out")
	}
	return nil
}
