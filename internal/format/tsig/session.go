package tsig

import (
	"crypto/hmac"
	"fmt"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

const (
	// maxFudge keeps the window within an hour. Replay marks last longer than that.
	maxFudge = 1800
	// maxUnsigned is how many messages in a row a stream may leave unsigned (RFC 8945, 5.3.1).
	maxUnsigned = 99
	minMACSize  = 10 // RFC 8945, 5.2.2.1
)

// A Session is the chain of MACs in one exchange: the request, the reply, and
// the rest of a stream. A client calls Sign once and then Verify for each
// message; a server calls Verify once and then Sign for each.
type Session struct {
	key        *Key
	originalID uint16
	// position counts the signed messages so far.
	position int
	last     [maxMACSize]byte
	lastSize int

	// open has hashed the unsigned messages since the last signed one.
	open     *mac
	unsigned int
}

// NewSession begins an exchange. A client's request will carry originalID; a
// server takes it from the request.
func NewSession(key *Key, originalID uint16) Session {
	return Session{key: key, originalID: originalID}
}

// Key returns the session's key, which is nil in the zero Session.
func (s *Session) Key() *Key { return s.key }

// Sign appends a TSIG record to msg, in place if there is room. The message ID
// is not covered, and may change afterwards.
func (s *Session) Sign(msg []byte, now time.Time) ([]byte, error) {
	return s.sign(msg, fields{signed: now.Unix(), fudge: fudgeSeconds}, 0)
}

// SignError signs the reply to a request that Verify found authentic but
// refused: code is BADTIME or BADTRUNC.
func (s *Session) SignError(reply []byte, request *Record, code uint16, now time.Time) ([]byte, error) {
	f := fields{signed: now.Unix(), fudge: fudgeSeconds}
	if code == dns.RcodeBadTime { // RFC 8945, 5.2.3: the client's time, so that it can verify this.
		f = fields{signed: request.signed, fudge: request.fudge, other: wire.AppendUint48(nil, now.Unix())}
	}
	return s.sign(reply, f, code)
}

func (s *Session) sign(msg []byte, f fields, code uint16) ([]byte, error) {
	if len(msg)+s.key.Overhead()+len(f.other) > wire.MaxSize {
		return nil, ErrTooLarge
	}
	h := s.begin()
	defer s.key.macs.Put(h)
	sum := s.finish(h, msg, s.originalID, 0, f, code)
	s.advance(sum)
	return f.appendRecord(msg, s.key.name, s.key.algorithmName, sum, s.originalID, code), nil
}

// Skip hashes an unsigned message in the middle of a stream. It is not
// authentic until a later Verify succeeds.
func (s *Session) Skip(msg []byte) error {
	if s.position < 2 {
		return ErrUnsigned
	}
	if s.unsigned++; s.unsigned > maxUnsigned {
		return fmt.Errorf("%w on %d messages in a row", ErrUnsigned, s.unsigned)
	}
	s.open = s.begin()
	s.open.Write(msg)
	return nil
}

// Verify checks the next message, in the order of RFC 8945, 5.2. If the request
// or the first reply is not authentic the session is unchanged, so a client can
// wait for the real reply.
func (s *Session) Verify(r *Record, now time.Time) error {
	isRequest := s.position == 0
	switch {
	case !r.names(s.key):
		return fmt.Errorf("%w: %s", ErrBadKey, r.KeyName())
	case !isRequest && r.Error != 0 && len(r.mac) == 0:
		return r.rejection()
	case len(r.mac) > s.key.macSize || len(r.mac) < max(minMACSize, s.key.macSize/2):
		return fmt.Errorf("%w: its MAC has %d bytes", ErrFormat, len(r.mac))
	}

	h := s.begin()
	defer s.key.macs.Put(h)
	s.open, s.unsigned = nil, 0
	sum := s.finish(h, r.message.Bytes[:r.message.BodyEnd], r.OriginalID, 1, r.fields, r.Error)
	if !hmac.Equal(sum[:len(r.mac)], r.mac) {
		return ErrBadSignature
	}
	err := r.acceptable(s.key, isRequest, now)
	if isRequest {
		s.originalID = r.OriginalID
	}
	if isRequest || err == nil {
		s.advance(r.mac)
	}
	return err
}

// acceptable makes the checks that come after the MAC's.
func (r *Record) acceptable(key *Key, isRequest bool, now time.Time) error {
	switch offset := now.Unix() - r.signed; {
	case !isRequest && r.Error != 0:
		return r.rejection()
	case r.fudge > maxFudge:
		return fmt.Errorf("%w: a fudge of %d s is not accepted", ErrBadTime, r.fudge)
	case max(offset, -offset) > int64(r.fudge):
		return fmt.Errorf("%w: our clock differs by %d s", ErrBadTime, offset)
	case len(r.mac) < key.macSize:
		return ErrTruncated
	}
	return nil
}

// begin returns a hash of all that precedes the next message.
func (s *Session) begin() *mac {
	if s.open != nil {
		return s.open
	}
	h := s.key.macs.Get().(*mac)
	h.Reset()
	if s.position > 0 {
		h.scratch = append(be.AppendUint16(h.scratch[:0], uint16(s.lastSize)), s.last[:s.lastSize]...)
		h.Write(h.scratch)
	}
	return h
}

// finish returns the MAC of body, whose header counts this many signatures. The
// result lives in h.
func (s *Session) finish(h *mac, body []byte, originalID uint16, signatures int, f fields, code uint16) []byte {
	h.scratch = append(h.scratch[:0], body[:wire.HeaderSize]...)
	wire.SetID(h.scratch, originalID)
	wire.AddCount(h.scratch, wire.Additional, -signatures)
	h.Write(h.scratch)
	h.Write(body[wire.HeaderSize:])
	if s.position < 2 {
		h.scratch = f.appendVariables(h.scratch[:0], s.key.name, s.key.algorithmName, code)
	} else {
		h.scratch = f.appendTimers(h.scratch[:0])
	}
	h.Write(h.scratch)
	h.scratch = h.Sum(h.scratch[:0])
	return h.scratch
}

func (s *Session) advance(mac []byte) {
	s.lastSize = copy(s.last[:], mac)
	s.position++
}
