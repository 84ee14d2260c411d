package resolverclient

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"slices"
	"sync/atomic"

	"github.com/sig0proxy/sig0proxy/internal/format/doq"
)

var errWithdrawn = errors.New("its certificate or key is no longer trusted")

// A session is an encrypted connection, and the grounds on which its peer is trusted.
// The Client knows every session, also those of transfers and of HTTP, so that it can
// end one whose grounds are gone.
type session struct {
	conn      io.Closer
	client    *Client
	upstream  *upstream
	chain     []*x509.Certificate
	channel   *Channel
	withdrawn atomic.Bool
}

func (s *session) Close() error {
	s.client.common.Lock()
	delete(s.client.sessions, s)
	s.client.common.Unlock()
	return s.conn.Close()
}

// A watchedConn is the connection beneath TLS. It lasts as long as its session.
type watchedConn struct {
	net.Conn
	session *session
}

func (w watchedConn) Read(b []byte) (int, error) {
	n, err := w.Conn.Read(b)
	if w.session.withdrawn.Load() {
		return 0, errWithdrawn
	}
	return n, err
}

func (w watchedConn) Close() error { return w.session.Close() }

// secure runs the TLS handshake on conn, and notes in channel who vouches for the peer.
func (c *Client) secure(ctx context.Context, u *upstream, conn net.Conn, channel *Channel) (net.Conn, error) {
	s := &session{conn: conn, client: c, upstream: u, channel: channel}
	secure := tls.Client(watchedConn{conn, s}, c.tlsConfig(u))
	if err := secure.HandshakeContext(ctx); err != nil {
		return nil, err
	}
	return secure, c.admit(ctx, s, secure.ConnectionState())
}

var protocols = [...][]string{overTLS: {"dot"}, overHTTPS: {"h2", "http/1.1"}, overQUIC: {doq.ALPN}}

func (c *Client) tlsConfig(u *upstream) *tls.Config {
	return &tls.Config{
		ServerName: c.serverName(u), MinVersion: tls.VersionTLS12, NextProtos: protocols[u.address.transport],
		InsecureSkipVerify: true, //nolint:gosec // admit follows, and may have to look up a KEY.
	}
}

func (c *Client) serverName(u *upstream) string { return cmp.Or(c.config.ServerName, u.address.host) }

// admit authenticates a session and enters it. It starts over after a Recheck, which
// cannot have seen the session.
func (c *Client) admit(ctx context.Context, s *session, handshake tls.ConnectionState) error {
	s.chain, s.channel.PeerKey = handshake.PeerCertificates, handshake.PeerCertificates[0].PublicKey
	for {
		rechecks := c.rechecks.Load()
		if err := c.authenticate(ctx, s); err != nil {
			return err
		}
		c.common.Lock()
		current, closed := c.rechecks.Load() == rechecks, c.closed.Load()
		if current && !closed {
			c.sessions[s] = struct{}{}
		}
		c.common.Unlock()
		if closed {
			return errClosed
		} else if current {
			return nil
		}
	}
}

// authenticate decides who vouches for the key that the handshake has proved.
func (c *Client) authenticate(ctx context.Context, s *session) error {
	web := s.upstream.address.transport == overHTTPS
	byKey := (!web || c.config.TrustKeyOverHTTPS) && c.config.TrustKey != nil
	if s.channel.Keyed = byKey && c.config.TrustKey(ctx, s.channel.PeerKey); s.channel.Keyed {
		return nil
	}
	err := c.certify(s)
	switch s.channel.Certified = err == nil; {
	case s.channel.Certified, !web && c.config.AcceptAnyKey:
		return nil
	case byKey:
		return fmt.Errorf("its certificate holds no trusted KEY of the signer, and: %w", err)
	}
	return err
}

// certify returns nil if an authority vouches for the peer.
func (c *Client) certify(s *session) error {
	options := x509.VerifyOptions{DNSName: c.serverName(s.upstream), Intermediates: x509.NewCertPool()}
	if c.config.Roots != nil {
		options.Roots = c.config.Roots()
	}
	for _, certificate := range s.chain[1:] {
		options.Intermediates.AddCert(certificate)
	}
	if _, err := s.chain[0].Verify(options); err != nil {
		return certificateError{&tls.CertificateVerificationError{UnverifiedCertificates: s.chain, Err: err}}
	}
	return nil
}

// A certificateError is what crypto/tls would return, without its preamble.
type certificateError struct {
	cause *tls.CertificateVerificationError
}

func (e certificateError) Error() string { return e.cause.Err.Error() }
func (e certificateError) Unwrap() error { return e.cause }

// Recheck closes the connections for which [Config.Roots] or [Config.TrustKey] no
// longer vouches. Call it when either has changed its mind.
func (c *Client) Recheck() {
	c.rechecks.Add(1)
	for _, s := range c.openSessions() {
		if s.channel.Certified && c.certify(s) != nil {
			s.withdraw()
		}
	}
	c.recheckKeys()
}

// recheckKeys asks once about each key, however many connections rely on it.
func (c *Client) recheckKeys() {
	relying := map[string][]*session{}
	for _, s := range c.openSessions() {
		if key := string(s.chain[0].RawSubjectPublicKeyInfo); s.channel.Keyed {
			relying[key] = append(relying[key], s)
		}
	}
	for _, sessions := range relying {
		if !c.config.TrustKey(c.ctx, sessions[0].channel.PeerKey) {
			for _, s := range sessions {
				s.withdraw()
			}
		}
	}
}

func (s *session) withdraw() {
	s.withdrawn.Store(true)
	_ = s.Close() // Its owner learns of it from Read.
}

func (c *Client) openSessions() []*session {
	c.common.Lock()
	defer c.common.Unlock()
	return slices.Collect(maps.Keys(c.sessions))
}
