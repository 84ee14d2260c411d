package client

import (
	"context"
	"crypto"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/sig0proxy/sig0proxy/resolverclient"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// connect returns a client for this server alone, which the caller closes.
func (c *Client) connect() (*resolverclient.Client, error) {
	address, err := c.Server.upstream()
	if err != nil {
		return nil, err
	}
	config := resolverclient.Config{
		Upstreams: []resolverclient.Address{address}, Timeout: c.timeout(),
		ServerName: c.TLSName, Roots: func() *x509.CertPool { return c.RootCAs }, AcceptAnyKey: c.AnyCertificate,
		CarriesTokens: c.Token != nil,
	}
	if len(c.Trusted) > 0 {
		config.TrustKeyOverHTTPS = true
		config.TrustKey = func(_ context.Context, key crypto.PublicKey) bool { return c.trustedKey(key) != nil }
	}
	return resolverclient.New(config)
}

// trustedKey returns the trusted KEY that is a certificate's key, or nil.
func (c *Client) trustedKey(key crypto.PublicKey) *sigzero.PublicKey {
	if i := slices.IndexFunc(c.Trusted, func(k *sigzero.PublicKey) bool { return k.Usable() && k.Holds(key) }); i >= 0 {
		return c.Trusted[i]
	}
	return nil
}

// query keeps the ID, which signatures cover. Only a datagram is sent again, and with the
// same bytes, so that a server can recognise it.
func (x *exchange) query() resolverclient.Query {
	return resolverclient.Query{
		Message: x.request, KeepID: true, Stream: x.server.Transport != UDP, Once: true, Repeat: x.timeout() / udpTries,
	}
}

// failure wraps err in [ErrUntrusted] or [ErrNoReply], and names the server.
func (x *exchange) failure(ctx context.Context, err error) error {
	if err == nil {
		return nil
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if call, ok := errors.AsType[*resolverclient.Error](err); ok {
		err = call.Err
	}
	if certificate, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		err = distrust{fmt.Errorf("its certificate holds no trusted KEY; if an authority should vouch for it instead: %w", escapedError{certificate.Err})}
	}
	switch cause, distrusted := errors.AsType[distrust](err); {
	case distrusted:
		return fmt.Errorf("%w from %s: %w", ErrUntrusted, x.server, cause)
	case errors.Is(err, resolverclient.ErrTimeout), errors.Is(err, os.ErrDeadlineExceeded), errors.Is(err, context.DeadlineExceeded):
		return fmt.Errorf("%w from %s within %s", ErrNoReply, x.server, x.timeout())
	case errors.Is(err, io.ErrUnexpectedEOF):
		return fmt.Errorf("%w from %s: the server stopped before the reply was complete", ErrNoReply, x.server)
	}
	return fmt.Errorf("%w from %s: %w", ErrNoReply, x.server, escapedError{err})
}
