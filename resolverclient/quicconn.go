package resolverclient

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/sig0proxy/sig0proxy/internal/format/doq"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// A quicConn is a connection to an upstream that has been authenticated, on a socket of
// its own. Closing its session ends both.
type quicConn struct {
	*quic.Conn
	transport *quic.Transport
	session   *session
}

// dialQUIC tries each of u's addresses. It keeps no tickets, so it never sends 0-RTT data.
func (c *Client) dialQUIC(ctx context.Context, u *upstream) (conn *quicConn, err error) {
	ctx, cancel := context.WithTimeout(ctx, c.dialTimeoutFor(u))
	defer cancel()
	addrs, err := u.address.lookUp(ctx)
	deadline, _ := ctx.Deadline()
	for i, addr := range addrs {
		share := time.Until(deadline) / time.Duration(len(addrs)-i)
		if conn, err = c.handshake(ctx, u, netip.AddrPortFrom(addr, u.address.port), share); err == nil {
			break
		}
	}
	if err != nil {
		return nil, err
	}
	if err := c.guard.Try(func() error { return c.register(ctx, conn.session, conn.ConnectionState().TLS) }); err != nil {
		_ = conn.Close() // The first error says more.
		return nil, err
	}
	return conn, nil
}

func (c *Client) handshake(ctx context.Context, u *upstream, addr netip.AddrPort, timeout time.Duration) (*quicConn, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	socket, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(addr))
	if err != nil {
		return nil, err
	}
	conn := &quicConn{transport: &quic.Transport{Conn: connectedSocket{socket}}}
	conn.session = &session{conn: conn, client: c, upstream: u, channel: &Channel{Upstream: u.name, Stream: true, Loopback: addr.Addr().IsLoopback()}}
	conn.Conn, err = conn.transport.Dial(ctx, socket.RemoteAddr(), c.tlsConfig(u), &quic.Config{
		HandshakeIdleTimeout: max(timeout, time.Second),
		KeepAlivePeriod:      streamIdle / 2, // A transfer may pause while its reader is slow.
		// A router's "too big" would end the connection, as any error on its socket does.
		DisablePathMTUDiscovery: true, InitialPacketSize: doq.SafePacket,
		MaxIncomingStreams: -1, MaxIncomingUniStreams: -1,
		MaxStreamReceiveWindow: quicWindow, MaxConnectionReceiveWindow: quicWindow,
	})
	if err != nil {
		_ = conn.Close()
		return nil, conn.translate(err)
	}
	return conn, nil
}

func (c *quicConn) Close() error {
	if c.Conn != nil {
		_ = c.CloseWithError(doq.NoError, "") // It never fails.
	}
	return errors.Join(c.transport.Close(), c.transport.Conn.Close())
}

// translate returns the error that the same event would give over TLS.
func (c *quicConn) translate(err error) error {
	closing, closed := errors.AsType[*quic.ApplicationError](err)
	socketErr, fromSocket := errors.AsType[*net.OpError](err)
	switch {
	case c.session.withdrawn.Load():
		return errWithdrawn
	case closed && closing.Remote && closing.ErrorCode == doq.NoError:
		return errHungUp
	case fromSocket:
		return socketErr
	}
	return err
}

// send sends a request with ID 0 on a new stream, unless it has been recalled by then.
func (c *quicConn) send(r *request) (quicStream, error) {
	stream, err := c.OpenStream()
	if _, full := errors.AsType[*quic.StreamLimitReachedError](err); full {
		ctx, cancel := context.WithDeadline(context.Background(), r.deadline)
		defer cancel()
		stream, err = c.OpenStreamSync(ctx)
	}
	if err != nil {
		return quicStream{}, err
	}
	s := quicStream{stream, c}
	if !r.commit() {
		return quicStream{}, s.cancelOnError(context.Canceled)
	}
	frame := wire.AppendFrame(make([]byte, 0, 2+len(r.msg)), r.msg)
	wire.SetID(frame[2:], 0)
	_ = s.SetDeadline(r.deadline) // It never fails.
	if _, err = s.Write(frame); err == nil {
		_ = s.Close() // If the server has stopped the stream, reading says why.
	}
	return s, s.cancelOnError(err)
}

// A quicStream is a request that has been sent, and the way back for its reply.
type quicStream struct {
	*quic.Stream
	conn *quicConn
}

// cancelOnError cancels a stream that has failed, and ends the connection if the server has
// broken the protocol. Even a nil err becomes an error if the peer's key has been withdrawn.
func (s quicStream) cancelOnError(err error) error {
	if err = s.conn.translate(err); err == nil {
		return nil
	}
	if violation, ok := errors.AsType[doq.Violation](err); ok {
		_ = s.conn.CloseWithError(doq.ProtocolError, string(violation))
	}
	s.CancelWrite(doq.RequestCancelled)
	s.CancelRead(doq.RequestCancelled)
	return err
}

// A connectedSocket lets quic-go use a socket that has one peer. Only such a socket gets
// the ICMP error for a closed port, so that failover need not wait for a timeout.
type connectedSocket struct{ *net.UDPConn }

func (s connectedSocket) WriteTo(b []byte, _ net.Addr) (int, error) { return s.Write(b) }

func (s connectedSocket) WriteMsgUDP(b, oob []byte, _ *net.UDPAddr) (n, oobn int, err error) {
	return s.UDPConn.WriteMsgUDP(b, oob, nil)
}
