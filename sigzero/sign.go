package sigzero

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// fudgeSeconds is how long a signature is valid before and after it is made (draft 5).
const fudgeSeconds = 300

// A Signer adds signatures that are valid for five minutes before and after now. Its
// methods return a new slice. A message that has SIGZEROs can be given another;
// any other signed message is [ErrFormat].
type Signer struct {
	Key    *PrivateKey
	Scheme Scheme
	// Type is SIGZERO's record type. Zero means [DefaultType].
	Type uint16
	// Now is the clock. Nil means [time.Now].
	Now func() time.Time
}

// SignRequest signs a request. A SIGZERO takes the message ID as its Original ID,
// or that of the SIGZEROs already there, and the message ID may change afterwards.
func (s Signer) SignRequest(request []byte) ([]byte, error) { return s.sign(asRequest, request, nil) }

// SignReply signs a reply together with its request, which is given as it was
// received and need not be signed.
func (s Signer) SignReply(reply, request []byte) ([]byte, error) {
	return s.sign(asReply, reply, request)
}

// SignNext signs a later message of a stream, such as a zone transfer. previous
// is the message before it, as signed.
func (s Signer) SignNext(msg, previous []byte) ([]byte, error) { return s.sign(asNext, msg, previous) }

// Overhead returns the number of bytes that a signature adds to a message.
func (s Signer) Overhead() int {
	size := len(s.Key.public.owner) + recordFixedSize + s.signatureSize()
	if s.Scheme == SIG0 {
		return size + len(wire.Root) + sig0FixedSize
	}
	return size + sigzeroFixedSize + otherLengthSize
}

func (s Signer) signatureSize() int {
	return suites[s.Key.public.Algorithm()].signatureSize(s.Key.public.key)
}

func (s Signer) sign(p position, msg, other []byte) ([]byte, error) {
	c, err := newCoverage(p, msg, other, s.Type)
	overhead := s.Overhead()
	switch {
	case err != nil:
		return nil, err
	case c.self.Signatures > 0 && (s.Scheme != SIGZERO || c.self.Scheme != wire.SIGZERO),
		c.self.Signatures == wire.MaxSignatures:
		return nil, fmt.Errorf("%w: it cannot take another signature", ErrFormat)
	case len(msg)+overhead > wire.MaxSize:
		return nil, ErrTooLarge
	}

	originalID := c.originalID()
	head := s.appendHead(make([]byte, 0, overhead+len(msg)+len(other)), originalID)
	value, err := suites[s.Key.public.Algorithm()].sign(s.Key.signer, c.data(s.Scheme, head, originalID, false))
	if err != nil {
		return nil, fmt.Errorf("signing with %s: %w", s.Key.public.name, err)
	}

	signed := append(make([]byte, 0, len(msg)+overhead), msg...)
	wire.AddCount(signed, wire.Additional, 1)
	if s.Scheme == SIG0 {
		signed = wire.AppendFixed(append(signed, wire.Root...), dns.TypeSIG, dns.ClassANY, 0, len(head)+len(value))
		return append(append(signed, head...), value...), nil
	}
	signed = append(signed, head...)
	copy(signed[len(signed)-otherLengthSize-len(value):], value)
	return signed, nil
}

// appendHead appends the part of the record that begins the signed data.
func (s Signer) appendHead(b []byte, originalID uint16) []byte {
	key, now := s.Key.public, timeFrom(s.Now)
	if s.Scheme == SIGZERO {
		return sigzeroFields{
			rrtype: cmp.Or(s.Type, DefaultType), owner: key.owner, algorithm: key.Algorithm(), tag: key.tag,
			originalID: originalID, now: now, signatureSize: s.signatureSize(),
		}.appendRecord(b)
	}
	b = append(b, 0, 0, byte(key.Algorithm()), 0, 0, 0, 0, 0) // type covered, algorithm, labels, original TTL
	b = be.AppendUint32(b, uint32(now.Unix()+fudgeSeconds))
	b = be.AppendUint32(b, uint32(now.Unix()-fudgeSeconds))
	return append(be.AppendUint16(b, key.tag), key.owner...)
}

// Reject returns reply with a SIGZERO that tells the sender of m what was wrong:
// code is BADSIG (16), BADKEY (17) or BADTIME (18). The record has our clock in
// it but no signature, so a forgery costs no signing. SIG(0) has no such record,
// and for it reply is returned as it is.
func (m *Message) Reject(reply []byte, code uint16) []byte {
	if len(m.Signatures) == 0 || m.Signatures[0].Scheme != SIGZERO || len(reply) < wire.HeaderSize {
		return reply
	}
	first := &m.Signatures[0]
	reply = sigzeroFields{
		rrtype: cmp.Or(m.verifier.Type, DefaultType), owner: wire.Root, algorithm: first.Algorithm, tag: first.KeyTag,
		originalID: first.OriginalID, errorCode: code, now: m.now,
	}.appendRecord(slices.Clone(reply))
	wire.AddCount(reply, wire.Additional, 1)
	return reply
}
