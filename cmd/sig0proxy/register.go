package main

import (
	"context"
	"errors"
	"flag"
	"net/netip"
	"strings"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/command/client"
	"github.com/sig0proxy/sig0proxy/internal/command/exit"
	"github.com/sig0proxy/sig0proxy/internal/command/register"
)

const registerUsage = `
Usage: sig0proxy register NAME [@SERVER] [FLAGS]

Takes NAME at an SRP registrar (RFC 9665), and keeps its addresses and services
published. When you stop it, it withdraws them. The name belongs to a key, which
the first run makes.

NAME is a full name, or one label. The registrar puts one label in its own domain.
SERVER is HOST[:PORT], and may begin with tcp://, tls://, https:// or quic://.
The default is 127.0.0.1:5300.

With --discover, it finds the registrar in the DNS. If NAME is one label, it finds
the domain there too. SERVER is then the resolver to ask, and the default comes from
--resolv-conf. --trust, --tls-ca and --tls-name still apply to the registrar.

Put --instance, --subtype and --txt after the --service that they describe.

Examples:
  sig0proxy register lamp @192.0.2.53
  sig0proxy register lamp --discover
  sig0proxy register printer.iot.example.test @192.0.2.53 --address 192.0.2.7 \
    --service _ipp._tcp:631 --instance 'Front desk' --subtype _color --txt rp=ipp/print

Exit codes:
  0  success
  1  a local failure, such as a bad key file
  2  a bad command line
  3  no reply
  4  no trusted reply
  5  the registrar refused, or the name is taken
`

type registerFlags struct{ register.Options }

func runRegister(ctx context.Context, std stdio, args []string) error {
	var f registerFlags
	f.Requester.Out, f.Requester.Warnings = std.out, std.err
	fs := newFlagSet(std, "register", registerUsage)
	f.define(fs)
	args, err := parseClientFlags(fs, &f.Client, args)
	switch {
	case err != nil:
		return err
	case len(args) != 1:
		return exit.Usagef("give one NAME, such as lamp or lamp.iot.example.test; write a server as @SERVER")
	}
	return register.Run(ctx, args[0], &f.Options)
}

func (f *registerFlags) define(fs *flag.FlagSet) {
	addClientFlags(fs, &f.Client)
	fs.Lookup("key").Usage = "sign with the key in `FILE`: a key pair, a PEM key, agent:FILE or tpm:FILE (default: " + register.KeyFile + " in --dir)"
	fs.Lookup("tsig").Usage = "cannot be used here, because a registration needs a key pair"
	addHostFlags(fs, &f.Dir, &f.Addresses)
	fs.BoolVar(&f.UDP, "udp", false, "use UDP for a request of up to 512 bytes")
	fs.Func("service", "publish a service of `TYPE:PORT`, such as _http._tcp:80; may be repeated", f.addService)
	fs.Func("instance", "`NAME` that people see for the service (default: the host's label)",
		f.describe(func(s *register.Service, text string) { s.Instance = text }))
	fs.Func("subtype", "subtype `LABEL` of the service, such as _color; may be repeated",
		f.describe(func(s *register.Service, text string) { s.Subtypes = append(s.Subtypes, text) }))
	fs.Func("txt", "`KEY=VALUE` for the service's TXT record; may be repeated",
		f.describe(func(s *register.Service, text string) { s.TXT = append(s.TXT, text) }))

	r := &f.Requester
	fs.DurationVar(&r.Lease.Records, "lease", 2*time.Hour, "ask for a lease of this `TIME` on the records")
	fs.DurationVar(&r.Lease.Key, "key-lease", 14*24*time.Hour, "ask for a lease of this `TIME` on the name")
	fs.DurationVar(&r.TTL, "ttl", 2*time.Minute, "`TIME` for which the records may be cached")
	fs.BoolVar(&r.Rename, "rename", false, "if a name is taken, try NAME-2 and so on")
	fs.BoolVar(&r.Release, "release", false, "when withdrawing the records, also free the name")
	fs.BoolVar(&f.Once, "once", false, "register and exit; the records stay until their lease ends")
	fs.BoolVar(&f.Withdraw, "withdraw", false, "withdraw the records and exit")
	fs.BoolVar(&f.Discover, "discover", false, "find the registrar in the DNS; SERVER is then the resolver")
	fs.Func("search", "with --discover, look for the registration domain in `DOMAIN`; may be repeated (default: the search list, and this machine's subnets)", appendName(&f.Search))
	fs.StringVar(&f.ResolvConf, "resolv-conf", "", "with --discover, the `FILE` of the resolvers and the search list (default: "+register.SystemResolvConf+", unless you give a SERVER)")
	addShort(fs, "s", "service")
}

// addHostFlags is for the commands that publish this host's addresses. It follows addClientFlags.
func addHostFlags(fs *flag.FlagSet, dir *string, addresses *[]netip.Addr) {
	fs.Lookup("tcp").Usage = "use TCP, which is the default"
	fs.StringVar(dir, "dir", "", "`FOLDER` of the key (default: systemd's STATE_DIRECTORY, or else sig0proxy in your configuration folder)")
	fs.Func("address", "`ADDRESS` to publish; may be repeated (default: the address from which this host reaches the server)", appendAddress(addresses))
	addShort(fs, "a", "address")
	addShort(fs, "K", "dir")
}

// appendAddress is appendTo for the addresses of a host.
func appendAddress(list *[]netip.Addr) func(string) error {
	return func(text string) error {
		addr, err := netip.ParseAddr(text)
		addr = addr.Unmap()
		if err != nil || addr.Zone() != "" || addr.IsUnspecified() || addr.IsMulticast() {
			return errors.New("expected a host's IP address, such as 192.0.2.7 or 2001:db8::7")
		}
		*list = append(*list, addr)
		return nil
	}
}

func (f *registerFlags) addService(text string) error {
	serviceType, portText, _ := strings.Cut(text, ":")
	port, err := client.ParsePort(portText)
	if err != nil {
		return errors.New("expected TYPE:PORT, such as _http._tcp:80")
	}
	f.Services = append(f.Services, register.Service{Type: serviceType, Port: port})
	return nil
}

// describe makes a flag that concerns the last service.
func (f *registerFlags) describe(set func(*register.Service, string)) func(string) error {
	return func(text string) error {
		if len(f.Services) == 0 {
			return errors.New("put it after the --service that it describes")
		}
		set(&f.Services[len(f.Services)-1], text)
		return nil
	}
}
