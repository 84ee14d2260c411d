package resolverclient

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/sig0proxy/sig0proxy/internal/format/doq"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// A quicLink is a connection with a stream for each message (RFC 9250). Every ID on the
// wire is 0, so those of its line only tell the attempts apart.
type quicLink struct {
	shard  *shard
	line   *line
	ctx    context.Context
	cancel context.CancelFunc
	// conn is set before ready is closed. If it cannot be made, ctx ends instead.
	conn  *quicConn
	ready chan struct{}
}

func (s *shard) openQUIC(l *line) {
	k := &quicLink{shard: s, line: l, ready: make(chan struct{})}
	k.ctx, k.cancel = context.WithCancel(s.ctx)
	l.link = k
	s.goFor(l, func() {
		conn, err := s.dialQUIC(k.ctx, l.upstream)
		if err != nil {
			s.broken(l, err, true)
			return
		}
		defer conn.session.Close()
		s.mu.Lock()
		l.channel, l.activeAt = conn.session.channel, time.Now()
		s.mu.Unlock()
		k.conn = conn
		close(k.ready)
		select {
		case <-k.ctx.Done():
		case <-conn.Context().Done():
			s.broken(l, conn.explain(context.Cause(conn.Context())), false)
		}
	})
}

// quicLineFor keeps to one connection while that has streams to spare (5.5.1). Updates have
// their own, and like those of TLS none that is old, or that the server may have dropped.
func (s *shard) quicLineFor(b *bundle, call *Call, now time.Time) (*line, error) {
	if !call.fitsQUIC() {
		return nil, ErrUnfitForQUIC
	}
	pool := &b.queryLines
	if call.Once {
		pool = &b.onceLines
		for _, l := range slices.Backward(*pool) {
			if now.Sub(l.openedAt) > onceLife || now.Sub(l.activeAt) > onceIdle && l.ids.Waiting() == 0 {
				s.retire(l)
			}
		}
	}
	if best := leastLoaded(*pool, quicDepth, call); best != nil && (best.ids.Waiting() < quicDepth || len(*pool) >= queryPool) {
		return best, nil
	} else if len(*pool) >= queryPool {
		return nil, ErrNoSocket
	}
	return s.open(b, pool, now, true)
}

// UsesQUIC reports whether a message may go to a quic:// upstream, and so had better be fit for one.
func (c *Client) UsesQUIC() bool { return slices.ContainsFunc(c.config.Upstreams, Address.IsQUIC) }

// PaddingBlock returns the size to whose multiple a request should be padded before it is
// signed, or zero. QUIC asks for padding (5.4), which hides nothing if it may go in the clear.
func (c *Client) PaddingBlock() int {
	if !c.UsesQUIC() || slices.ContainsFunc(c.config.Upstreams, func(a Address) bool { return !a.IsEncrypted() }) {
		return 0
	}
	return doq.QueryBlock
}

// fitsQUIC reports whether the query can go as it is, but for an ID that may change.
func (q *Query) fitsQUIC() bool {
	return (!q.KeepID || q.ZeroForQUIC || wire.ID(q.Message) == 0) && !doq.HasKeepalive(q.Message)
}

func (k *quicLink) close() { k.cancel() }

func (*quicLink) recall(a *attempt) bool { return a.departure.decide(false) }

func (k *quicLink) send(a *attempt) error {
	frame, departure, id, deadline := quicFrame(a.call.Message), new(departure), a.id, a.call.deadline
	a.departure = departure
	k.shard.wg.Go(func() {
		var reply []byte
		err := k.shard.guard.Try(func() (err error) {
			reply, err = k.exchange(frame, departure, deadline)
			return err
		})
		if err == nil {
			k.shard.deliverAs(k.line, id, Reply{reply, k.conn.session.channel})
		} else if k.ctx.Err() == nil && time.Now().Before(deadline) { // Timeouts are for expire.
			k.failed(id, departure, err)
		}
	})
	return nil
}

func quicFrame(msg []byte) []byte {
	frame := wire.AppendFrame(make([]byte, 0, 2+len(msg)), msg)
	wire.SetID(frame[2:], 0)
	return frame
}

func (k *quicLink) exchange(frame []byte, departure *departure, deadline time.Time) ([]byte, error) {
	select {
	case <-k.ready:
	case <-k.ctx.Done():
		return nil, errClosed
	}
	stream, err := k.conn.ask(frame, departure, deadline)
	if err != nil {
		return nil, k.conn.explain(err)
	}
	reply, err := doq.ReadLast(stream, nil)
	if err == nil && !wire.Answers(reply, frame[2:]) {
		return nil, errStray
	}
	return reply, stream.settle(err)
}

// failed deals with a stream that has ended without its reply.
func (k *quicLink) failed(id uint16, departure *departure, cause error) {
	s, l := k.shard, k.line
	s.mu.Lock()
	defer s.unlock()
	a, waiting := l.ids.Find(id)
	if !waiting || a.departure != departure {
		return
	}
	// A server that is shutting down resets streams with NoError. Other errors are the connection's.
	if reset, ok := errors.AsType[*quic.StreamError](cause); ok && reset.ErrorCode != doq.NoError || errors.Is(cause, errStray) {
		a.answered = true // It is this message that the server will not have.
	} else {
		s.retire(l)
	}
	s.lose(a, cause, time.Now())
}
