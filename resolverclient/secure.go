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

	"github.com/sig0proxy/sig0proxy/internal/format/bearer"
	"github.com/sig0proxy/sig0proxy/internal/format/doq"
)

var errWithdrawn = errors.New("its certificate or key is no longer trusted")

// A session is an encrypted connection, and the reason why its peer is trusted.
// The Client knows every session, also those of transfers and of HTTP, so that it can
// close one whose peer is no longer trusted.
type session struct {
	conn      io.Closer
	client    *Client
	upstream  *upstream
	chain     []*x509.Certificate
	channel   *Channel
	withdrawn atomic.Bool
}

func (s *session) Close() error {
	s.client.sharedMu.Lock()
	delete(s.client.sessions, s)
	s.client.sharedMu.Unlock()
	return s.conn.Close()
}

// A sessionConn is the connection beneath TLS. It lasts as long as its session.
type sessionConn struct {
	net.Conn
	session *session
}

func (w sessionConn) Read(b []byte) (int, error) {
	n, err := w.Conn.Read(b)
	if w.session.withdrawn.Load() {
		return 0, errWithdrawn
	}
	return n, err
}

func (w sessionConn) Close() error { return w.session.Close() }

// secure runs the TLS handshake on conn, and notes in channel who vouches for the peer.
func (c *Client) secure(ctx context.Context, u *upstream, conn net.Conn, channel *Channel) (net.Conn, error) {
	s := &session{conn: conn, client: c, upstream: u, channel: channel}
	secure := tls.Client(sessionConn{conn, s}, c.tlsConfig(u))
	if err := secure.HandshakeContext(ctx); err != nil {
		return nil, err
	}
	return secure, c.register(ctx, s, secure.ConnectionState())
}

var alpn = [...][]string{overTLS: {"dot"}, overHTTPS: {"h2", "http/1.1"}, overQUIC: {doq.ALPN}}

func (c *Client) tlsConfig(u *upstream) *tls.Config {
	protocols := alpn[u.address.protocol]
	if c.config.CarriesTokens { // With the usual ones too, another server ends its handshake, and we can say what it lacks.
		protocols = bearer.Protocols(protocols)
	}
	return &tls.Config{
		ServerName: c.serverName(u), MinVersion: tls.VersionTLS12, NextProtos: protocols,
		InsecureSkipVerify: true, //nolint:gosec // register follows, and may have to look up a KEY.
	}
}

func (c *Client) serverName(u *upstream) string { return cmp.Or(c.config.ServerName, u.address.host) }

// register authenticates a session and adds it to the Client's. If a Recheck has run
// meanwhile, that has missed the session, so register authenticates it again.
func (c *Client) register(ctx context.Context, s *session, handshake tls.ConnectionState) error {
	if c.config.CarriesTokens && handshake.NegotiatedProtocol != bearer.Protocols(alpn[s.upstream.address.protocol])[0] {
		return bearer.ErrNotTaken
	}
	s.chain, s.channel.PeerKey = handshake.PeerCertificates, handshake.PeerCertificates[0].PublicKey
	for {
		rechecks := c.rechecks.Load()
		if err := c.authenticate(ctx, s); err != nil {
			return err
		}
		c.sharedMu.Lock()
		current, closed := c.rechecks.Load() == rechecks, c.closed.Load()
		if current && !closed {
			c.sessions[s] = struct{}{}
		}
		c.sharedMu.Unlock()
		if closed {
			return errClosed
		} else if current {
			return nil
		}
	}
}

// authenticate decides who vouches for the key that the handshake has proved.
func (c *Client) authenticate(ctx context.Context, s *session) error {
	if c.rejects(s) {
		return errRejected
	}
	isHTTPS := s.upstream.address.protocol == overHTTPS
	byKey := (!isHTTPS || c.config.TrustKeyOverHTTPS) && c.config.TrustKey != nil
	s.channel.Keyed = byKey && c.config.TrustKey(ctx, s.channel.PeerKey)
	if s.channel.Keyed {
		return nil
	}
	err := c.verifyChain(s)
	s.channel.Certified = err == nil
	switch {
	case s.channel.Certified, !isHTTPS && c.config.AcceptAnyKey:
		return nil
	case byKey:
		return fmt.Errorf("its certificate holds no trusted KEY of the signer; if an authority should vouch for it instead: %w", err)
	}
	return err
}

var errRejected = errors.New("its certificate holds a key that is revoked")

func (c *Client) rejects(s *session) bool {
	return c.config.RejectKey != nil && c.config.RejectKey(s.channel.PeerKey)
}

// verifyChain returns nil if an authority vouches for the peer.
func (c *Client) verifyChain(s *session) error {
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
// longer vouches, and those that [Config.RejectKey] turns away. Call it when the result
// of any of them may have changed.
func (c *Client) Recheck() {
	c.rechecks.Add(1)
	for _, s := range c.openSessions() {
		if c.rejects(s) || s.channel.Certified && c.verifyChain(s) != nil {
			s.withdraw()
		}
	}
	c.recheckKeys()
}

// recheckKeys asks once about each key, however many connections rely on it.
func (c *Client) recheckKeys() {
	relying := map[string][]*session{}
	for _, s := range c.openSessions() {
		if s.channel.Keyed {
			key := string(s.chain[0].RawSubjectPublicKeyInfo)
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
	c.sharedMu.Lock()
	defer c.sharedMu.Unlock()
	return slices.Collect(maps.Keys(c.sessions))
}
