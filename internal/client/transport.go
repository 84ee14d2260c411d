package client

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"mime"
	"net"
	"net/http"
	"os"
	"slices"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/wire"
)

const mediaType = "application/dns-message" // RFC 8484, 6

var (
	errTruncated = errors.New("the reply is truncated")
	errClosed    = errors.New("the server stopped before the reply was complete")
)

// dial connects, and closes the connection when ctx ends.
func (x *exchange) dial(ctx context.Context) (conn net.Conn, err error) {
	dialer := &net.Dialer{Timeout: x.timeout()}
	if x.server.Transport == TLS {
		conn, err = (&tls.Dialer{NetDialer: dialer, Config: x.tlsConfig("dot")}).DialContext(ctx, "tcp", x.server.address())
	} else {
		conn, err = dialer.DialContext(ctx, x.server.Transport.String(), x.server.address())
	}
	if err == nil {
		context.AfterFunc(ctx, func() { _ = conn.Close() })
	}
	return conn, err
}

func (x *exchange) overUDP(ctx context.Context) (*Reply, error) {
	ctx, hangUp := context.WithCancel(ctx)
	defer hangUp()
	conn, err := x.dial(ctx)
	if err != nil {
		return nil, err
	}
	return x.awaitDatagram(conn)
}

// awaitDatagram repeats the same bytes, so that a server can tell a repeat.
func (x *exchange) awaitDatagram(conn net.Conn) (*Reply, error) {
	var ignored, err error
	buf := make([]byte, wire.MaxSize)
	for range udpTries {
		_ = conn.SetDeadline(time.Now().Add(x.timeout() / udpTries)) // If this fails, so does the write.
		for _, err = conn.Write(x.request); err == nil; {
			var n int
			if n, err = conn.Read(buf); err != nil || !x.matches(buf[:n]) {
				continue
			}
			if wire.Has(buf, wire.FlagTC) { // Nothing in it is believed, so it needs no signature.
				return nil, errTruncated
			}
			reply, failure := x.accept(slices.Clone(buf[:n]))
			if failure == nil {
				return reply, nil
			}
			ignored = failure
		}
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			break
		}
	}
	return nil, cmp.Or(ignored, err)
}

// overStream sends the request, and passes take each message until it is done.
func (x *exchange) overStream(ctx context.Context, take func(msg []byte) (done bool, err error)) error {
	if x.server.Transport == HTTPS {
		return x.overHTTPS(ctx, take)
	}
	x.server.Transport = max(x.server.Transport, TCP)
	ctx, hangUp := context.WithCancel(ctx)
	defer hangUp()
	conn, err := x.dial(ctx)
	if err != nil {
		return err
	}
	_ = conn.SetWriteDeadline(time.Now().Add(x.timeout())) // If this fails, so does the write.
	if _, err := conn.Write(wire.AppendFrame(nil, x.request)); err != nil {
		return err
	}
	for {
		_ = conn.SetReadDeadline(time.Now().Add(x.timeout()))
		msg, err := wire.ReadFrame(conn, nil)
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			return errClosed
		} else if err != nil {
			return err
		}
		if done, err := take(msg); done || err != nil {
			return err
		}
	}
}

// overHTTPS uses no HTTP proxy and follows no redirect: a signed request goes
// only where it was sent.
func (x *exchange) overHTTPS(ctx context.Context, take func(msg []byte) (done bool, err error)) error {
	ctx, cancel := context.WithTimeout(ctx, x.timeout())
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, x.server.String(), bytes.NewReader(x.request))
	if err != nil {
		return err
	}
	request.Header = http.Header{"Content-Type": {mediaType}, "Accept": {mediaType}}
	transport := &http.Transport{
		TLSClientConfig: x.tlsConfig(), TLSHandshakeTimeout: x.timeout(), ForceAttemptHTTP2: true, DisableKeepAlives: true,
	}
	defer transport.CloseIdleConnections()
	response, err := transport.RoundTrip(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if got, _, _ := mime.ParseMediaType(response.Header.Get("Content-Type")); response.StatusCode != http.StatusOK || got != mediaType {
		return fmt.Errorf("HTTP status %d with content type %q; is the path right?", response.StatusCode, got)
	}
	msg, err := io.ReadAll(io.LimitReader(response.Body, wire.MaxSize+1))
	if err != nil {
		return err
	}
	if done, err := take(msg); done || err != nil {
		return err
	}
	return errors.New("the transfer does not fit the one message that HTTPS carries; use tls:// or tcp://")
}

func (x *exchange) tlsConfig(protocols ...string) *tls.Config {
	return &tls.Config{
		ServerName:         cmp.Or(x.TLSName, x.server.Host),
		NextProtos:         protocols,
		InsecureSkipVerify: true, //nolint:gosec // VerifyConnection does it, and knows KEY records too.
		VerifyConnection:   x.verifyCertificate,
	}
}

// verifyCertificate accepts a trusted KEY, or else a chain to an authority.
func (x *exchange) verifyCertificate(state tls.ConnectionState) error {
	leaf := state.PeerCertificates[0]
	for _, key := range x.Trusted {
		if key.Usable() && key.Holds(leaf.PublicKey) {
			x.certificateKey.Store(key)
			return nil
		}
	}
	options := x509.VerifyOptions{Roots: x.RootCAs, DNSName: cmp.Or(x.TLSName, x.server.Host), Intermediates: x509.NewCertPool()}
	for _, certificate := range state.PeerCertificates[1:] {
		options.Intermediates.AddCert(certificate)
	}
	if _, err := leaf.Verify(options); err != nil {
		return distrust{fmt.Errorf("its certificate holds no trusted KEY, and %w", escapedError{err})}
	}
	return nil
}
