package resolverclient

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"sync/atomic"
)

var errWithdrawn = errors.New("its certificate or key is no longer trusted")

// A session is the connection beneath TLS, and the grounds on which its peer is
// trusted. The Client knows every session, also those of transfers and of HTTP, so
// that it can end one whose grounds are gone.
type session struct {
	net.Conn
	client    *Client
	upstream  *upstream
	chain     []*x509.Certificate
	channel   *Channel
	withdrawn atomic.Bool
}

func (s *session) Read(b []byte) (int, error) {
	n, err := s.Conn.Read(b)
	if s.withdrawn.Load() {
		return 0, errWithdrawn
	}
	return n, err
}

func (s *session) Close() error {
	s.client.mu.Lock()
	delete(s.client.sessions, s)
	s.client.mu.Unlock()
	return s.Conn.Close()
}

// secure runs the TLS handshake on conn, and notes in channel who vouches for the peer.
func (c *Client) secure(ctx context.Context, u *upstream, conn net.Conn, channel *Channel) (net.Conn, error) {
	config := &tls.Config{
		ServerName: c.serverName(u), MinVersion: tls.VersionTLS12, NextProtos: []string{"dot"},
		InsecureSkipVerify: true, //nolint:gosec // admit follows, and may have to look up a KEY.
	}
	if u.address.transport == overHTTPS {
		config.NextProtos = []string{"h2", "http/1.1"}
	}
	s := &session{Conn: conn, client: c, upstream: u, channel: channel}
	secure := tls.Client(s, config)
	if err := secure.HandshakeContext(ctx); err != nil {
		return nil, err
	}
	s.chain = secure.ConnectionState().PeerCertificates
	channel.PeerKey = s.chain[0].PublicKey
	return secure, c.admit(ctx, s)
}

func (c *Client) serverName(u *upstream) string { return cmp.Or(c.config.ServerName, u.address.host) }

// admit authenticates a session and enters it. It starts over after a Recheck, which
// cannot have seen the session.
func (c *Client) admit(ctx context.Context, s *session) error {
	for {
		rechecks := c.rechecks.Load()
		if err := c.authenticate(ctx, s); err != nil {
			return err
		}
		c.mu.Lock()
		current, closed := c.rechecks.Load() == rechecks, c.ctx.Err() != nil
		if current && !closed {
			c.sessions[s] = struct{}{}
		}
		c.mu.Unlock()
		if closed {
			return errClosed
		} else if current {
			return nil
		}
	}
}

// authenticate decides who vouches for the key that the handshake has proved.
func (c *Client) authenticate(ctx context.Context, s *session) error {
	isTLS := s.upstream.address.IsTLS()
	byKey := (isTLS || c.config.TrustKeyOverHTTPS) && c.config.TrustKey != nil
	if s.channel.Keyed = byKey && c.config.TrustKey(ctx, s.channel.PeerKey); s.channel.Keyed {
		return nil
	}
	err := c.certify(s)
	switch s.channel.Certified = err == nil; {
	case s.channel.Certified, isTLS && c.config.AcceptAnyKey:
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
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Collect(maps.Keys(c.sessions))
}
