package client

import (
	"cmp"
	"crypto/x509"
	"errors"
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/command/exit"
	"github.com/sig0proxy/sig0proxy/internal/format/textfile"
	"github.com/sig0proxy/sig0proxy/internal/format/tsig"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/trust/holder"
	"github.com/sig0proxy/sig0proxy/internal/trust/keyfile"
	"github.com/sig0proxy/sig0proxy/internal/trust/token"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// localProxy is where the proxy listens by default.
var localProxy = Server{Host: "127.0.0.1", Port: 5300}

// Options are the flags that query, update and register share.
type Options struct {
	Server    Server
	Port      uint16
	Transport Transport
	TCP       bool
	Timeout   time.Duration

	// Keys and Trust are paths, and TSIG is ALGORITHM:NAME:SECRET.
	Keys, Trust           []string
	KeyName, TSIG, Scheme string
	Holders               holder.Paths
	SIGZEROType           uint
	CAFile, TLSName       string

	// TokenFile is not a flag of register.
	TokenFile string
	// SignData and SignFor are flags of update and publish only.
	SignData bool
	SignFor  time.Duration
}

// SetTimeout takes a bare number for seconds, as dig and nsupdate do.
func (o *Options) SetTimeout(text string) (err error) {
	if o.Timeout, err = time.ParseDuration(text); err != nil {
		o.Timeout, err = time.ParseDuration(text + "s")
	}
	if err != nil || o.Timeout <= 0 {
		return errors.New("expected a time above zero, such as 5 or 500ms")
	}
	return nil
}

// NewClient reads the files that the options name.
func (o *Options) NewClient() (*Client, error) {
	if _, taken := dns.TypeToString[uint16(o.SIGZEROType)]; taken || o.SIGZEROType > math.MaxUint16 {
		return nil, exit.Usagef("--sigzero-type: %d is not a free record type; try 248, or one from 65280 to 65534", o.SIGZEROType)
	}
	c := &Client{Server: o.Resolve(Server{}), TLSName: o.TLSName, SIGZEROType: uint16(o.SIGZEROType), Timeout: o.Timeout}
	for _, step := range []func(*Client) error{o.readKeys, o.readToken, o.chooseScheme, o.readTrust, o.readCA, o.chooseValidity} {
		if err := step(c); err != nil {
			return nil, err
		}
	}
	return c, nil
}

// Resolve fills in what a server leaves out. With no host at all, it is the local proxy.
func (o *Options) Resolve(s Server) Server {
	if s.Host == "" {
		s = o.Server
	}
	if s.Transport == UDP {
		s.Transport = o.Transport
	}
	if s.Transport == UDP && o.TCP {
		s.Transport = TCP
	}
	s.Port = cmp.Or(s.Port, o.Port)
	if s.Host == "" {
		s.Host, s.Port = localProxy.Host, cmp.Or(s.Port, localProxy.Port)
	}
	return s
}

func (o *Options) readKeys(c *Client) (err error) {
	alone := exit.Usagef("a TSIG key cannot be used together with another key; only key pairs can")
	if o.TSIG != "" {
		if len(o.Keys) > 0 {
			return alone
		}
		if c.TSIG, err = keyfile.ParseTSIGKey(o.TSIG); err != nil {
			return exit.Usagef("--tsig: %w", err)
		}
	}
	for _, path := range o.Keys {
		key, secret, err := o.readKey(path)
		switch {
		case errors.Is(err, keyfile.ErrNeedName):
			return exit.Usagef("%w; add --key-name", err)
		case err != nil:
			return err
		case secret == nil:
			c.Keys = append(c.Keys, key)
		case len(o.Keys) > 1:
			return alone
		}
		c.TSIG = secret
	}
	return nil
}

func (o *Options) readToken(c *Client) (err error) {
	if o.TokenFile == "" {
		return nil
	}
	if c.Token, err = token.OpenFile(o.TokenFile); err != nil {
		return fmt.Errorf("--token-file: %w", err)
	}
	if len(c.Keys) == 0 && c.TSIG == nil {
		c.Keys = []*sigzero.PrivateKey{token.MemoryKey()}
	}
	return nil
}

// readKey returns either a key pair, wherever its private half is, or a TSIG key.
func (o *Options) readKey(value string) (*sigzero.PrivateKey, *tsig.Key, error) {
	if _, elsewhere := holder.Cut(value); elsewhere {
		key, err := o.Holders.Read(value, o.KeyName)
		return key, nil, err
	}
	return keyfile.ReadEitherKey(value, o.KeyName)
}

func (o *Options) chooseScheme(c *Client) error {
	scheme := strings.ToLower(o.Scheme)
	switch {
	case len(c.Keys) > wire.MaxSignatures:
		return exit.Usagef("a message holds at most %d signatures", wire.MaxSignatures)
	case scheme == "" && len(c.Keys) > 1, scheme == "sigzero" && len(c.Keys) > 0:
		c.Scheme = sigzero.SIGZERO
	case scheme == "", scheme == "sig0" && len(c.Keys) == 1, scheme == "tsig" && c.TSIG != nil:
		c.Scheme = sigzero.SIG0
	default:
		return exit.Usagef("--scheme: expected sig0 with one key pair, sigzero with one or more, or tsig with a TSIG key")
	}
	return nil
}

func (o *Options) readTrust(c *Client) (err error) {
	c.Trusted, err = keyfile.ReadPublicKeys(o.Trust...)
	if err == nil && len(o.Trust) > 0 && len(c.Trusted) == 0 {
		return fmt.Errorf("--trust: there is no KEY in %s, so no reply could be trusted", strings.Join(o.Trust, " or "))
	}
	return err
}

func (o *Options) readCA(c *Client) error {
	if o.CAFile == "" {
		return nil
	}
	text, err := textfile.Read(o.CAFile)
	c.RootCAs = x509.NewCertPool()
	if err == nil && !c.RootCAs.AppendCertsFromPEM([]byte(text)) {
		return textfile.Errorf(o.CAFile, 0, "there is no PEM certificate here")
	}
	return err
}

// CheckOptions refuses an option that asks for a check which this server cannot get.
func (c *Client) CheckOptions() error {
	switch {
	case c.Token != nil && len(c.Keys) != 1:
		return exit.Usagef("--token-file goes with one key pair at most, and with no TSIG key")
	case c.Token != nil && !c.Server.Transport.Encrypted():
		return exit.Usagef("a token is a secret, so --token-file needs a tls://, https:// or quic:// server, not %s", c.Server)
	case c.Token != nil && c.DataValidity > 0:
		return exit.Usagef("--sign-data needs a key that readers trust, and a token's name has none")
	case c.DataValidity > 0 && len(c.Keys) == 0:
		return exit.Usagef("--sign-data needs a key pair; a TSIG key cannot sign records")
	case c.Server.Transport.Encrypted():
	case c.RootCAs != nil || c.TLSName != "":
		return exit.Usagef("--tls-ca and --tls-name need a tls://, https:// or quic:// server, not %s", c.Server)
	case c.TSIG != nil && len(c.Trusted) > 0:
		return exit.Usagef("the reply to a TSIG request is signed with that same key; leave out --trust")
	}
	return nil
}
