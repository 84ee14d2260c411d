package listener

import (
	"crypto/tls"
	"encoding/binary"
	"net"
	"sync"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/panics"
)

// What it takes to see streams begin and end (RFC 9113, 3.4, 4.1 and 6).
const (
	http2Preface    = "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
	frameHeaderSize = 9
	frameData       = 0
	frameHeaders    = 1
	frameReset      = 3
	flagEndStream   = 1

	// streamSize is about the most that a stream's goroutine, headers and buffers take.
	streamSize = 32 << 10
	// Any frame may have net/http queue one in return, of about queuedFrameSize. Its
	// queue is empty when it writes less than its writeBuffer.
	queuedFrameSize = 128
	writeBuffer     = 4 << 10
)

// A webGate gives net/http its connections with TLS already taken off.
type webGate struct {
	gate
	config *tls.Config
}

func (g webGate) Accept() (net.Conn, error) {
	c, err := g.gate.Accept()
	if err != nil {
		return nil, err
	}
	_ = c.SetDeadline(time.Now().Add(g.group.config.IdleTimeout)) // For the handshake.
	return &webConn{Conn: tls.Server(c, g.config), raw: c.(*conn), guard: g.group.config.Guard, preface: http2Preface}, nil
}

// A webConn counts its open HTTP/2 streams as memory that the client holds. Only
// their frames show them all: net/http answers some without calling a handler, and
// each of those is a goroutine for as long as the client will not read.
type webConn struct {
	net.Conn
	raw   *conn
	guard panics.Guard

	mu sync.Mutex
	// preface is what is missing of it. streams is nil unless all of it has come.
	preface string
	streams map[uint32]struct{}
	in, out frameScanner
	// unanswered is the frames that have come since the queue was last empty.
	unanswered int
}

// Read and Write run on goroutines of net/http's, and not all of those recover a panic.
func (c *webConn) Read(b []byte) (n int, err error) {
	err = c.guard.Try(func() error {
		n, err = c.read(b)
		return err
	})
	return n, err
}

func (c *webConn) Write(b []byte) (n int, err error) {
	err = c.guard.Try(func() error {
		n, err = c.write(b)
		return err
	})
	return n, err
}

func (c *webConn) read(b []byte) (int, error) {
	n, err := c.Conn.Read(b)
	c.follow(func() {
		if frames := c.skipPreface(b[:n]); c.streams != nil {
			c.in.scan(frames, c.received)
		}
	})
	return n, err
}

func (c *webConn) write(b []byte) (int, error) {
	n, err := c.Conn.Write(b)
	c.follow(func() {
		if c.streams != nil {
			c.out.scan(b[:n], c.sent)
		}
		if n < writeBuffer {
			c.unanswered = 0
		}
	})
	return n, err
}

// follow accounts for what scan changes.
func (c *webConn) follow(scan func()) { c.raw.hold(c.growth(scan)) }

func (c *webConn) growth(scan func()) int {
	c.mu.Lock()
	defer c.mu.Unlock()
	before := c.size()
	scan()
	return c.size() - before
}

func (c *webConn) size() int { return len(c.streams)*streamSize + c.unanswered*queuedFrameSize }

func (c *webConn) skipPreface(b []byte) []byte {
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

func (c *webConn) received(kind, _ byte, stream uint32) {
	c.unanswered++
	switch kind {
	case frameHeaders:
		c.streams[stream] = struct{}{}
	case frameReset:
		delete(c.streams, stream)
	}
}

func (c *webConn) sent(kind, flags byte, stream uint32) {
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
