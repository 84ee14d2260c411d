// Package client sends one request at a time to a DNS server, signed in any
// scheme, and checks who signed the reply. It is for commands and tests: each
// exchange has a [resolverclient.Client], and so a connection, of its own.
//
// A Client is safe for concurrent use while its fields are left alone.
package client

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/command/exit"
	"github.com/sig0proxy/sig0proxy/internal/format/tsig"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/trust/token"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

const (
	// DefaultTimeout is how long a Client waits for each message.
	DefaultTimeout = 6 * time.Second
	// udpTries is how often a datagram is sent within the timeout.
	udpTries = 3
)

// The failures of an exchange wrap one of these. Any other error means that
// nothing was sent, or that the context ended.
var (
	// ErrNoReply is a server that cannot be reached, or a reply that is late,
	// malformed or cut short.
	ErrNoReply = exit.Errorf(exit.NoReply, "no usable reply")
	// ErrUntrusted is a signature or a certificate that is missing or wrong.
	ErrUntrusted = exit.Errorf(exit.Untrusted, "no trusted reply")
	// ErrRefused is a reply whose RCODE is not NOERROR. See [Reply.Err].
	ErrRefused = exit.Errorf(exit.Refused, "the server answered")
)

// A Client is a server and the keys for talking to it. With no keys it sends
// requests as they are given.
type Client struct {
	Server Server

	// Keys sign each request in Scheme. Only SIGZERO allows several.
	Keys   []*sigzero.PrivateKey
	Scheme sigzero.Scheme
	// DataValidity, unless zero, has Keys sign the records of each update too, for that long.
	DataValidity time.Duration
	// Token goes with the signature of the only key.
	Token *token.File
	// TSIG signs in place of Keys, and must then sign the reply.
	TSIG *tsig.Key
	// Trusted, unless empty, lists the keys of which one must sign each reply, or
	// be the key of the server's certificate. With TSIG they serve only the latter.
	Trusted []*sigzero.PublicKey

	// RootCAs and TLSName check any other certificate. They default to the
	// system's authorities and the server's host.
	RootCAs *x509.CertPool
	TLSName string
	// AnyCertificate accepts a tls:// server that is not authenticated (RFC 7858, 4.1).
	// That protects a request only from passive listeners.
	AnyCertificate bool

	// SIGZEROType, Timeout and Now have defaults.
	SIGZEROType uint16
	Timeout     time.Duration
	Now         func() time.Time
}

// Exchange signs request and returns its reply, whatever the RCODE. Over UDP it
// ignores what fails the checks and waits for the real reply, and it turns to TCP
// for a truncated reply or a request of more than 512 bytes.
func (c *Client) Exchange(ctx context.Context, request []byte) (*Reply, error) {
	x, err := c.begin(request)
	if err != nil {
		return nil, err
	}
	if len(x.request) > wire.MinUDPSize {
		x.useStream()
	}
	upstream, err := c.connect()
	if err != nil {
		return nil, x.failure(ctx, err)
	}
	defer upstream.Close()
	reply, err := x.ask(ctx, upstream)
	if errors.Is(err, errTruncated) {
		x.useStream()
		reply, err = x.ask(ctx, upstream)
	}
	return reply, x.failure(ctx, err)
}

// Update is Exchange for an update. It adds a nonce to a signed one, so that the same change
// twice in a second is not taken for a replay, and removes the nonce from the reply's Msg.
func (c *Client) Update(ctx context.Context, request []byte) (*Reply, error) {
	if c.TSIG == nil && len(c.Keys) == 0 {
		return c.Exchange(ctx, request)
	}
	if c.DataValidity > 0 {
		var err error
		if request, err = c.signData(ctx, request); err != nil {
			return nil, err
		}
	}
	var m wire.Message
	if err := m.Scan(request, c.sigzeroType()); err != nil {
		return nil, err
	}
	reply, err := c.Exchange(ctx, m.WithNonce(nil))
	if err != nil {
		return nil, err
	}
	return reply, reply.unpack(reply.scanned.WithoutNonce(nil, m.HasEDNS()))
}

func (c *Client) timeout() time.Duration { return cmp.Or(c.Timeout, DefaultTimeout) }

func (c *Client) sigzeroType() uint16 { return cmp.Or(c.SIGZEROType, sigzero.DefaultType) }

func (c *Client) now() time.Time {
	if c.Now == nil {
		return time.Now()
	}
	return c.Now()
}
