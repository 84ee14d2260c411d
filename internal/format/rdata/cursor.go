package rdata

import (
	"encoding/binary"
	"errors"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

const cutShort = "the data is cut short"

// A cursor reads to the end of msg. It keeps the first fault, and from then on has
// nothing left and reads zeros, so that a field need not check each step.
type cursor struct {
	msg []byte
	off int
	err error
}

func (c *cursor) fail(err error) {
	if c.err == nil && err != nil {
		c.err, c.off = err, len(c.msg)
	}
}

func (c *cursor) require(ok bool, fault string) {
	if !ok {
		c.fail(errors.New(fault))
	}
}

func (c *cursor) left() int { return len(c.msg) - c.off }

func (c *cursor) take(n int) []byte {
	c.require(n <= c.left(), cutShort)
	if c.err != nil {
		return make([]byte, n)
	}
	c.off += n
	return c.msg[c.off-n : c.off]
}

func (c *cursor) rest() []byte { return c.take(c.left()) }
func (c *cursor) u8() byte     { return c.take(1)[0] }
func (c *cursor) u16() uint16  { return binary.BigEndian.Uint16(c.take(2)) }
func (c *cursor) u32() uint32  { return binary.BigEndian.Uint32(c.take(4)) }
func (c *cursor) text() []byte { return c.take(int(c.u8())) }

// labels reads a name that is not compressed, and counts its labels.
func (c *cursor) labels() (n int) {
	const pointer = 0xC0
	start := c.off
	name(c)
	for off := start; c.err == nil && c.msg[off] != 0; off += 1 + int(c.msg[off]) {
		c.require(c.msg[off] < pointer, "a name is compressed, which this type forbids")
		n++
	}
	return n
}

func (c *cursor) read(fields ...field) {
	for _, f := range fields {
		f(c)
	}
}

// A field reads one part of a record's data.
type field func(*cursor)

// name may be compressed.
func name(c *cursor) {
	end, err := wire.SkipName(c.msg, c.off)
	c.fail(err)
	if c.err == nil {
		c.off = end
	}
}

// plainName is a name in a newer type, which must not be compressed (RFC 3597, 4). A
// server that does not know the type would store the pointer.
func plainName(c *cursor) { c.labels() }

// text is a length and that many bytes.
func text(c *cursor) { c.text() }

// anything is the rest of the data.
func anything(c *cursor) { c.rest() }

var (
	texts = nonEmpty(repeated(text))
	blob  = nonEmpty(anything)
)

func octets(n int) field { return func(c *cursor) { c.take(n) } }

func nonEmpty(f field) field {
	return func(c *cursor) {
		c.require(c.left() > 0, cutShort)
		f(c)
	}
}

func optional(f field) field {
	return func(c *cursor) {
		if c.left() > 0 {
			f(c)
		}
	}
}

func repeated(f field) field {
	return func(c *cursor) {
		for c.left() > 0 {
			f(c)
		}
	}
}
