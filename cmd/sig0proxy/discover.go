package main

import (
	"cmp"
	"flag"
	"fmt"
	"net"

	"github.com/sig0proxy/sig0proxy/internal/command/client"
	"github.com/sig0proxy/sig0proxy/internal/command/register"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

const systemResolvConf = "/etc/resolv.conf"

// discoveryFlags are those of "register --discover".
type discoveryFlags struct {
	on         bool
	search     []wire.Name
	resolvConf string
	// findDomain means that NAME has none.
	findDomain bool
}

func (f *discoveryFlags) define(fs *flag.FlagSet) {
	fs.BoolVar(&f.on, "discover", false, "find the registrar in the DNS; SERVER is then the resolver")
	fs.Func("search", "`DOMAIN` to ask for the registration domain; may be repeated\n(default the search list, and this machine's subnets)", func(text string) error {
		domain, err := wire.ParseName(text)
		f.search = append(f.search, domain)
		return err
	})
	fs.StringVar(&f.resolvConf, "resolv-conf", "", "`FILE` of the resolvers and the search list (default "+systemResolvConf+", unless there is a SERVER)")
}

// discover has the requester find its registrar, and reach it with c's keys and checks.
func (f *registerFlags) discover(c *client.Client, resolvers *clientFlags) (err error) {
	r := &f.requester
	d := &register.Discovery{
		Client: c, Warnings: r.Warnings,
		Network: func() (register.Network, error) { return f.discovery.network(resolvers) },
	}
	r.Send, r.Addresses = d.Send, d.Facing
	if f.discovery.findDomain {
		r.FindDomain = d.FindDomain
		return nil
	}
	d.Domain, err = wire.ParseName(r.Host.Domain)
	return err
}

// network asks the system for what the flags leave out.
func (f *discoveryFlags) network(resolvers *clientFlags) (n register.Network, err error) {
	if f.resolvConf != "" || resolvers.server.Host == "" {
		if n, err = register.ReadResolvConf(cmp.Or(f.resolvConf, systemResolvConf)); err != nil {
			return n, fmt.Errorf("%w; --discover needs a resolver, from --resolv-conf or as @SERVER", err)
		}
	}
	if resolvers.server.Host != "" {
		n.Resolvers = []client.Server{resolvers.server}
	}
	for i, server := range n.Resolvers {
		n.Resolvers[i] = resolvers.resolve(server)
	}
	if len(f.search) > 0 {
		n.Domains = f.search
	} else if addresses, err := net.InterfaceAddrs(); err == nil { // A sandbox may forbid it.
		n.Domains = append(n.Domains, register.SubnetDomains(addresses)...)
	}
	return n, nil
}
