package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/command/client"
	"github.com/sig0proxy/sig0proxy/internal/command/register"
	"github.com/sig0proxy/sig0proxy/internal/format/keyfile"
)

const registerUsage = `
Usage: sig0proxy register NAME [@SERVER] [FLAGS]

Takes NAME at an SRP registrar (RFC 9665), publishes its addresses and services,
renews them, and withdraws them when it is stopped. The name stays with the key,
which is made on the first run. NAME is HOST.ZONE, or one label for whichever zone
the registrar serves. The default SERVER is 127.0.0.1:5300.

With --discover the registrar is looked up in the DNS, and so is the domain of a
NAME that is one label. SERVER is then the resolver, and the default is those in
--resolv-conf. --trust, --tls-ca and --tls-name are for the registrar.

--instance, --subtype and --txt describe the --service before them.

Exit codes: 0 done, 1 local failure, 2 usage, 3 no reply, 4 no trusted reply,
5 refused, or the name is taken.

Examples:
  sig0proxy register lamp @192.0.2.53
  sig0proxy register lamp --discover
  sig0proxy register printer.iot.example.test @192.0.2.53 --address 192.0.2.7 \
    --service _ipp._tcp:631 --instance 'Front desk' --subtype _color --txt rp=ipp/print`

type registerFlags struct {
	clientFlags
	requester           register.Requester
	addresses           []netip.Addr
	services            []register.Service
	dir                 string
	once, withdraw, udp bool
	discovery           discoveryFlags
}

func runRegister(ctx context.Context, std stdio, args []string) error {
	f := registerFlags{requester: register.Requester{Out: std.out, Warnings: std.err}}
	fs := newFlagSet(std, "register", registerUsage)
	f.define(fs)
	args, err := f.parse(fs, args)
	if err != nil {
		return err
	}
	if err := f.check(args); err != nil {
		return err
	}
	if err := f.connect(std); err != nil {
		return err
	}
	switch r := &f.requester; {
	case f.withdraw:
		return withExitCode(r.Withdraw(ctx))
	case f.once:
		err = r.Register(ctx)
	default:
		err = r.Run(ctx)
	}
	if errors.Is(err, register.ErrTaken) && !f.requester.Rename {
		err = fmt.Errorf("%w; choose another name, or add --rename", err)
	}
	return withExitCode(err)
}

func (f *registerFlags) define(fs *flag.FlagSet) {
	f.register(fs)
	fs.Lookup("key").Usage = "sign with the key pair or PEM key in `FILE`, or with agent:FILE or tpm:FILE\n(default " + register.KeyFile + " in --dir)"
	fs.Lookup("tsig").Usage = "not for register, which needs a public key"
	fs.Lookup("tcp").Usage = "use TCP, which is the default"
	fs.StringVar(&f.dir, "dir", "", "`FOLDER` of the key (default systemd's STATE_DIRECTORY, else sig0proxy in the user's configuration)")
	fs.BoolVar(&f.udp, "udp", false, "use UDP for a request of up to 512 bytes")
	fs.Func("address", "`ADDRESS` to publish; may be repeated (default the one that reaches the server)", f.addAddress)
	fs.Func("service", "publish a service of `TYPE:PORT`, such as _http._tcp:80; may be repeated", f.addService)
	fs.Func("instance", "`NAME` that people see for the service (default the host's label)",
		f.describe(func(s *register.Service, text string) { s.Instance = text }))
	fs.Func("subtype", "`LABEL` under which the service can be browsed too; may be repeated",
		f.describe(func(s *register.Service, text string) { s.Subtypes = append(s.Subtypes, text) }))
	fs.Func("txt", "`KEY=VALUE` for the service's TXT record; may be repeated",
		f.describe(func(s *register.Service, text string) { s.TXT = append(s.TXT, text) }))

	r := &f.requester
	fs.DurationVar(&r.Lease.Records, "lease", 2*time.Hour, "`TIME` to ask for the records")
	fs.DurationVar(&r.Lease.Key, "key-lease", 14*24*time.Hour, "`TIME` to ask for the name")
	fs.DurationVar(&r.TTL, "ttl", 2*time.Minute, "`TIME` for which the records may be cached")
	fs.BoolVar(&r.Rename, "rename", false, "if a name is taken, try NAME-2 and so on")
	fs.BoolVar(&r.Release, "release", false, "give up the name too when withdrawing")
	fs.BoolVar(&f.once, "once", false, "register and exit; the records stay for their lease")
	fs.BoolVar(&f.withdraw, "withdraw", false, "withdraw and exit")
	f.discovery.define(fs)
	addShort(fs, "a", "address")
	addShort(fs, "s", "service")
	addShort(fs, "K", "dir")
}

