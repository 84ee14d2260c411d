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

// We wait flushTime and three round trips for the last reply to arrive. Closing drops what
// has not arrived, and quic-go does not say when it has.
const flushTime = 100 * time.Millisecond

// A quicConn is a connection whose handshake is complete.
type quicConn struct {
	slot
	conn   *quic.Conn
	group  *Group
	source proxy.Source
	// open ends when the connection closes or should close. Its cause is the error to send.
	// taking ends with open, or earlier if we stop taking requests.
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
			// The client has moved. The policy may treat its new address differently.
			if addr, _ := AddrOf(c.conn.RemoteAddr()); addr.Addr() != c.source.Addr.Addr() {
				c.shutDown()
			}
			c.unread.add(stream.StreamID())
			streams.Go((&quicClient{conn: c, stream: stream}).serve)
		}
	})
	c.awaitIdle(c.taking, c.group.config.IdleTimeout)
	c.shutDown()
	c.awaitIdle(c.open, flushTime+3*c.conn.ConnectionStats().SmoothedRTT)
	c.end(doq.NoError, "")
	c.hangUp()
	c.release()
	streams.Wait()
}

// awaitIdle returns once the connection has had no request in progress for that long, or ctx ends.
func (c *quicConn) awaitIdle(ctx context.Context, quiet time.Duration) {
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

// end sets the code with which the connection will close, unless one is set already.
func (c *quicConn) end(code quic.ApplicationErrorCode, why doq.Violation) {
	c.cancel(&quic.ApplicationError{ErrorCode: code, ErrorMessage: string(why)})
}

// hangUp closes the connection after end. It blocks until quic-go has done so.
func (c *quicConn) hangUp() {
	if cause, ok := errors.AsType[*quic.ApplicationError](context.Cause(c.open)); ok {
		_ = c.conn.CloseWithError(cause.ErrorCode, cause.ErrorMessage) // It never fails.
	}
}

func (c *quicConn) shutDown() { c.stopTaking() }

func (c *quicConn) evict() {
	c.end(doq.NoError, "")
	c.release()
}

func (c *quicConn) abort() {
	c.end(doq.ExcessiveLoad, "")
	c.release()
}

// unreadStreams are the streams whose requests have not reached the handler, oldest first.
// Streams can overtake each other, but updates must keep the order in which they were sent.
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
