package wire

import (
	"errors"

	"github.com/miekg/dns"
)

// The methods here return m without its signatures, which would no longer verify. buf may be
// m.Bytes, and m is then invalid. They allocate only if records follow the OPT record.

// Option returns the value of the first EDNS option with a code.
func (m *Message) Option(code uint16) (value []byte, found bool) {
	for c, value := range m.Options() {
		if c == code {
			return value, true
		}
	}
	return nil, false
}

// WithOption returns m with value as its only option of that code, and with an OPT
// record if it had none. value must not lie in buf.
func (m *Message) WithOption(buf []byte, code uint16, value []byte) []byte {
	if !m.HasEDNS() {
		buf = appendOPT(m.Stripped(buf), dns.RcodeSuccess, false, ExtendedError{})
		return closeOPT(appendOption(buf, code, value), len(buf))
	}
	rest := m.afterOPT()
	return rest.appendTo(closeOPT(appendOption(m.otherOptions(buf, code), code, value), m.OPT.Data))
}

// WithoutOption returns m without the options of a code.
func (m *Message) WithoutOption(buf []byte, code uint16) []byte {
	if _, found := m.Option(code); !found {
		return m.Stripped(buf)
	}
	rest := m.afterOPT()
	return rest.appendTo(closeOPT(m.otherOptions(buf, code), m.OPT.Data))
}

// WithoutEDNS returns m without its OPT record, and so with four bits of its RCODE.
func (m *Message) WithoutEDNS(buf []byte) []byte {
	if !m.HasEDNS() {
		return m.Stripped(buf)
	}
	rest := m.afterOPT()
	buf = append(buf[:0], m.Bytes[:m.OPT.Start]...)
	AddCount(buf, Additional, -1-m.Signatures)
	return rest.appendTo(buf)
}

// otherOptions returns m as far as the end of its options, without those of a code.
func (m *Message) otherOptions(buf []byte, code uint16) []byte {
	buf = append(buf[:0], m.Bytes[:m.OPT.Data]...)
	AddCount(buf, Additional, -m.Signatures)
	for c, value := range m.Options() {
		if c != code {
			buf = appendOption(buf, c, value)
		}
	}
	return buf
}

func appendOption(dst []byte, code uint16, value []byte) []byte {
	return append(be.AppendUint16(be.AppendUint16(dst, code), uint16(len(value))), value...)
}

// closeOPT sets the length of the OPT record that ends msg, and whose data begins at an offset.
func closeOPT(msg []byte, data int) []byte {
	be.PutUint16(msg[data-2:], uint16(len(msg)-data))
	return msg
}

// A tail is the additional records that follow an OPT record. Their names are expanded,
// since what they point to may move.
type tail struct {
	records []byte
	// all counts them, and kept those in records. One with a broken name is lost, but a
	// checked request has none.
	all, kept int
	// tooLong means that no message could hold them, so the rest were not expanded.
	tooLong bool
}

func (m *Message) afterOPT() (t tail) {
	for off := m.OPT.End; off < min(m.BodyEnd, m.end); t.all++ {
		r := m.recordAt(off, Additional)
		off = r.End
		if t.tooLong {
			continue
		}
		longer, err := m.AppendRecord(t.records, r)
		if err == nil {
			t.records, t.kept = longer, t.kept+1
		}
		t.tooLong = errors.Is(err, errExpansion) || len(t.records) > MaxSize
	}
	return t
}

// appendTo drops a tail that does not fit in a reply (RFC 2181, 9). A request must keep its
// tail, so it comes out longer than [MaxSize], and is never sent.
func (t tail) appendTo(msg []byte) []byte {
	switch fits := !t.tooLong && len(msg)+len(t.records) <= MaxSize; {
	case fits:
	case Has(msg, FlagQR):
		t.records, t.kept = nil, 0
	default:
		t.records = make([]byte, MaxSize)
	}
	AddCount(msg, Additional, t.kept-t.all)
	return append(msg, t.records...)
}
