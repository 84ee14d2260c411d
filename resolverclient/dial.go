package resolverclient

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
)

var errKeyWithdrawn = errors.New("the key of its certificate is no longer trusted")

// dial connects to u. Nothing is sent before the peer has been authenticated.
func (c *Client) dial(ctx context.Context, u *upstream) (net.Conn, *Channel, error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", u.address.HostPort())
	if err != nil {
		return nil, nil, err
	}
	channel := &Channel{Upstream: u.name, Stream: true, Loopback: conn.RemoteAddr().(*net.TCPAddr).IP.IsLoopback()}
	if !u.address.IsEncrypted() {
		return conn, channel, nil
	}

	config := &tls.Config{
		ServerName: cmp.Or(c.config.ServerName, u.address.host), MinVersion: tls.VersionTLS12, NextProtos: []string{"dot"},
		InsecureSkipVerify: true, //nolint:gosec // authenticate follows, and may have to look up a KEY.
	}
	if u.address.transport == overHTTPS {
		config.NextProtos = []string{"h2", "http/1.1"}
	}
	secure := tls.Client(conn, config)
	if err = secure.HandshakeContext(ctx); err == nil {
		err = c.authenticate(ctx, u, config.ServerName, secure.ConnectionState().PeerCertificates, channel)
	}
	if err != nil {
		_ = conn.Close() // The first error says more.
		return nil, nil, err
	}
	return secure, channel, nil
}

// authenticate decides who vouches for the key that the handshake has proved.
func (c *Client) authenticate(ctx context.Context, u *upstream, name string, chain []*x509.Certificate, channel *Channel) error {
	channel.PeerKey = chain[0].PublicKey
	byKey := u.address.IsTLS() && c.config.TrustKey != nil
	if byKey && c.config.TrustKey(ctx, channel.PeerKey) {
		channel.Keyed = true
		return nil
	}
	options := x509.VerifyOptions{DNSName: name, Intermediates: x509.NewCertPool()}
	if c.config.Roots != nil {
		options.Roots = c.config.Roots()
	}
	for _, certificate := range chain[1:] {
		options.Intermediates.AddCert(certificate)
	}
	_, err := chain[0].Verify(options)
	switch channel.Certified = err == nil; {
	case channel.Certified, u.address.IsTLS() && c.config.AcceptAnyKey:
		return nil
	case byKey:
		return fmt.Errorf("its certificate holds no trusted KEY of the signer, and: %w", err)
	}
	return err
}

// Recheck asks [Config.TrustKey] again about every connection that relies on it,
// and closes those that have lost its trust.
func (c *Client) Recheck() {
	relying := map[*line]*Channel{}
	c.mu.Lock()
	for l := range c.lines {
		if l.channel != nil && l.channel.Keyed {
			relying[l] = l.channel
		}
	}
	c.mu.Unlock()
	for l, channel := range relying {
		if !c.config.TrustKey(c.ctx, channel.PeerKey) {
			c.broken(l, errKeyWithdrawn, false)
		}
	}
}
