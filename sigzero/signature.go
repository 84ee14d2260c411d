package sigzero

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// A Scheme is a kind of signature record.
type Scheme uint8

// The two schemes. The draft recommends SIGZERO, which survives forwarders and
// allows several signers; deployed clients and servers know only SIG(0).
const (
	SIGZERO Scheme = iota
	SIG0
)

// String returns "SIGZERO" or "SIG(0)".
func (s Scheme) String() string {
	if s == SIG0 {
		return "SIG(0)"
	}
	return "SIGZERO"
}

// DefaultType is the record type of SIGZERO until IANA assigns one.
const DefaultType = wire.TypeSIGZERO

const (
	sig0FixedSize    = 18 // RDATA before the signer's name (draft 5.2)
	sigzeroFixedSize = 18 // RDATA before the signature (draft 5.1)
	otherLengthSize  = 2
	recordFixedSize  = 10
)

var errRecord = errors.New("a signature record's fields do not fill it")

// A Signature is the fields of one SIG(0) or SIGZERO record. None of them can be trusted
// before it is verified.
type Signature struct {
	Scheme Scheme
	// Signer is the key's name in lower case, with its final dot.
	Signer    string
	Algorithm Algorithm
	KeyTag    uint16
	// NotBefore and NotAfter bound the window. They are zero for a SIG(0) whose
	// times are both 0, as service registration clients without a clock send it.
	NotBefore, NotAfter time.Time
	// OriginalID is SIGZERO's field of that name. For SIG(0) it is the message ID.
	OriginalID uint16
	// Error is the extended RCODE in a reply's SIGZERO.
	Error uint16
	// Value is the signature itself. It points into the message.
	Value []byte

	// head is the start of the signed data, which comes from the record itself.
	head []byte
	// loweredHead is head with a SIG(0)'s signer in lower case, if that differs.
	loweredHead []byte
}

// Matches reports whether key is usable and could have made the signature.
func (s *Signature) Matches(key *PublicKey) bool {
	return key.tag == s.KeyTag && key.Algorithm() == s.Algorithm && key.name == s.Signer && key.Usable()
}

func parseSignature(m *wire.Message, r wire.Record, now time.Time) (Signature, error) {
	if m.Scheme == wire.SIG0 {
		return parseSIG0(m, r, now)
	}
	return parseSIGZERO(m, r)
}

func parseSIG0(m *wire.Message, r wire.Record, now time.Time) (Signature, error) {
	nameAt := r.Data + sig0FixedSize
	nameEnd, err := wire.SkipName(m.Bytes[:r.End], nameAt)
	if err != nil {
		return Signature{}, err
	}
	fixed := m.Bytes[r.Data:nameAt:nameAt]
	signer := wire.NameAt(m.Bytes, nameAt)
	s := Signature{
		Scheme: SIG0, Signer: signer.String(), Algorithm: Algorithm(fixed[2]), KeyTag: be.Uint16(fixed[16:]),
		OriginalID: wire.ID(m.Bytes), Value: m.Bytes[nameEnd:r.End],
		head: wire.AppendName(fixed, m.Bytes, nameAt),
	}
	if string(s.head[sig0FixedSize:]) != string(signer) {
		s.loweredHead = append(slices.Clone(fixed), signer...)
	}
	if expiration, inception := be.Uint32(fixed[8:]), be.Uint32(fixed[12:]); expiration != 0 || inception != 0 {
		s.NotBefore, s.NotAfter = serialTime(inception, now), serialTime(expiration, now)
	}
	return s, nil
}

// serialTime returns the time nearest to now with the given low 32 bits (RFC 1982).
func serialTime(t uint32, now time.Time) time.Time {
	return time.Unix(now.Unix()+int64(int32(t-uint32(now.Unix()))), 0)
}

func parseSIGZERO(m *wire.Message, r wire.Record) (Signature, error) {
	data := m.Data(r)
	if len(data) < sigzeroFixedSize {
		return Signature{}, errRecord
	}
	valueEnd := sigzeroFixedSize + int(be.Uint16(data[14:]))
	otherAt := valueEnd + otherLengthSize
	if otherAt > len(data) || otherAt+int(be.Uint16(data[valueEnd:])) != len(data) {
		return Signature{}, errRecord
	}
	head := append(wire.AppendName(nil, m.Bytes, r.Start), m.Bytes[r.Data-recordFixedSize:r.End]...)
	clear(head[len(head)-len(data):][sigzeroFixedSize:valueEnd])
	signed, fudge := wire.Uint48(data[8:]), int64(be.Uint16(data[6:]))
	return Signature{
		Scheme: SIGZERO, Signer: m.Owner(r).String(), Algorithm: Algorithm(data[0]), KeyTag: be.Uint16(data[16:]),
		NotBefore: time.Unix(signed-fudge, 0), NotAfter: time.Unix(signed+fudge, 0),
		OriginalID: be.Uint16(data[2:]), Error: be.Uint16(data[4:]),
		Value: data[sigzeroFixedSize:valueEnd], head: head,
	}, nil
}

// sigzeroFields are the parts of a SIGZERO record that its maker chooses.
type sigzeroFields struct {
	rrtype                     uint16
	owner                      wire.Name
	algorithm                  Algorithm
	tag, originalID, errorCode uint16
	now                        time.Time
	signatureSize              int
}

// appendRecord appends the record with zeros for its signature (draft 6.1).
func (f sigzeroFields) appendRecord(b []byte) []byte {
	b = wire.AppendFixed(append(b, f.owner...), f.rrtype, dns.ClassANY, 0, sigzeroFixedSize+f.signatureSize+otherLengthSize)
	b = be.AppendUint16(append(b, byte(f.algorithm), 0), f.originalID)
	b = be.AppendUint16(be.AppendUint16(b, f.errorCode), fudgeSeconds)
	b = wire.AppendUint48(b, f.now.Unix())
	b = be.AppendUint16(be.AppendUint16(b, uint16(f.signatureSize)), f.tag)
	return append(b, make([]byte, f.signatureSize+otherLengthSize)...)
}

// scan is where every message enters the package. rrtype may be zero.
func scan(msg []byte, rrtype uint16) (wire.Message, error) {
	var m wire.Message
	if err := m.Scan(msg, cmp.Or(rrtype, DefaultType)); err != nil {
		return m, fmt.Errorf("%w: %w", ErrFormat, err)
	}
	return m, nil
}

func timeFrom(clock func() time.Time) time.Time {
	if clock == nil {
		return time.Now()
	}
	return clock()
}
