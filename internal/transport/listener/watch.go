package listener

import (
	"bytes"
	"encoding/binary"
	"math"
	"time"
)

// A watch is the first part of a plain TCP connection's life. For as long as each request
// comes whole and alone, and the socket takes each reply at once, the connection needs no
// goroutine and no read buffer. Anything else, its end included, is for [streamClient.serve].
type watch struct {
	idle *time.Timer
	// early is what the watch has read and not dealt with.
	early  []byte
	sawEOF bool
}

func (c *streamClient) start() {
	if c.tryWrite == nil || c.conn.awaitsHeader {
		go c.serve()
		return
	}
	c.idle = time.AfterFunc(math.MaxInt64, c.checkIdle) // It must be assigned before it fires.
	c.idle.Reset(c.group.config.IdleTimeout)
	c.group.poller.Watch(c.conn.Conn, c)
}

// checkIdle ends the watch of an idle connection, or looks again when it might be one.
func (c *streamClient) checkIdle() {
	if rest := time.Until(c.conn.idleSince().Add(c.group.config.IdleTimeout)); rest > 0 {
		c.idle.Reset(rest)
		return
	}
	c.conn.interrupt()
}

func (c *streamClient) Received(data []byte) (more bool) {
	const prefix = 2
	switch {
	case len(data) == 0:
		c.sawEOF = true
	case len(data) < prefix || int(binary.BigEndian.Uint16(data)) != len(data)-prefix ||
		c.conn.requests.Load() >= maxPipelined || c.ending():
		c.early = bytes.Clone(data)
		c.conn.received(len(data))
	default:
		c.handle(data[prefix:])
		return true
	}
	return false
}

func (c *streamClient) Resume() {
	c.idle.Stop()
	go c.serve()
}

func (c *streamClient) readEarly(b []byte) int {
	n := copy(b, c.early)
	if c.early = c.early[n:]; len(c.early) == 0 {
		c.early = nil
	}
	return n
}
