package resolverclient

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/originalid"
)

var errStray = errors.New("a message in the stream does not answer the request")

// A Transfer is a reply of many messages, on a connection of its own: a slow
// reader delays the upstream's writes to that connection and nothing else.
// It is for one goroutine.
type Transfer struct {
	ctx     context.Context
	stop    func() bool
	conn    transferConn
	channel *Channel
	query   Query
	buf     []byte
}

// A transferConn carries one request, and the messages of its reply.
type transferConn interface {
	send(msg []byte, deadline time.Time) error
	receive(buf []byte, deadline time.Time) ([]byte, error)
	Close() error
}

// Transfer sends a query for AXFR or IXFR to the first upstream that takes a
// connection. The query's Timeout bounds the wait for each message, and ctx the
// whole. The query's message is not changed.
func (c *Client) Transfer(ctx context.Context, q Query) (*Transfer, error) {
	q.Message, q.Timeout = bytes.Clone(q.Message), cmp.Or(q.Timeout, c.config.Timeout)
	if !q.KeepID {
		originalid.Randomize(q.Message)
	}
	t := &Transfer{ctx: ctx, query: q}
	if err := c.dialInOrder(t); err != nil {
		return nil, &Error{Err: err}
	}
	t.stop = context.AfterFunc(ctx, func() { _ = t.conn.Close() })
	if err := t.conn.send(q.Message, time.Now().Add(q.Timeout)); err != nil {
		t.Close()
		return nil, err
	}
	return t, nil
}

func (c *Client) dialInOrder(t *Transfer) (err error) {
	var tried uint32
	for range c.upstreams {
		u := c.nextInOrder(tried, time.Now())
		if u == nil {
			return ErrLoop
		}
		tried |= u.bit()
		t.conn, t.channel, err = c.shards[0].streamPools[u.index].dialTransfer(t.ctx, u, &t.query)
		if err == nil {
			break
		}
	}
	return err
}

// Next returns the next message, which is valid until Next is called again.
func (t *Transfer) Next() (Reply, error) {
	first := t.buf == nil
	msg, err := t.conn.receive(t.buf, time.Now().Add(t.query.Timeout))
	t.buf = msg
	switch {
	case err != nil:
		return Reply{}, cmp.Or(t.ctx.Err(), err)
	case len(msg) < wire.HeaderSize || wire.ID(msg) != wire.ID(t.query.Message) || !wire.Has(msg, wire.FlagQR):
		return Reply{}, errStray
	// RFC 5936, 2.2: later messages may leave the question out.
	case (first || wire.Count(msg, wire.Question) > 0) && !wire.Answers(msg, t.query.Message):
		return Reply{}, errStray
	}
	wire.ClearFalseCounts(msg)
	return Reply{msg, t.channel}, nil
}

// Close ends the transfer.
func (t *Transfer) Close() {
	t.stop()
	_ = t.conn.Close() // It was only being read.
}
