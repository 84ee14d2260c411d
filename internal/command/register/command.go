package register

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/command/client"
	"github.com/sig0proxy/sig0proxy/internal/command/exit"
	"github.com/sig0proxy/sig0proxy/internal/command/renew"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// KeyFile is the name of the key in its folder. One key serves all of a device's names
// (RFC 9665, 3.2.5.1).
const KeyFile = "register.pem"

// SystemResolvConf is where the resolvers come from by default.
const SystemResolvConf = "/etc/resolv.conf"

// Options are the command's flags.
type Options struct {
	Client client.Options
	// Requester has the flags that are its own fields. [Run] fills in the rest.
	Requester Requester
	Addresses []netip.Addr
	Services  []Service
	// Dir is the folder of [KeyFile].
	Dir                 string
	Once, Withdraw, UDP bool

	Discover   bool
	Search     []wire.Name
	ResolvConf string
}

// Run is the command: it registers a name, keeps it or withdraws it.
func Run(ctx context.Context, name string, o *Options) error {
	if err := o.check(name); err != nil {
		return err
	}
	err := o.connect(name)
	r := &o.Requester
	switch {
	case err != nil:
		return err
	case o.Withdraw:
		return r.Withdraw(ctx)
	case o.Once:
		err = r.Register(ctx)
	default:
		err = r.Run(ctx)
	}
	if errors.Is(err, renew.ErrTaken) && !r.Rename {
		return fmt.Errorf("%w; choose another name, or add --rename", err)
	}
	return err
}

func (o *Options) check(name string) (err error) {
	switch r := &o.Requester; {
	case r.Lease.Records < time.Second || r.TTL < time.Second:
		return exit.Usagef("--lease and --ttl must be 1s or more; --withdraw removes a registration")
	case !r.Lease.KeyFits():
		return renew.ErrKeyLease
	case o.Withdraw && r.Rename:
		return exit.Usagef("--withdraw needs the name as it was registered; leave out --rename")
	case o.Once && r.Release && !o.Withdraw:
		return exit.Usagef("--once withdraws nothing; to free a name, use --withdraw --release")
	case o.UDP && (o.Client.TCP || o.Client.Server.Transport != client.UDP):
		return exit.Usagef("--udp conflicts with the other transport that is given")
	case o.UDP && o.Discover:
		return exit.Usagef("a registrar that is discovered is reached over TLS or TCP; leave out --udp")
	case !o.Discover && (len(o.Search) > 0 || o.ResolvConf != ""):
		return exit.Usagef("--search and --resolv-conf need --discover")
	case len(o.Search) > 0 && !isLabel(name):
		return exit.Usagef("--search is only for a NAME of one label, and %q already has a domain", name)
	case o.Client.TSIG != "" || len(o.Client.Keys) > 1 || len(o.Client.Keys) == 1 && o.Dir != "":
		return exit.Usagef("a name belongs to one public key; give one --key, or --dir")
	}
	if o.Requester.Host, err = NewHost(name, o.Services...); err != nil {
		return exit.Usagef("%w", err)
	}
	return nil
}

func isLabel(name string) bool { return !strings.Contains(strings.TrimSuffix(name, "."), ".") }

// connect gives the requester its key, its server and its addresses.
func (o *Options) connect(name string) error {
	c, err := o.registrarClient()
	if err != nil {
		return err
	}
	r := &o.Requester
	r.Key, r.Send, r.Addresses = c.Keys[0], Through(c), renew.Facing(c.Server.Host)
	if o.Discover {
		d := &Discovery{Client: c, Warnings: r.Warnings, Network: o.network}
		r.Send, r.Addresses = d.Send, d.Facing
		if isLabel(name) {
			r.FindDomain = d.FindDomain
		} else {
			d.Domain, err = wire.ParseName(r.Host.Domain)
		}
	} else {
		err = c.CheckOptions()
	}
	if len(o.Addresses) > 0 {
		r.Addresses = renew.Fixed(o.Addresses...)
	}
	return err
}

// registrarClient changes a copy of the options, since with --discover they are the resolvers' too.
func (o *Options) registrarClient() (*client.Client, error) {
	registrar := o.Client
	registrar.TCP = !o.UDP // RFC 9665, 3.1.3: a datagram's source may be forged.
	c, err := registrar.NewHostClient(client.OwnKey{
		Dir: o.Dir, File: KeyFile, Name: o.Requester.Host.Name(), Notices: o.Requester.Warnings,
		MustExist: o.Withdraw, // A new key would have nothing to withdraw.
	})
	if err == nil && c.TSIG != nil {
		return nil, exit.Usagef("%s is a TSIG key, and a name belongs to a public key; leave out --key to have one made", registrar.Keys[0])
	}
	return c, err
}

// network asks the system for what the flags leave out.
func (o *Options) network() (n Network, err error) {
	if o.ResolvConf != "" || o.Client.Server.Host == "" {
		if n, err = ReadResolvConf(cmp.Or(o.ResolvConf, SystemResolvConf)); err != nil {
			return n, fmt.Errorf("%w; --discover needs a resolver, from --resolv-conf or as @SERVER", err)
		}
	}
	if o.Client.Server.Host != "" {
		n.Resolvers = []client.Server{o.Client.Server}
	}
	for i, server := range n.Resolvers {
		n.Resolvers[i] = o.Client.Resolve(server)
	}
	if len(o.Search) > 0 {
		n.Domains = o.Search
	} else if addresses, err := net.InterfaceAddrs(); err == nil { // A sandbox may forbid it.
		n.Domains = append(n.Domains, SubnetDomains(addresses)...)
	}
	return n, nil
}
