package listener

import (
	"crypto/tls"
	"encoding/binary"
	"net"
	"sync"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/base/panics"
)

// The parts of HTTP/2 that show where streams begin and end (RFC 9113, 3.4, 4.1 and 6).
const (
	http2Preface    = "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
	frameHeaderSize = 9
	frameData       = 0
	frameHeaders    = 1
	frameReset      = 3
	flagEndStream   = 1

	// streamSize is about the most that a stream's goroutine, headers and buffers take.
	streamSize = 32 << 10
	// net/http may answer any frame by queueing one, of about queuedFrameSize bytes. A write
	// of less than writeBuffer shows that its queue is empty.
	queuedFrameSize = 128
	writeBuffer     = 4 << 10
)

// An httpListener gives net/http its connections already decrypted.
type httpListener struct {
	countingListener
	config *tls.Config
}

func (g httpListener) Accept() (net.Conn, error) {
	c, err := g.countingListener.Accept()
	if err != nil {
		return nil, err
	}
	_ = c.SetDeadline(time.Now().Add(g.group.config.IdleTimeout)) // For the handshake.
	return &httpConn{Conn: tls.Server(c, g.config), raw: c.(*tcpConn), guard: g.group.config.Guard, preface: http2Preface}, nil
}

// An httpConn counts its open HTTP/2 streams as bytes buffered for the client. It has to read
// the frames to see them all: net/http answers some streams without calling a handler, and
// each of those keeps a goroutine until the client reads.
type httpConn struct {
	net.Conn
	raw   *tcpConn
	guard panics.Guard

	mu sync.Mutex
	// preface is the part of http2Preface that has not come yet. streams is nil until all has come.
	preface string
	streams map[uint32]struct{}
	in, out frameScanner
	// unanswered counts the frames that have come since the queue was last empty.
	unanswered int
}

// Read and Write run on goroutines of net/http's, and not all of those recover a panic.
func (c *httpConn) Read(b []byte) (n int, err error) {
	err = c.guard.Try(func() error {
		n, err = c.read(b)
		return err
	})
	return n, err
}

func (c *httpConn) Write(b []byte) (n int, err error) {
	err = c.guard.Try(func() error {
		n, err = c.write(b)
		return err
	})
	return n, err
}

func (c *httpConn) read(b []byte) (int, error) {
	n, err := c.Conn.Read(b)
	c.raw.addBuffered(c.growth(func() {
		frames := c.skipPreface(b[:n])
		if c.streams != nil {
			c.in.scan(frames, c.received)
		}
	}))
	return n, err
}

func (c *httpConn) write(b []byte) (int, error) {
	n, err := c.Conn.Write(b)
	c.raw.addBuffered(c.growth(func() {
		if c.streams != nil {
			c.out.scan(b[:n], c.sent)
		}
		if n < writeBuffer {
			c.unanswered = 0
		}
	}))
	return n, err
}

// growth runs scan, and returns how much that has changed the connection's size.
func (c *httpConn) growth(scan func()) int {
	c.mu.Lock()
	defer c.mu.Unlock()
	before := c.size()
	scan()
	return c.size() - before
}

func (c *httpConn) size() int { return len(c.streams)*streamSize + c.unanswered*queuedFrameSize }

func (c *httpConn) skipPreface(b []byte) []byte {
	if c.preface == "" {
		return b
	}
	n := min(len(b), len(c.preface))
	if string(b[:n]) != c.preface[:n] {
		c.preface = "" // It is HTTP/1, with one request at a time.
	} else if c.preface = c.preface[n:]; c.preface == "" {
		c.streams = map[uint32]struct{}{}
	}
	return b[n:]
}

func (c *httpConn) received(kind, _ byte, stream uint32) {
	c.unanswered++
	switch kind {
	case frameHeaders:
		c.streams[stream] = struct{}{}
	case frameReset:
		delete(c.streams, stream)
	}
}

func (c *httpConn) sent(kind, flags byte, stream uint32) {
	if kind == frameReset || (kind == frameData || kind == frameHeaders) && flags&flagEndStream != 0 {
		delete(c.streams, stream)
	}
}

// A frameScanner finds the frame headers in one direction of a connection.
type frameScanner struct {
	header     [frameHeaderSize]byte
	have, skip int
}

func (f *frameScanner) scan(b []byte, visit func(kind, flags byte, stream uint32)) {
	for len(b) > f.skip {
		n := copy(f.header[f.have:], b[f.skip:])
		b, f.skip, f.have = b[f.skip+n:], 0, f.have+n
		if f.have == frameHeaderSize {
			f.have, f.skip = 0, int(binary.BigEndian.Uint32(f.header[:])>>8)
			visit(f.header[3], f.header[4], binary.BigEndian.Uint32(f.header[5:])&^(1<<31))
		}
	}
	f.skip -= len(b)
}
