package resolverclient

import (
	"context"
	"errors"
	"slices"

	"github.com/quic-go/quic-go"

	"github.com/sig0proxy/sig0proxy/internal/format/doq"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

const (
	// quicDepth is how many streams most servers allow on a connection at a time. We keep to
	// one connection while that has streams left (RFC 9250, 5.5.1).
	quicDepth = 100
	// quicWindow is how many bytes a server may send ahead of what we have read.
	quicWindow = 1 << 20
)

func (s *shard) quicTransport() *transport {
	return &transport{
		open: s.openQUIC, dialTransfer: s.dialQUICTransfer, check: checkQUIC,
		stream: true, multiplexed: true, zeroID: true, depth: quicDepth,
	}
}

// A quicRoundTripper sends each message on a new stream of one connection (RFC 9250).
type quicRoundTripper struct {
	shard *shard
	// conn is set before ready is closed. If the dial fails, the link is closed instead.
	conn  *quicConn
	ready chan struct{}
}

func (s *shard) openQUIC(conn *connection) (link, error) {
	q := &quicRoundTripper{shard: s, ready: make(chan struct{})}
	k := s.newRequestLink(conn, q)
	s.spawn(conn, func() {
		var err error
		if q.conn, err = s.dialQUIC(k.ctx, conn.upstream); err != nil {
			s.broken(conn, err, true)
			return
		}
		defer q.conn.session.Close()
		s.connected(conn, q.conn.session.channel)
		close(q.ready)
		select {
		case <-k.ctx.Done():
		case <-q.conn.Context().Done():
			s.broken(conn, q.conn.translate(context.Cause(q.conn.Context())), false)
		}
	})
	return k, nil
}

func (q *quicRoundTripper) roundTrip(ctx context.Context, r *request) (Reply, error) {
	select {
	case <-q.ready:
	case <-ctx.Done():
		return Reply{}, errClosed
	}
	stream, err := q.conn.send(r)
	if err != nil {
		return Reply{}, q.conn.translate(err)
	}
	reply, err := doq.ReadLast(stream, nil)
	if err == nil && !wire.Answers(reply, r.msg) {
		return Reply{}, errStray
	}
	return Reply{reply, q.conn.session.channel}, stream.cancelOnError(err)
}

// failed tells an error about one message from an error of the whole connection. A reset
// with NoError is the connection's, because a server sends it when it shuts down.
func (q *quicRoundTripper) failed(a *attempt, cause error) {
	reset, isReset := errors.AsType[*quic.StreamError](cause)
	if isReset && reset.ErrorCode != doq.NoError || errors.Is(cause, errStray) {
		a.answered = true // The server has refused this message, so the attempt counts.
	} else {
		q.shard.retire(a.conn)
	}
}

// UsesQUIC reports whether a message may go to a quic:// upstream, and so should suit QUIC.
func (c *Client) UsesQUIC() bool { return slices.ContainsFunc(c.config.Upstreams, Address.IsQUIC) }

// PaddingBlock returns the block size for padding a request before it is signed, or zero for
// none. QUIC asks for padding (RFC 9250, 5.4), but it is of no use if the request may go unencrypted.
func (c *Client) PaddingBlock() int {
	if !c.UsesQUIC() || slices.ContainsFunc(c.config.Upstreams, func(a Address) bool { return !a.IsEncrypted() }) {
		return 0
	}
	return doq.QueryBlock
}

// checkQUIC returns an error unless the query can go over QUIC with no change but to its ID.
func checkQUIC(q *Query) error {
	if q.KeepID && !q.ZeroForQUIC && wire.ID(q.Message) != 0 || doq.HasKeepalive(q.Message) {
		return ErrUnfitForQUIC
	}
	return nil
}
