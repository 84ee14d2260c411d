package sigzero

import (
	"slices"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// A position is the place of a message in an exchange.
type position uint8

const (
	asRequest position = iota
	asReply            // the other message is the request
	asNext             // the other message is the one before
)

// A coverage is everything that a signature covers besides its own record.
type coverage struct {
	position    position
	self, other wire.Message
}

func newCoverage(p position, self, other []byte, rrtype uint16) (c coverage, err error) {
	c.position = p
	if c.self, err = scan(self, rrtype); err != nil || p == asRequest {
		return c, err
	}
	// The other message must be complete too. If a request could be cut short, the signed
	// data "request | reply" could be read as one longer request.
	c.other, err = scan(other, rrtype)
	return c, err
}

// originalID returns the Original ID that a new SIGZERO carries: that of the
// message it follows, or its own if it is a request.
func (c *coverage) originalID() uint16 {
	if c.position == asRequest {
		return c.self.OriginalID()
	}
	return c.other.OriginalID()
}

// data appends to head the rest of the bytes to sign (draft 6). For SIGZERO, originalID
// replaces the ID of every message. If literal is set, it replaces only the ID of a request,
// which is all that the draft's text says.
func (c *coverage) data(scheme Scheme, head []byte, originalID uint16, literal bool) []byte {
	data := slices.Grow(head, len(c.self.Bytes)+len(c.other.Bytes))
	id := func(m *wire.Message, isRequest bool) uint16 {
		if scheme == SIGZERO && (isRequest || !literal) {
			return originalID
		}
		return wire.ID(m.Bytes)
	}
	if c.position == asReply {
		if scheme == SIG0 || c.other.Scheme == wire.TSIG {
			data = appendWhole(data, &c.other, id(&c.other, true))
		} else {
			data = c.other.AppendCovered(data, originalID)
		}
	}
	data = c.self.AppendCovered(data, id(&c.self, c.position == asRequest))
	if c.position == asNext {
		if c.other.Scheme == wire.SIGZERO {
			return c.other.AppendCovered(data, id(&c.other, false))
		}
		return appendWhole(data, &c.other, id(&c.other, false))
	}
	return data
}

// appendWhole appends m, signature and all, under the given ID.
func appendWhole(dst []byte, m *wire.Message, id uint16) []byte {
	return append(be.AppendUint16(dst, id), m.Bytes[2:]...)
}
