package wire

import (
	"errors"

	"github.com/miekg/dns"
)

// The functions here that take buf build a message in its storage, from its
// start, and grow it if they must.

// KeptBuffer is the largest buffer that a pooled request keeps.
const KeptBuffer = 4096

// Reuse returns buf emptied, or nil if it is too large to keep.
func Reuse(buf []byte) []byte {
	if cap(buf) > KeptBuffer {
		return nil
	}
	return buf[:0]
}

// AppendFixed appends the fields between a record's owner name and its RDATA.
func AppendFixed(dst []byte, rrtype, class uint16, ttl uint32, size int) []byte {
	dst = be.AppendUint16(be.AppendUint16(dst, rrtype), class)
	return be.AppendUint16(be.AppendUint32(dst, ttl), uint16(size))
}

// Stripped returns m as it was before it was signed. buf may be m.Bytes, which
// strips m in place and leaves it invalid.
func (m *Message) Stripped(buf []byte) []byte {
	buf = append(buf[:0], m.Bytes[:m.BodyEnd]...)
	AddCount(buf, Additional, -m.Signatures)
	return buf
}

// AppendCovered appends m as signatures cover it: without them, and under the
// given ID.
func (m *Message) AppendCovered(dst []byte, id uint16) []byte {
	start := len(dst)
	dst = append(dst, m.Bytes[:m.BodyEnd]...)
	SetID(dst[start:], id)
	AddCount(dst[start:], Additional, -m.Signatures)
	return dst
}

// Reply returns a response to m that holds only the question and, if m has
// EDNS, an OPT record. It also serves an m whose Scan failed after the header,
// and then echoes as much as was understood.
func (m *Message) Reply(buf []byte, rcode int, flags uint16, why ExtendedError) []byte {
	buf = append(buf[:0], m.Bytes[:max(HeaderSize, m.QuestionEnd)]...)
	clear(buf[4:HeaderSize])
	if m.QuestionEnd > HeaderSize {
		SetCount(buf, Question, 1)
	}
	SetFlags(buf, Flags(buf)&(opcodeMask|FlagRD|FlagCD)|FlagQR|flags|uint16(rcode)&rcodeMask)
	if m.HasEDNS() {
		buf = appendOPT(buf, rcode, m.DO(), why)
	}
	return buf
}

// NewQuery returns a query of class IN with ID 0 and EDNS.
func NewQuery(name Name, qtype, flags uint16, do bool) []byte {
	msg := make([]byte, HeaderSize, MinUDPSize)
	SetFlags(msg, flags)
	SetCount(msg, Question, 1)
	msg = be.AppendUint16(be.AppendUint16(append(msg, name...), qtype), dns.ClassINET)
	return appendOPT(msg, dns.RcodeSuccess, do, ExtendedError{})
}

// WithQuestion returns m, a reply that has no question, with that of its request and
// without signatures. If its records do not fit, it is truncated. buf must not be m.Bytes.
func (m *Message) WithQuestion(buf []byte, request *Message) []byte {
	buf = append(append(buf[:0], m.Bytes[:HeaderSize]...), request.Bytes[HeaderSize:request.QuestionEnd]...)
	clear(buf[4:HeaderSize])
	SetCount(buf, Question, 1)
	for r := range m.Records() {
		longer, err := m.AppendRecord(buf, r)
		if errors.Is(err, errExpansion) || len(longer) > MaxSize {
			SetFlags(buf, Flags(buf)|FlagTC)
			break
		}
		if err == nil {
			buf = longer
			AddCount(buf, r.Section, 1)
		}
	}
	return buf
}

// Truncated returns m with TC, without signatures, and with its OPT record and as many of
// its first records as fit in limit. buf may be m.Bytes, which leaves m invalid. It returns nil
// if not even the question and OPT fit.
func (m *Message) Truncated(buf []byte, limit int) []byte {
	opt := m.Bytes[m.OPT.Start:m.OPT.End]
	end, counts := m.QuestionEnd, [Additional + 1]int{}
	if end+len(opt) > limit {
		return nil
	}
	for r := range m.Records() {
		if r.Type == dns.TypeOPT || r.End+len(opt) > limit {
			break
		}
		end = r.End
		counts[r.Section]++
	}
	if m.HasEDNS() {
		counts[Additional]++
	}
	buf = append(append(buf[:0], m.Bytes[:end]...), opt...)
	for s := Answer; s <= Additional; s++ {
		SetCount(buf, s, counts[s])
	}
	SetFlags(buf, Flags(buf)&^FlagAD|FlagTC) // A part of an RRset is not authentic data.
	return buf
}

// Age lowers the TTLs of m by the time that it has spent in a cache.
func (m *Message) Age(seconds uint32) {
	for r := range m.Records() {
		if r.Type != dns.TypeOPT {
			be.PutUint32(m.Bytes[r.Data-6:], uint32(max(0, int64(int32(r.TTL))-int64(seconds)))) // RFC 2181, 8
		}
	}
}