func (f *registerFlags) addAddress(text string) error {
	addr, err := netip.ParseAddr(text)
	if addr = addr.Unmap(); err != nil || addr.Zone() != "" || addr.IsUnspecified() || addr.IsMulticast() {
		return errors.New("expected a host's IP address, such as 192.0.2.7 or 2001:db8::7")
	}
	f.addresses = append(f.addresses, addr)
	return nil
}

func (f *registerFlags) addService(text string) error {
	serviceType, portText, _ := strings.Cut(text, ":")
	port, err := client.ParsePort(portText)
	if err != nil {
		return errors.New("expected TYPE:PORT, such as _http._tcp:80")
	}
	f.services = append(f.services, register.Service{Type: serviceType, Port: port})
	return nil
}

// describe makes a flag that concerns the last service.
func (f *registerFlags) describe(set func(*register.Service, string)) func(string) error {
	return func(text string) error {
		if len(f.services) == 0 {
			return errors.New("put it after the --service that it describes")
		}
		set(&f.services[len(f.services)-1], text)
		return nil
	}
}

func (f *registerFlags) check(args []string) (err error) {
	switch r := &f.requester; {
	case len(args) != 1:
		return usageErrorf("it takes one NAME, such as lamp or lamp.iot.example.test; a server is given as @SERVER")
	case r.Lease.Records < time.Second || r.TTL < time.Second:
		return usageErrorf("--lease and --ttl must be 1s or more; --withdraw removes a registration")
	case r.Lease.Key < r.Lease.Records || r.Lease.Key > math.MaxUint32*time.Second:
		return usageErrorf("--key-lease must be no shorter than --lease, and no longer than 136 years")
	case f.withdraw && r.Rename:
		return usageErrorf("--withdraw needs the name as it was registered; leave out --rename")
	case f.once && r.Release && !f.withdraw:
		return usageErrorf("--once withdraws nothing; use --withdraw --release to give up a name")
	case f.udp && (f.tcp || f.server.Transport != client.UDP):
		return usageErrorf("--udp conflicts with the other transport that is given")
	case f.udp && f.discovery.on:
		return usageErrorf("a registrar that is discovered is reached over TLS or TCP; leave out --udp")
	case !f.discovery.on && (len(f.discovery.search) > 0 || f.discovery.resolvConf != ""):
		return usageErrorf("--search and --resolv-conf need --discover")
	case len(f.discovery.search) > 0 && !isLabel(args[0]):
		return usageErrorf("--search finds the domain of a NAME that is one label, and %q has its own", args[0])
	case f.secret != "" || len(f.keys) > 1 || len(f.keys) == 1 && f.dir != "":
		return usageErrorf("a name belongs to one public key; give one --key, or --dir")
	}
	if f.requester.Host, err = register.NewHost(args[0], f.services...); err != nil {
		return usageErrorf("%w", err)
	}
	f.discovery.findDomain = isLabel(args[0])
	return nil
}

func isLabel(name string) bool { return !strings.Contains(strings.TrimSuffix(name, "."), ".") }

// connect gives the requester its key, its server and its addresses.
func (f *registerFlags) connect(std stdio) error {
	if len(f.keys) == 0 {
		path, err := f.ownKey(std)
		if err != nil {
			return err
		}
		f.keys = []string{path}
	}
	resolvers := f.clientFlags // With --discover, they are asked over UDP unless there is --tcp.
	f.tcp = !f.udp             // RFC 9665, 3.1.3: a datagram's source may be forged.
	c, err := f.client()
	if errors.Is(err, keyfile.ErrNeedName) {
		f.keyName = f.requester.Host.Name()
		c, err = f.client()
	}
	switch {
	case err != nil:
		return err
	case c.TSIG != nil:
		return usageErrorf("%s is a TSIG key, and a name belongs to a public key; leave out --key to have one made", f.keys[0])
	}
	r := &f.requester
	r.Key, r.Send, r.Addresses = c.Keys[0], register.Through(c), register.Facing(c.Server.Host)
	if f.discovery.on {
		err = f.discover(c, &resolvers)
	} else {
		err = checkProtection(c)
	}
	if len(f.addresses) > 0 {
		r.Addresses = register.Fixed(f.addresses...)
	}
	return err
}

// ownKey returns the path of the key that is kept for this user or service.
func (f *registerFlags) ownKey(std stdio) (string, error) {
	dir := f.dir
	if folders := filepath.SplitList(os.Getenv("STATE_DIRECTORY")); dir == "" && len(folders) > 0 {
		dir = folders[0]
	}
	if dir == "" {
		home, err := os.UserConfigDir()
		if err != nil {
			return "", usageErrorf("%w; give --dir for the key", err)
		}
		dir = filepath.Join(home, "sig0proxy")
	}
	path := filepath.Join(dir, register.KeyFile)
	if f.withdraw { // A new key would have nothing to withdraw.
		return path, nil
	}
	made, err := register.EnsureKey(path)
	if made {
		fmt.Fprintf(std.err, "made the key %s; keep it, since the name belongs to it\n", path)
	}
	return path, err
}
