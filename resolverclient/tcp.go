package resolverclient

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"slices"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/socket/outbox"
	"github.com/sig0proxy/sig0proxy/internal/socket/rawtcp"
)

const (
	readBuffer = 16 << 10
	// A connection is busy if it has had this many queries since the tick before the last,
	// which is about one each millisecond.
	busyQueries = 100
)

// tcpTransport is for TLS too.
func (s *shard) tcpTransport() *transport {
	return &transport{open: s.openTCP, dialTransfer: s.dialTCPTransfer, stream: true, pipelined: true, depth: pipelineDepth}
}

// A tcpLink is a pipelined TCP or TLS connection.
type tcpLink struct {
	out    *outbox.Outbox
	cancel context.CancelFunc
}

func (k tcpLink) send(a *attempt) error { return k.out.Send(a.call.Message) }

func (k tcpLink) recall(a *attempt) bool { return k.out.Recall(a.number) }

func (k tcpLink) close() {
	k.out.Discard()
	k.cancel()
}

func (s *shard) openTCP(conn *connection) (link, error) {
	ctx, cancel := context.WithCancel(s.ctx)
	out := outbox.New(nil)
	s.spawn(conn, func() {
		socket, channel, err := s.dial(ctx, conn.upstream)
		if err != nil {
			s.broken(conn, err, true)
			return
		}
		s.connected(conn, channel)
		// After a failed write we read on for a while, because replies may precede the peer's close.
		s.spawn(conn, func() {
			if out.Run(socket, s.config.Timeout) != nil {
				_ = socket.SetReadDeadline(time.Now().Add(stallTimeout)) // It fails only when closed.
			}
		})
		s.wg.Go(func() {
			<-ctx.Done()
			_ = socket.Close() // No reply is awaited any more.
		})
		s.broken(conn, s.readReplies(conn, socket, channel), false)
	})
	return tcpLink{out, cancel}, nil
}

// dial connects to u. Nothing is sent before the peer has been authenticated.
func (c *Client) dial(ctx context.Context, u *upstream) (net.Conn, *Channel, error) {
	ctx, cancel := context.WithTimeout(ctx, c.dialTimeoutFor(u))
	defer cancel()
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", u.address.HostPort())
	if err != nil {
		return nil, nil, err
	}
	channel := &Channel{Upstream: u.name, Stream: true, Loopback: conn.RemoteAddr().(*net.TCPAddr).IP.IsLoopback()}
	conn = rawtcp.Wrap(conn)
	if !u.address.IsEncrypted() {
		return conn, channel, nil
	}
	var secure net.Conn
	err = c.guard.Try(func() error {
		secure, err = c.secure(ctx, u, conn, channel)
		return err
	})
	if err != nil {
		_ = conn.Close() // The first error says more.
		return nil, nil, err
	}
	return secure, channel, nil
}

// dialTimeoutFor is short only if another upstream is up: a distant upstream is better than none.
func (c *Client) dialTimeoutFor(u *upstream) time.Duration {
	if slices.ContainsFunc(c.upstreams, func(other *upstream) bool { return other != u && other.status.Load().down == nil }) {
		return dialTimeout
	}
	return max(dialTimeout, c.config.Timeout)
}

func (s *shard) readReplies(conn *connection, socket net.Conn, channel *Channel) (err error) {
	in := bufio.NewReaderSize(socket, readBuffer)
	if secure, ok := socket.(*tls.Conn); ok {
		socket = secure.NetConn()
	}
	raw, canAcknowledge := socket.(rawtcp.Acknowledger)
	for msg := []byte(nil); ; {
		if msg, err = readFrame(in, msg); err != nil {
			return err
		}
		s.deliver(conn, Reply{msg, channel})
		if canAcknowledge && in.Buffered() == 0 && s.needsQuickACK(conn) {
			raw.Acknowledge()
		}
	}
}

// needsQuickACK reports whether the server may be delaying replies until we acknowledge the
// earlier ones, as Knot does (Nagle's algorithm). Linux acknowledges with our next message,
// or else after 40 ms. On a busy connection the next message comes soon enough.
func (s *shard) needsQuickACK(conn *connection) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return conn.ids.Waiting() > 0 && conn.queries-conn.queriesAtTick[1] < busyQueries
}

func readFrame(r io.Reader, buf []byte) ([]byte, error) {
	msg, err := wire.ReadFrame(r, buf)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return nil, errHungUp
	}
	return msg, err
}

// A tcpTransfer is over TCP or TLS.
type tcpTransfer struct {
	net.Conn
	in *bufio.Reader
}

func (c *Client) dialTCPTransfer(ctx context.Context, u *upstream, _ *Query) (transferConn, *Channel, error) {
	socket, channel, err := c.dial(ctx, u)
	if err != nil {
		return nil, nil, err
	}
	return tcpTransfer{socket, bufio.NewReaderSize(socket, readBuffer)}, channel, nil
}

func (t tcpTransfer) send(msg []byte, deadline time.Time) error {
	_ = t.SetWriteDeadline(deadline) // If it is closed, writing says why.
	_, err := t.Write(wire.AppendFrame(nil, msg))
	return err
}

func (t tcpTransfer) receive(buf []byte, deadline time.Time) ([]byte, error) {
	_ = t.SetReadDeadline(deadline)
	return readFrame(t.in, buf)
}
