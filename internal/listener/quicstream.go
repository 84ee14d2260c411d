package listener

import (
	"errors"
	"os"
	"runtime"
	"time"
	"weak"

	"github.com/miekg/dns"
	"github.com/quic-go/quic-go"

	"github.com/sig0proxy/sig0proxy/internal/base/panics"
	"github.com/sig0proxy/sig0proxy/internal/format/doq"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/proxy"
)

const (
	// quicStreamSize is about what a stream and its goroutine take while they wait.
	quicStreamSize = 8 << 10
	// shortReply fits the buffer of one packet. A connection's weight already covers that.
	shortReply = 1452
)

// A quicClient is one stream: a request and its reply.
type quicClient struct {
	conn     *quicConn
	stream   *quic.Stream
	buffered int  // while the request is being read
	sent     bool // part of a transfer
}

func (c *quicClient) serve() {
	defer c.conn.unread.remove(c.stream.StreamID())
	var msg []byte
	err := c.conn.group.config.Guard.Try(func() (err error) {
		msg, err = c.receive()
		return err
	})
	switch violation, violated := errors.AsType[doq.Violation](err); {
	case violated:
		c.conn.end(doq.ProtocolError, violation)
	case c.conn.taking.Err() != nil:
		c.drop(doq.NoError)
	case errors.As(err, new(*panics.Error)):
		c.drop(doq.InternalError)
	case err != nil || c.stream.Context().Err() != nil: // RFC 9250, 4.3.1
		c.drop(doq.RequestCancelled)
	default:
		c.conn.beginRequest()
		c.conn.group.Serve(c, msg)
	}
}

// receive returns the whole request. For an update, it first waits until all earlier streams have been read.
func (c *quicClient) receive() ([]byte, error) {
	c.addBuffered(quicStreamSize)
	defer func() { c.conn.addBuffered(-c.buffered) }()
	_ = c.stream.SetReadDeadline(time.Now().Add(c.conn.group.config.IdleTimeout)) // It never fails.
	switch msg, err := doq.ReadLast(c, nil); {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return nil, doq.Unended
	case err != nil:
		return nil, err
	case wire.Has(msg, wire.FlagQR):
		return nil, doq.Backwards
	case wire.Opcode(msg) == dns.OpcodeUpdate:
		c.conn.unread.awaitTurn(c.stream.StreamID())
		return msg, nil
	default:
		return msg, nil
	}
}

func (c *quicClient) Read(b []byte) (int, error) {
	n, err := c.stream.Read(b)
	c.addBuffered(n)
	return n, err
}

func (c *quicClient) addBuffered(bytes int) {
	c.buffered += bytes
	c.conn.addBuffered(bytes)
}

// drop ends a stream that gets no reply.
func (c *quicClient) drop(code quic.StreamErrorCode) {
	c.stream.CancelRead(code)
	c.stream.CancelWrite(code)
	c.stream.ReleaseStreamCredit()
}

func (c *quicClient) Source() proxy.Source { return c.conn.source }

func (c *quicClient) Reply(msg []byte) {
	defer c.conn.endRequest()
	switch {
	case c.conn.open.Err() != nil: // It is being closed.
	case msg != nil:
		c.sendLast(wire.AppendFrame(make([]byte, 0, 2+len(msg)), msg))
	case c.sent:
		c.finish()
	case c.conn.group.stopping.Load():
		c.drop(doq.NoError)
	default:
		c.drop(doq.InternalError)
	}
}

func (c *quicClient) sendLast(frame []byte) {
	if excess := len(frame) - shortReply; excess > 0 {
		c.countUntilAcknowledged(excess)
	} else if c.stream.TryWriteAll(frame) == nil {
		c.finish()
		return
	}
	c.conn.writing.Add(1)
	c.conn.group.others.Go(func() {
		defer c.conn.writing.Add(-1)
		// If it fails, the stream or the connection has ended, or the client finds the reply cut short.
		_ = c.conn.group.config.Guard.Try(func() error { return c.write(frame) })
		c.finish()
	})
}

// countUntilAcknowledged counts bytes as buffered until the stream is garbage collected, which is
// quic-go's only sign that they were acknowledged. The cleanup has a weak pointer to the
// connection, because a strong one would keep the stream alive.
func (c *quicClient) countUntilAcknowledged(bytes int) {
	c.conn.addBuffered(bytes)
	runtime.AddCleanup(c.stream, func(from weak.Pointer[quicConn]) {
		if conn := from.Value(); conn != nil {
			conn.addBuffered(-bytes)
		}
	}, weak.Make(c.conn))
	c.conn.group.collectGarbageIfNeeded()
}

func (c *quicClient) finish() {
	_ = c.stream.Close() // It fails if the client has cancelled.
	c.stream.ReleaseStreamCredit()
}

// write blocks while the client is behind, and aborts the connection if that lasts too long.
func (c *quicClient) write(frame []byte) error {
	c.conn.addBuffered(quicStreamSize + len(frame))
	defer c.conn.addBuffered(-quicStreamSize - len(frame))
	_ = c.stream.SetWriteDeadline(time.Now().Add(c.conn.group.config.IdleTimeout))
	_, err := c.stream.Write(frame)
	c.conn.touch()
	if errors.Is(err, os.ErrDeadlineExceeded) {
		c.conn.abort()
	}
	return err
}

func (c *quicClient) Send(msg []byte) error {
	c.sent = true
	return c.write(wire.AppendFrame(nil, msg))
}

// HangUp has nothing to do: the end of its own stream shows that a transfer has broken off.
func (*quicClient) HangUp() {}
