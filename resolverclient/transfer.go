package resolverclient

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/originalid"
)

var errStray = errors.New("a message in the stream does not answer the request")

// A Transfer is a reply of many messages, on a connection of its own: a slow
// reader holds up the upstream's writes to that connection and nothing else.
// It is for one goroutine.
type Transfer struct {
	ctx     context.Context
	stop    func() bool
	conn    net.Conn
	in      *bufio.Reader
	channel *Channel
	query   Query
	buf     []byte
}

// Transfer sends a query for AXFR or IXFR to the first upstream that takes a
// connection. The query's Timeout bounds the wait for each message, and ctx the
// whole. The query's message is not changed.
func (c *Client) Transfer(ctx context.Context, q Query) (*Transfer, error) {
	q.Message, q.Timeout = bytes.Clone(q.Message), cmp.Or(q.Timeout, c.config.Timeout)
	if !q.KeepID {
		originalid.Randomize(q.Message)
	}
	conn, channel, err := c.dialInOrder(ctx)
	if err != nil {
		return nil, &Error{Err: err}
	}
	t := &Transfer{ctx: ctx, conn: conn, in: bufio.NewReaderSize(conn, readBuffer), channel: channel, query: q}
	t.stop = context.AfterFunc(ctx, func() { _ = conn.Close() })
	if err = conn.SetWriteDeadline(time.Now().Add(q.Timeout)); err == nil {
		_, err = conn.Write(wire.AppendFrame(nil, q.Message))
	}
	if err != nil {
		t.Close()
		return nil, err
	}
	return t, nil
}

func (c *Client) dialInOrder(ctx context.Context) (conn net.Conn, channel *Channel, err error) {
	call := Call{Query: Query{Once: true}}
	for range c.upstreams {
		c.mu.Lock()
		u := c.choose(&call, time.Now())
		c.mu.Unlock()
		if u == nil {
			return nil, nil, ErrLoop
		}
		call.tried |= u.bit()
		if u.address.transport == overHTTPS {
			err = fmt.Errorf("%s: HTTPS cannot carry a zone transfer", u.name)
		} else if conn, channel, err = c.dial(ctx, u); err == nil {
			break
		}
	}
	return conn, channel, err
}

// Next returns the next message, which is valid until the call after.
func (t *Transfer) Next() (Reply, error) {
	_ = t.conn.SetReadDeadline(time.Now().Add(t.query.Timeout)) // If it is closed, reading says why.
	first := t.buf == nil
	msg, err := readFrame(t.in, t.buf)
	switch t.buf = msg; {
	case err != nil:
		return Reply{}, cmp.Or(t.ctx.Err(), err)
	case len(msg) < wire.HeaderSize || wire.ID(msg) != wire.ID(t.query.Message) || !wire.Has(msg, wire.FlagQR):
		return Reply{}, errStray
	// RFC 5936, 2.2: later messages may leave the question out.
	case (first || wire.Count(msg, wire.Question) > 0) && !wire.Answers(msg, t.query.Message):
		return Reply{}, errStray
	}
	return Reply{msg, t.channel}, nil
}

// Close ends the transfer.
func (t *Transfer) Close() {
	t.stop()
	_ = t.conn.Close() // It was only being read.
}
