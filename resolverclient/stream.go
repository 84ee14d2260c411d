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
	"github.com/sig0proxy/sig0proxy/internal/transport/outbox"
	"github.com/sig0proxy/sig0proxy/internal/transport/rawtcp"
)

const readBuffer = 16 << 10

// A streamLink is a pipelined TCP or TLS connection. Messages queue while it is
// being dialled.
type streamLink struct {
	out    *outbox.Outbox
	cancel context.CancelFunc
}

func (k streamLink) send(a *attempt) error { return k.out.Send(a.call.Message) }

func (k streamLink) recall(a *attempt) bool { return k.out.Recall(a.number) }

func (k streamLink) close() {
	k.out.Discard()
	k.cancel()
}

func (s *shard) openStream(l *line) {
	ctx, cancel := context.WithCancel(s.ctx)
	out := outbox.New(nil)
	l.link = streamLink{out, cancel}
	s.goFor(l, func() {
		conn, channel, err := s.dial(ctx, l.upstream)
		if err != nil {
			s.broken(l, err, true)
			return
		}
		s.mu.Lock()
		l.channel, l.activeAt = channel, time.Now()
		s.mu.Unlock()

		// A failed write leaves the reader to it: replies may precede the peer's close.
		s.goFor(l, func() {
			if out.Run(conn, s.config.Timeout) != nil {
				_ = conn.SetReadDeadline(time.Now().Add(stallTimeout)) // It fails only when closed.
			}
		})
		s.wg.Go(func() {
			<-ctx.Done()
			_ = conn.Close() // No reply is awaited any more.
		})
		s.broken(l, s.readReplies(l, conn, channel), false)
	})
}

// dial connects to u. Nothing is sent before the peer has been authenticated.
func (c *Client) dial(ctx context.Context, u *upstream) (net.Conn, *Channel, error) {
	ctx, cancel := context.WithTimeout(ctx, c.timeToDial(u))
	defer cancel()
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", u.address.HostPort())
	if err != nil {
		return nil, nil, err
	}
	channel := &Channel{Upstream: u.name, Stream: true, Loopback: conn.RemoteAddr().(*net.TCPAddr).IP.IsLoopback()}
	if conn = rawtcp.Wrap(conn); !u.address.IsEncrypted() {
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

// timeToDial is short only if there is somewhere else to go: a distant upstream is
// better than none.
func (c *Client) timeToDial(u *upstream) time.Duration {
	if slices.ContainsFunc(c.upstreams, func(other *upstream) bool { return other != u && other.standing.Load().down == nil }) {
		return dialTimeout
	}
	return max(dialTimeout, c.config.Timeout)
}

func (s *shard) readReplies(l *line, conn net.Conn, channel *Channel) (err error) {
	in := bufio.NewReaderSize(conn, readBuffer)
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn()
	}
	raw, canAcknowledge := conn.(rawtcp.Acknowledger)
	for msg := []byte(nil); ; {
		if msg, err = readFrame(in, msg); err != nil {
			return err
		}
		s.deliver(l, Reply{msg, channel})
		if canAcknowledge && in.Buffered() == 0 && s.mayBeStuck(l) {
			raw.Acknowledge()
		}
	}
}

// mayBeStuck reports whether replies on l may be waiting for us to acknowledge those before
// them, as Knot's do (Nagle's algorithm). Left to itself, Linux does that with our next
// message, or else after 40 ms. On a busy line the next message comes soon enough.
func (s *shard) mayBeStuck(l *line) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return l.ids.Waiting() > 0 && l.queries-l.earlier[1] < busyLine
}

func readFrame(r io.Reader, buf []byte) ([]byte, error) {
	msg, err := wire.ReadFrame(r, buf)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return nil, errHungUp
	}
	return msg, err
}
