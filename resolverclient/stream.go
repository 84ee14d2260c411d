package resolverclient

import (
	"bufio"
	"context"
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

func (c *Client) openStream(l *line) {
	ctx, cancel := context.WithCancel(c.ctx)
	out := outbox.New(nil)
	l.link = streamLink{out, cancel}
	c.wg.Go(func() {
		conn, channel, err := c.dial(ctx, l.upstream)
		if err != nil {
			c.broken(l, err, true)
			return
		}
		c.mu.Lock()
		l.channel, l.activeAt = channel, time.Now()
		c.mu.Unlock()

		// A failed write leaves the reader to it: replies may precede the peer's close.
		c.wg.Go(func() {
			if out.Run(conn, c.config.Timeout) != nil {
				_ = conn.SetReadDeadline(time.Now().Add(stallTimeout)) // It fails only when closed.
			}
		})
		c.wg.Go(func() {
			<-ctx.Done()
			_ = conn.Close() // No reply is awaited any more.
		})
		c.broken(l, c.readReplies(l, conn, channel), false)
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
	secure, err := c.secure(ctx, u, conn, channel)
	if err != nil {
		_ = conn.Close() // The first error says more.
		return nil, nil, err
	}
	return secure, channel, nil
}

// timeToDial is short only if there is somewhere else to go: a distant upstream is
// better than none.
func (c *Client) timeToDial(u *upstream) time.Duration {
	c.mu.Lock()
	defer c.mu.Unlock()
	if slices.ContainsFunc(c.upstreams, func(other *upstream) bool { return other != u && other.down == nil }) {
		return dialTimeout
	}
	return max(dialTimeout, c.config.Timeout)
}

func (c *Client) readReplies(l *line, conn net.Conn, channel *Channel) (err error) {
	in := bufio.NewReaderSize(conn, readBuffer)
	for msg := []byte(nil); ; {
		if msg, err = readFrame(in, msg); err != nil {
			return err
		}
		c.deliver(l, Reply{msg, channel})
	}
}

func readFrame(r io.Reader, buf []byte) ([]byte, error) {
	msg, err := wire.ReadFrame(r, buf)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return nil, errHungUp
	}
	return msg, err
}
