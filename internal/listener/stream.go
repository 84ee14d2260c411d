package listener

import (
	"bufio"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/socket/outbox"
	"github.com/sig0proxy/sig0proxy/internal/socket/rawtcp"
	"github.com/sig0proxy/sig0proxy/proxy"
)

const (
	// maxPipelined is how many requests of one connection are worked on at a time.
	// The rest wait in its socket.
	maxPipelined = 1024
	// A connection has the small buffer until it pipelines.
	smallBuffer, readBuffer = 256, 4096
	// socketBuffers is what the kernel keeps for a connection that is full both ways.
	socketBuffers = 112 << 10
	// linger is how long we wait for the peer to close, after we have closed our side.
	linger = 250 * time.Millisecond
)

// A streamClient is one TCP or TLS connection. Its requests are answered as they
// finish, in any order (RFC 7766, 6.2.1.1).
type streamClient struct {
	group  *Group
	conn   *tcpConn
	stream net.Conn // conn, or TLS over it
	out    *outbox.Outbox
	// tryWrite is set if a reply can be written without waiting, which TLS rules out.
	tryWrite func([]byte) int
	// unread means that more has arrived than the request that is being served.
	unread atomic.Bool
	// The writer starts when it is first needed.
	startWriter sync.Once
	writer      sync.WaitGroup
	// room is signalled when a full pipeline has room again.
	room    chan struct{}
	pending sync.WaitGroup
	hungUp  atomic.Bool
	served  bool // It has sent a request.
}

func (g *Group) serveStreams(l countingListener) {
	config := g.tlsConfig("dot")
	g.readers.Go(g.restarting(func() {
		for {
			accepted, err := l.Accept()
			if err != nil {
				return
			}
			c := &streamClient{group: g, conn: accepted.(*tcpConn), stream: accepted, room: make(chan struct{}, 1)}
			c.out = outbox.New(c.conn.addBuffered)
			if l.transport == proxy.TLS {
				c.stream = tls.Server(accepted, config)
			} else if raw, ok := c.conn.Conn.(rawtcp.Conn); ok {
				c.tryWrite = raw.TryWrite
			}
			g.readers.Add(1)
			g.others.Go(c.serve)
		}
	}))
}

func (c *streamClient) serve() {
	defer c.stream.Close()
	defer c.out.Discard()
	err := c.group.config.Guard.Try(c.read)
	c.group.readers.Done()
	c.pending.Wait()
	c.out.Close()
	c.writer.Wait()
	if !errors.Is(err, io.EOF) {
		c.drain()
	}
}

func (c *streamClient) needWriter() {
	c.startWriter.Do(func() {
		c.writer.Go(func() {
			if c.group.config.Guard.Try(func() error { return c.out.Run(c.stream, c.group.config.IdleTimeout) }) != nil {
				_ = c.conn.Close() // That ends the reader too.
			}
		})
	})
}

func (c *streamClient) read() (err error) {
	in, timeout := bufio.NewReaderSize(c, smallBuffer), c.group.config.IdleTimeout
	_ = c.conn.SetWriteDeadline(time.Now().Add(timeout)) // For the TLS handshake.
	var msg []byte
	var deadlineSetAt time.Time
	for {
		// One deadline covers a whole message, so a client gains nothing by sending it slowly.
		if time.Since(deadlineSetAt) > timeout/64 {
			deadlineSetAt = time.Now()
			if err := c.conn.SetReadDeadline(deadlineSetAt.Add(timeout)); err != nil {
				return err
			}
		}
		if c.ending() { // This comes second, because the new deadline may have undone an interrupt.
			return nil
		}
		if cap(msg) > readBuffer {
			msg = nil
		}
		if msg, err = wire.ReadFrame(in, msg); err != nil {
			return err
		}
		if err := c.awaitSlowClient(); err != nil { // No more work for a client that does not read.
			return err
		}
		if !c.awaitRoom() {
			return net.ErrClosed
		}
		c.unread.Store(in.Buffered() > 0)
		if in.Buffered() > 0 {
			in = bufio.NewReaderSize(in, readBuffer) // If in is that large already, this returns it.
		}
		c.served = true
		c.conn.beginRequest()
		c.pending.Add(1)
		c.conn.finishReading()
		c.group.config.Handler.Serve(c, msg)
	}
}

func (c *streamClient) ending() bool {
	return c.hungUp.Load() || c.conn.closed.Load() || c.group.stopping.Load()
}

// Read extends its deadline until the connection has been idle for the timeout. A
// connection is not idle while a request is in progress (RFC 7766, 3).
func (c *streamClient) Read(b []byte) (int, error) {
	for {
		n, err := c.stream.Read(b)
		if n > 0 || !c.served || !errors.Is(err, os.ErrDeadlineExceeded) {
			return n, err
		}
		deadline := c.conn.idleSince().Add(c.group.config.IdleTimeout)
		// The new deadline may undo an interrupt, so ending is checked after it.
		if time.Now().After(deadline) || c.conn.SetReadDeadline(deadline) != nil || c.ending() {
			return 0, err
		}
	}
}

// awaitRoom waits for room in the pipeline, or for the Group's Close.
func (c *streamClient) awaitRoom() bool {
	for c.conn.requests.Load() >= maxPipelined {
		select {
		case <-c.room:
		case <-c.group.closed.Done():
			return false
		}
	}
	return true
}

// awaitSlowClient blocks while the client is behind with its replies.
func (c *streamClient) awaitSlowClient() error {
	if c.out.Behind() {
		c.conn.addBuffered(socketBuffers)
		defer c.conn.addBuffered(-socketBuffers)
	}
	return c.out.Wait()
}

// drain lets the peer close first. Closing with requests unread would reset the
// connection, and the peer could lose replies that it has not read yet.
func (c *streamClient) drain() {
	for _, layer := range []net.Conn{c.stream, c.conn.Conn} {
		if secure, ok := layer.(*tls.Conn); ok {
			_ = secure.CloseWrite() // The connection ends either way.
		}
	}
	half, ok := c.conn.socket.(interface{ CloseWrite() error })
	if ok && half.CloseWrite() == nil && c.conn.SetReadDeadline(time.Now().Add(linger)) == nil {
		_, _ = io.Copy(io.Discard, c.conn.socket)
	}
}

func (c *streamClient) Source() proxy.Source { return c.conn.client }

func (c *streamClient) Reply(msg []byte) {
	if msg != nil && !c.conn.closed.Load() && c.group.config.Guard.Try(func() error { return c.send(msg) }) != nil {
		c.conn.abort() // A connection that has lost a reply must not look healthy.
	}
	if c.conn.endRequest() == maxPipelined-1 {
		select {
		case c.room <- struct{}{}:
		default:
		}
	}
	c.pending.Done()
}

// send writes a reply at once if no other reply could share the write. The writer batches the rest.
func (c *streamClient) send(msg []byte) error {
	if c.tryWrite == nil || c.conn.requests.Load() > 1 || c.unread.Load() || len(msg) > readBuffer {
		c.needWriter()
		return c.out.Send(msg)
	}
	left, err := c.out.SendNow(msg, c.tryWrite)
	if left {
		c.needWriter()
	}
	return err
}

func (c *streamClient) Send(msg []byte) error {
	if err := c.awaitSlowClient(); err != nil {
		return err
	}
	c.needWriter()
	return c.out.Send(msg)
}

func (c *streamClient) HangUp() {
	c.hungUp.Store(true)
	c.conn.interrupt()
}
