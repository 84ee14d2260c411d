package resolverclient

import (
	"bytes"
	"context"
	"errors"
	"io"
	"sync"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/doq"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// A quicTransfer is a connection with one stream.
type quicTransfer struct {
	conn   *quicConn
	stream quicStream

	mu sync.Mutex // It is held while the stream is read.
	// tail is what saveTail has read ahead.
	tail bytes.Buffer
	// whole means that tail reaches to the end of the stream.
	whole bool
}

func (c *Client) dialQUICTransfer(ctx context.Context, u *upstream, q *Query) (transferConn, *Channel, error) {
	if err := checkQUIC(q); err != nil {
		return nil, nil, err
	}
	conn, err := c.dialQUIC(ctx, u)
	if err != nil {
		return nil, nil, err
	}
	wire.SetID(q.Message, 0) // The replies are compared with it.
	return &quicTransfer{conn: conn}, conn.session.channel, nil
}

func (t *quicTransfer) send(msg []byte, deadline time.Time) (err error) {
	if t.stream, err = t.conn.send(&request{msg: msg, deadline: deadline}); err == nil {
		t.stream.SetReceiveFinalSizeCallback(func(int64) {
			go func() { _ = t.conn.session.client.guard.Do(t.saveTail) }() // After a panic, receive reads the stream itself.
		})
	}
	return err
}

// saveTail reads the rest of the stream once the server has sent it all. That is at most one
// window. The server may now close the connection, and quic-go would drop what is unread.
func (t *quicTransfer) saveTail() {
	t.mu.Lock()
	defer t.mu.Unlock()
	_ = t.stream.SetReadDeadline(time.Now().Add(t.conn.session.client.config.Timeout)) // It never fails.
	_, err := t.tail.ReadFrom(t.stream)
	t.whole = err == nil // Otherwise the stream will fail again, or go on.
}

func (t *quicTransfer) receive(buf []byte, deadline time.Time) ([]byte, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	_ = t.stream.SetReadDeadline(deadline)
	var rest io.Reader = &t.tail
	if !t.whole {
		rest = io.MultiReader(rest, t.stream)
	}
	msg, err := doq.Read(rest, buf)
	if err = t.stream.cancelOnError(err); errors.Is(err, doq.CutShort) {
		err = errHungUp
	}
	return msg, err
}

func (t *quicTransfer) Close() error { return t.conn.session.Close() }
