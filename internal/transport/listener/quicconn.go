package listener

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/sig0proxy/sig0proxy/internal/format/doq"
	"github.com/sig0proxy/sig0proxy/proxy"
)

// flushTime, and three round trips, is how long the last reply gets to arrive. Closing
// drops what has not, and quic-go does not say when it has.
const flushTime = 100 * time.Millisecond

// A quicConn is a connection whose handshake is complete.
type quicConn struct {
	seat
	conn   *quic.Conn
	group  *Group
	source proxy.Source
	// open ends with the connection, or with the error that is to close it. taking ends
	// with open, or once no more requests are taken.
	open, taking context.Context
	cancel       context.CancelCauseFunc
	stopTaking   context.CancelFunc
	// writing counts the replies that wait for the client to make room.
	writing atomic.Int32
	unread  unreadStreams
}

func newQUICConn(g *Group, conn *quic.Conn) *quicConn {
	addr, _ := AddrOf(conn.RemoteAddr())
	c := &quicConn{conn: conn, group: g, source: proxy.Source{Addr: addr, Transport: proxy.QUIC, Proven: true}}
	c.open, c.cancel = context.WithCancelCause(conn.Context())
	c.taking, c.stopTaking = context.WithCancel(c.open)
	c.unread.changed.L = &c.unread.mu
	return c
}

func (c *quicConn) serve() {
	var streams sync.WaitGroup
	streams.Go(func() {
		for stream, err := c.conn.AcceptStream(c.open); err == nil; stream, err = c.conn.AcceptStream(c.open) {
			// The policy may grant to the address that the handshake proved what it denies to this.
			if addr, _ := AddrOf(c.conn.RemoteAddr()); addr.Addr() != c.source.Addr.Addr() {
				c.wrapUp()
			}
			c.unread.add(stream.StreamID())
			streams.Go((&quicClient{conn: c, stream: stream}).serve)
		}
	})
	c.awaitQuiet(c.taking, c.group.config.IdleTimeout)
	c.wrapUp()
	c.awaitQuiet(c.open, flushTime+3*c.conn.ConnectionStats().SmoothedRTT)
	c.end(doq.NoError, "")
	c.hangUp()
	c.vacate()
	streams.Wait()
}

// awaitQuiet returns once no request has come or been owed a reply for so long, or ctx ends.
func (c *quicConn) awaitQuiet(ctx context.Context, quiet time.Duration) {
	for ctx.Err() == nil {
		wait := quiet
		if c.requests.Load() == 0 && c.writing.Load() == 0 {
			wait -= time.Since(c.idleSince())
		}
		if wait <= 0 {
			return
		}
		select {
		case <-time.After(wait):
		case <-ctx.Done():
		}
	}
}

// end has the connection closed with a code, unless another came first.
func (c *quicConn) end(code quic.ApplicationErrorCode, why doq.Violation) {
	c.cancel(&quic.ApplicationError{ErrorCode: code, ErrorMessage: string(why)})
}

// hangUp follows end, and waits for quic-go.
func (c *quicConn) hangUp() {
	if cause, ok := errors.AsType[*quic.ApplicationError](context.Cause(c.open)); ok {
		_ = c.conn.CloseWithError(cause.ErrorCode, cause.ErrorMessage) // It never fails.
	}
}

func (c *quicConn) wrapUp() { c.stopTaking() }

func (c *quicConn) evict() {
	c.end(doq.NoError, "")
	c.vacate()
}

func (c *quicConn) abort() {
	c.end(doq.ExcessiveLoad, "")
	c.vacate()
}

// unreadStreams are those whose requests have yet to reach the handler, oldest first.
// Streams overtake each other, and updates must keep the order in which they were sent.
type unreadStreams struct {
	mu      sync.Mutex
	changed sync.Cond
	ids     []quic.StreamID
}

func (u *unreadStreams) add(id quic.StreamID) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.ids = append(u.ids, id)
}

func (u *unreadStreams) remove(id quic.StreamID) {
	u.mu.Lock()
	defer u.mu.Unlock()
	i := slices.Index(u.ids, id)
	u.ids = slices.Delete(u.ids, i, i+1)
	u.changed.Broadcast()
}

func (u *unreadStreams) awaitTurn(id quic.StreamID) {
	u.mu.Lock()
	defer u.mu.Unlock()
	for u.ids[0] != id {
		u.changed.Wait()
	}
}
