package main

import (
	"cmp"
	"crypto/x509"
	"errors"
	"flag"
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/command/client"
	"github.com/sig0proxy/sig0proxy/internal/format/keyfile"
	"github.com/sig0proxy/sig0proxy/internal/format/textfile"
	"github.com/sig0proxy/sig0proxy/internal/format/tsig"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/trust/holder"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// localProxy is where the proxy listens by default.
var localProxy = client.Server{Host: "127.0.0.1", Port: 5300}

// clientFlags are what query and update have in common.
type clientFlags struct {
	server                      client.Server
	port                        uint16
	transport                   client.Transport
	tcp                         bool
	keys, trust                 []string
	keyName, secret, scheme, ca string
	tlsName                     string
	sigzeroType                 uint
	timeout                     time.Duration
	holders                     holder.Places
}

func (f *clientFlags) register(fs *flag.FlagSet) {
	appendTo := func(list *[]string) func(string) error {
		return func(s string) error { *list = append(*list, s); return nil }
	}
	fs.Func("server", "`SERVER`, the same as @SERVER", f.setServer)
	fs.Func("port", "`PORT` of a server that is given without one", func(s string) (err error) {
		f.port, err = client.ParsePort(s)
		return err
	})
	fs.BoolVar(&f.tcp, "tcp", false, "use TCP from the start")
	fs.Func("timeout", "`TIME` to wait for each reply (default "+client.DefaultTimeout.String()+")", f.setTimeout)
	fs.Func("key", "sign with the key pair, PEM key or TSIG key in `FILE`, or with agent:FILE or\ntpm:FILE; repeat it to co-sign", appendTo(&f.keys))
	fs.StringVar(&f.keyName, "key-name", "", "`NAME` of a PEM or OpenSSH key")
	addHolderFlags(fs, &f.holders)
	fs.StringVar(&f.secret, "tsig", "", "sign with `ALGORITHM:NAME:SECRET`, which other users can see; prefer --key")
	fs.StringVar(&f.scheme, "scheme", "", "`SCHEME`: sig0, sigzero or tsig (default sig0 for a key pair, sigzero for several)")
	fs.Func("trust", "require replies signed by a KEY in this file or folder `PATH`; may be repeated", appendTo(&f.trust))
	fs.StringVar(&f.ca, "tls-ca", "", "`FILE` of authorities for the server's certificate (default the system's)")
	fs.StringVar(&f.tlsName, "tls-name", "", "`NAME` in the server's certificate (default its host)")
	fs.UintVar(&f.sigzeroType, "sigzero-type", uint(sigzero.DefaultType), "record type `N` of SIGZERO")
	addShort(fs, "p", "port")
	addShort(fs, "k", "key")
	addShort(fs, "y", "tsig")
	addShort(fs, "v", "tcp")
}

func (f *clientFlags) setServer(text string) (err error) {
	if f.server.Host != "" {
		return errors.New("only one server can be given")
	}
	f.server, err = client.ParseServer(text)
	return err
}

// setTimeout takes a bare number for seconds, as dig and nsupdate do.
func (f *clientFlags) setTimeout(text string) (err error) {
	if f.timeout, err = time.ParseDuration(text); err != nil {
		f.timeout, err = time.ParseDuration(text + "s")
	}
	if err != nil || f.timeout <= 0 {
		return errors.New("expected a time above zero, such as 5 or 500ms")
	}
	return nil
}

// parse is parseFlags, and takes @SERVER too.
func (f *clientFlags) parse(fs *flag.FlagSet, args []string) (positional []string, err error) {
	if args, err = parseFlags(fs, args); err != nil {
		return nil, err
	}
	for _, arg := range args {
		if server, ok := strings.CutPrefix(arg, "@"); !ok {
			positional = append(positional, arg)
		} else if err := f.setServer(server); err != nil {
			return nil, usageErrorf("%w", err)
		}
	}
	return positional, nil
}

// resolve completes a server from the flags. With none, it is the local proxy.
func (f *clientFlags) resolve(s client.Server) client.Server {
	if s.Host == "" {
		s = f.server
	}
	if s.Transport == client.UDP {
		s.Transport = f.transport
	}
	if s.Transport == client.UDP && f.tcp {
		s.Transport = client.TCP
	}
	s.Port = cmp.Or(s.Port, f.port)
	if s.Host == "" {
		s.Host, s.Port = localProxy.Host, cmp.Or(s.Port, localProxy.Port)
	}
	return s
}

// client reads the files that the flags name.
func (f *clientFlags) client() (*client.Client, error) {
	if _, taken := dns.TypeToString[uint16(f.sigzeroType)]; taken || f.sigzeroType > math.MaxUint16 {
		return nil, usageErrorf("--sigzero-type: %d is not a free record type; try 248, or one from 65280 to 65534", f.sigzeroType)
	}
	c := &client.Client{Server: f.resolve(client.Server{}), TLSName: f.tlsName, SIGZEROType: uint16(f.sigzeroType), Timeout: f.timeout}
	for _, step := range []func(*client.Client) error{f.readKeys, f.chooseScheme, f.readTrust, f.readCA} {
		if err := step(c); err != nil {
			return nil, err
		}
	}
	return c, nil
}

func (f *clientFlags) readKeys(c *client.Client) (err error) {
	alone := usageErrorf("a TSIG key signs alone; only key pairs can co-sign")
	if f.secret != "" {
		if len(f.keys) > 0 {
			return alone
		}
		if c.TSIG, err = keyfile.ParseTSIGKey(f.secret); err != nil {
			return usageErrorf("--tsig: %w", err)
		}
	}
	for _, path := range f.keys {
		key, secret, err := f.readKey(path)
		switch {
		case errors.Is(err, keyfile.ErrNeedName):
			return usageErrorf("%w; add --key-name", err)
		case err != nil:
			return err
		case secret == nil:
			c.Keys = append(c.Keys, key)
		case len(f.keys) > 1:
			return alone
		}
		c.TSIG = secret
	}
	return nil
}

// readKey returns either a key pair, wherever its private half is, or a TSIG key.
func (f *clientFlags) readKey(value string) (*sigzero.PrivateKey, *tsig.Key, error) {
	if _, held := holder.Cut(value); held {
		key, err := f.holders.Read(value, f.keyName)
		return key, nil, err
	}
	return keyfile.ReadEitherKey(value, f.keyName)
}

func (f *clientFlags) chooseScheme(c *client.Client) error {
	scheme := strings.ToLower(f.scheme)
	switch {
	case len(c.Keys) > wire.MaxSignatures:
		return usageErrorf("a message holds at most %d signatures", wire.MaxSignatures)
	case scheme == "" && len(c.Keys) > 1, scheme == "sigzero" && len(c.Keys) > 0:
		c.Scheme = sigzero.SIGZERO
	case scheme == "", scheme == "sig0" && len(c.Keys) == 1, scheme == "tsig" && c.TSIG != nil:
		c.Scheme = sigzero.SIG0
	default:
		return usageErrorf("--scheme: expected sig0 with one key pair, sigzero with one or more, or tsig with a TSIG key")
	}
	return nil
}

func (f *clientFlags) readTrust(c *client.Client) (err error) {
	if c.Trusted, err = keyfile.ReadPublicKeys(f.trust...); err == nil && len(f.trust) > 0 && len(c.Trusted) == 0 {
		return fmt.Errorf("--trust: there is no KEY in %s, so no reply could be trusted", strings.Join(f.trust, " or "))
	}
	return err
}

func (f *clientFlags) readCA(c *client.Client) error {
	if f.ca == "" {
		return nil
	}
	text, err := textfile.Read(f.ca)
	if c.RootCAs = x509.NewCertPool(); err == nil && !c.RootCAs.AppendCertsFromPEM([]byte(text)) {
		return textfile.Errorf(f.ca, 0, "there is no PEM certificate here")
	}
	return err
}

// checkProtection refuses a check that was asked for but could not be made.
func checkProtection(c *client.Client) error {
	switch encrypted := c.Server.Transport.Encrypted(); {
	case encrypted:
	case c.RootCAs != nil || c.TLSName != "":
		return usageErrorf("--tls-ca and --tls-name need a tls://, https:// or quic:// server, not %s", c.Server)
	case c.TSIG != nil && len(c.Trusted) > 0:
		return usageErrorf("the reply to a TSIG request is signed with that same key; leave out --trust")
	}
	return nil
}

// withExitCode gives the failure of an exchange its exit code.
func withExitCode(err error) error {
	switch {
	case errors.Is(err, client.ErrNoReply):
		return exitError{err, exitNoReply}
	case errors.Is(err, client.ErrUntrusted):
		return exitError{err, exitUntrusted}
	case errors.Is(err, client.ErrRefused):
		return exitError{err, exitRefused}
	}
	return err
}
